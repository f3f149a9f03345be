"""The ways to compute expectation values, their common Module, and the choice among them."""
