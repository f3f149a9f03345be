defaults:
  - exact
  - _self_

max_weight: 8
max_frequency: 20
