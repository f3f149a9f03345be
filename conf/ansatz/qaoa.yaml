name: qaoa
depth: 1
