"""What `grow` returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from torchprop.circuit.circuit import Circuit
from torchprop.interop.elementary import two_qubit_size
from torchprop.training.growth.draft import Draft


@dataclass
class Grown:
    """A trained circuit and its energy.

    Attributes:
        energy: Of `circuit` at `theta`.
        uncertainty: How far `energy` may be from the true one, judged from tighter thresholds
            than training saw. It is 0 where an exact method gave the energy.
        stages: The smaller circuits on the way and, last, this one: each has more two-qubit gates
            and a lower energy than the one before.
    """

    energy: float
    uncertainty: float
    _draft: Draft = field(repr=False)
    _start: tuple[Circuit, bool] = field(repr=False)  # and whether it acts first
    stages: list[Grown] = field(default_factory=list, repr=False)

    @cached_property
    def _finished(self) -> tuple[Circuit, Tensor]:
        circuit, theta = self._draft.finished(*self._start)
        return circuit, torch.from_numpy(theta)

    @property
    def circuit(self) -> Circuit:
        """An ordinary circuit of one-qubit gates and CX, with a parameter for each rotation."""
        return self._finished[0]

    @property
    def theta(self) -> Tensor:
        return self._finished[1]

    @property
    def two_qubit_gates(self) -> int:
        return two_qubit_size(self.circuit._operations)[0]

    @property
    def two_qubit_depth(self) -> int:
        return two_qubit_size(self.circuit._operations)[1]
