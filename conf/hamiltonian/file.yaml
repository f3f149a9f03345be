name: file
path: ???
qubit_order: null  # left or right, for dense labels
