"""Electrons as a product of fragments: groups of orbitals, each with a state of its own on a run of qubits."""
