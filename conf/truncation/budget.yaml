defaults:
  - exact
  - _self_

max_nodes: 500000
