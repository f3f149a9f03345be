"""The scan method: each word's propagation as a plain vector, with no graph and no indices."""
