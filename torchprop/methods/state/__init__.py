"""The state method: a state vector for each light cone, with adjoint gradients."""
