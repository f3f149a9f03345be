"""Grown circuits against published ground energies."""
