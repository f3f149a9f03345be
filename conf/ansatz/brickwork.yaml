name: brickwork
depth: 1
