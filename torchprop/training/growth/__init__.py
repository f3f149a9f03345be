"""Grow a circuit towards a ground state: propose rotations, train them, and judge the result."""
