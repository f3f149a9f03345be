"""The live words of a propagation, and the tape that they leave."""
