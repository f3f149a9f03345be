"""Pauli words and their real sums."""
