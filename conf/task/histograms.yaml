name: histograms
depths: [1, 2, 3]
word: null  # Z on the last of 16 qubits
