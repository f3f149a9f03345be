"""Train a shallow circuit to do what a deep one does, for every input state."""
