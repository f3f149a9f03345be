"""A quantum device: its description, a circuit placed on it, the forecast of its noise, and measuring there."""

from torchprop.hardware.description import Hardware
from torchprop.hardware.measuring import Measurement, measure, shots_for
from torchprop.hardware.placing import Placed, place

__all__ = ["Hardware", "Measurement", "Placed", "measure", "place", "shots_for"]
