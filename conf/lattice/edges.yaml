name: edges
edges: null  # such as [[0,1],[1,2]]
path: null  # or a file with one pair on each line
