"""To and from OpenQASM."""
