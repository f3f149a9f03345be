"""Benchmarks, and the scripts that regenerate the figures in docs/."""
