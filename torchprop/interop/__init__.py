"""Circuits and observables from and to Qiskit, PennyLane, OpenQASM and plain files."""
