"""The Module that `propagate` returns, its two evaluators, its flat forms and its file."""
