"""Growth for fermions: the gates are excitations, in the orbitals of a mean field."""
