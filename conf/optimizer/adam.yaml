name: adam
steps: 1000
lr: 0.05
schedule: cosine  # or constant
patience: null  # stop when this many steps gain less than the tolerance
tolerance: 1.0e-8
