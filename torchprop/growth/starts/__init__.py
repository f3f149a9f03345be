"""Where a search begins: a state, and the Hamiltonian as it is seen from there."""
