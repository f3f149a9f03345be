"""What a search may add to its circuit."""
