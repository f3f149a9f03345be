name: maxcut
weights: null  # one for each edge
