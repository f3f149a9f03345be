"""The numeric method: propagate numbers above a threshold, and keep a tape for the angles nearby."""
