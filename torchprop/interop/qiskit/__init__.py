"""To and from Qiskit."""
