name: ising
h: 1.0
j: 1.0
