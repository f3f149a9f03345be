"""What all methods start from: a circuit without its Clifford gates, its light cones, and orders of its steps."""
