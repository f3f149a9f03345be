# @package _global_
defaults:
  - cutoff_curves
  - _self_

task:
  panels:
    - [[8, 20]]
