# @package _global_
task:
  name: classification
  features: 16  # principal components
  layers: 2
  weight_decay: 1.0e-4

optimizer:
  steps: 400
