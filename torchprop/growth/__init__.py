"""Grow a circuit for a ground state. A search is a start, a kind of move and an energy, put together."""
