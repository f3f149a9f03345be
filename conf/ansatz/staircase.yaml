name: staircase
depth: 2
bridges: true  # blocks on second neighbours, between the sweeps
