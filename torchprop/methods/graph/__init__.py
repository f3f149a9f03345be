"""The graph method: one symbolic propagation, kept as shared sums of products."""
