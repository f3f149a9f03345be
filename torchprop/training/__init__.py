"""A training loop that needs no Hydra, good places to start it, and circuits that grow by themselves."""

from torchprop.training.compression.compress import Compressed, compress
from torchprop.training.diagram import train_family
from torchprop.training.growth.grow import grow
from torchprop.training.growth.result import Grown
from torchprop.training.loop import Options, Result, moving_truncation, train
from torchprop.training.product_state import best_product_state
from torchprop.training.starts import product_start, random_start, read_parameters, write_parameters

__all__ = [
    "Compressed",
    "compress",
    "Grown",
    "Options",
    "Result",
    "best_product_state",
    "grow",
    "moving_truncation",
    "product_start",
    "random_start",
    "read_parameters",
    "train",
    "train_family",
    "write_parameters",
]
