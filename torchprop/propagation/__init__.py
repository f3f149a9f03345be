"""From a circuit and Pauli words to a graph. docs/architecture.md follows the stages."""
