name: truncation_error
max_weight: [2, 3, 4, 5, 6, 7, 8]
max_frequency: [6, 9, 12, 15, 18, 21, 24, 27]
samples: 1000
