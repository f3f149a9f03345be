"""Values and gradients of a finished graph."""
