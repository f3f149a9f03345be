# @package _global_
defaults:
  - override /ansatz: staircase

task:
  name: autoencoder
  train_at: [0.0, 0.2]  # the nearest point of the grid is used
  kappa: null
  h: null
  points: 21
  rounds: 1

spread: 0.1
optimizer:
  steps: 300
