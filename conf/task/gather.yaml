name: gather
sweep: ???  # the folder of a sweep
value: objective  # the number of result.json to plot
