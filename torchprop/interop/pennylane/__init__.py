"""To and from PennyLane."""
