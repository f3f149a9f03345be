name: hamiltonian_variational
depth: 2
shared: true
initial_state: null  # one label for each qubit, in quotes; by default all +, or a low product state where + is none
