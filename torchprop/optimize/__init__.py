"""Optimisers for one problem on the host."""
