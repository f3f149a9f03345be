"""What every Numba kernel needs: decorators, intrinsics for bits and vector lanes, and threads."""
