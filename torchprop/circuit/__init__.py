"""Circuits, their angles, their gates and their noise."""
