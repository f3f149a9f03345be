# @package _global_
defaults:
  - slurm
  - _self_

device: cuda

hydra:
  launcher:
    gpus_per_node: 1
