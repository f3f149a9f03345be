name: xxz
delta: 1.0
h: 0.0
