name: hamiltonian_variational
depth: 2
shared: true
initial_state: null  # all +; or one label for each qubit, in quotes
