name: lbfgs
steps: 1000
lr: 0.05  # of the first step only
patience: 50  # stop when this many steps gain less than the tolerance
tolerance: 1.0e-8
