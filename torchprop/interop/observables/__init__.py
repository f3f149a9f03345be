"""Hamiltonian files."""
