max_weight: null
max_frequency: null
max_sines: null
min_coefficient: null
max_nodes: null
# The last two cutoffs are judged around the parameters, and made again as those move.
radius: 0.1
refresh_every: 50
refresh_distance: null
# A truncated energy is trusted if its relative error is below this.
tolerance: 0.001
