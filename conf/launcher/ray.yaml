# @package _global_
defaults:
  - override /hydra/launcher: ray

hydra:
  launcher:
    ray:
      init:
        address: local  # or the address of your cluster
        include_dashboard: false
      remote:
        num_cpus: 1
