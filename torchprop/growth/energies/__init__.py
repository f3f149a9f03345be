"""The energy of a growing circuit: its value, its gradient, and its check."""
