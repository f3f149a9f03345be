# @package _global_
defaults:
  - override /lattice: random_regular
  - override /optimizer: lbfgs

task:
  name: qaoa
  depth: 2

spread: 0.4
