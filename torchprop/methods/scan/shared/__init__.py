"""One scan for all words, along a chain whose two-qubit gates come in layers that commute."""
