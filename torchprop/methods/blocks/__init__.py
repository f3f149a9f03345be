"""Circuits of real two-qubit gates, simulated whole: the gates that growth trains for a device."""
