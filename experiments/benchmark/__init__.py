"""torchprop beside its peers: `python -m experiments.benchmark`."""
