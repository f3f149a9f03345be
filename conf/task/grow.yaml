name: grow
native: false  # two-qubit gates only on the lattice's edges
max_seconds: 200
max_two_qubit_gates: null
from_ansatz: false  # go on from the ansatz at `start`; ansatz=file implies it
