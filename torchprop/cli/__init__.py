"""The `torchprop` command."""
