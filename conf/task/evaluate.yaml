name: evaluate
parameters: null  # a list, or a file such as parameters.json
