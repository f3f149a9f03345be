"""Losses and small Modules for learning tasks.

Their `options` go to `propagate`, or to `expectation` if they name a `method`.
"""

from torchprop.learning.autoencoder import Autoencoder
from torchprop.learning.born import MMDLoss, bars_and_stripes, read_bitstrings, sample_bitstrings
from torchprop.learning.classifier import ReuploadingClassifier
from torchprop.learning.maxcut import ExpectedCut, one_layer_cut

__all__ = [
    "Autoencoder",
    "ExpectedCut",
    "MMDLoss",
    "ReuploadingClassifier",
    "bars_and_stripes",
    "one_layer_cut",
    "read_bitstrings",
    "sample_bitstrings",
]
