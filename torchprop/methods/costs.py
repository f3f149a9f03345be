"""What the exact methods would cost, from linear algebra alone.

Times are for a value with its gradient, for one sample on one core of the machine in
docs/performance.md. Only their ratios decide anything.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

from torchprop.circuit.circuit import Circuit
from torchprop.circuit.noise import CHANNELS
from torchprop.lowering.schedule import SEARCH_BUDGET
from torchprop.lowering.steps import lower
from torchprop.methods.graph.engine import Engine
from torchprop.methods.graph.truncation import Cutoffs
from torchprop.methods.problem import distinct_words
from torchprop.methods.state.cones import MAX_RANK, Cone, find_cones, real_rotations
from torchprop.pauli.sums import PauliSum

BYTES_OF_A_NODE = 80
TRIAL_MEMORY = 100_000_000
DOUBT = 8  # the factor by which the estimate of a graph may be too high, special circuits aside
NEGLIGIBLE_SECONDS = 1e-4  # less than the call itself takes
WORTH_A_TRIAL_SECONDS = 0.05
_COST_OF_A_NODE = 10  # in words touched by a schedule
_NODE_SECONDS = 9e-9
_AMPLITUDE_SECONDS = 0.8e-9  # for each term that it goes through
_TERM_SECONDS = 1e-7


@dataclass(frozen=True)
class Cost:
    """A method's `memory` in bytes, the `step_seconds` of a value with its gradient, and whether it `fits`."""

    memory: float
    step_seconds: float
    fits: bool

    @property
    def need(self) -> str:
        return f"{self.memory / 1e9:.2g} GB" if self.memory < math.inf else f"over 2^{MAX_RANK} amplitudes"


def graph_seconds(nodes: float) -> float:
    return nodes * _NODE_SECONDS


def nodes_in(seconds: float) -> float:
    return seconds / _NODE_SECONDS


class Survey:
    """A lowered problem, with estimates that are made when they are first asked for."""

    def __init__(self, circuit: Circuit, observables: PauliSum | list[PauliSum], limit: int) -> None:
        self.circuit, self.observables, self.limit = circuit, observables, limit
        self.words = list(distinct_words(observables))
        self.lowered = lower(circuit, self.words)
        self.noise = next((operation.name for operation in circuit._operations if operation.name in CHANNELS), None)

    @cached_property
    def engine(self) -> Engine:
        return Engine(self.lowered, Cutoffs(), self.limit)

    @cached_property
    def cones(self) -> list[Cone]:
        rotations, self.fixed_angles = real_rotations(self.lowered)
        # A state and its adjoint take 16 bytes for each real amplitude.
        return find_cones(self.lowered, self.engine.dependencies, rotations, (self.limit // 16).bit_length() - 1)

    @cached_property
    def state(self) -> Cost:
        if self.noise:
            return Cost(math.inf, math.inf, False)
        rank = max((cone.rank for cone in self.cones), default=0)
        memory = 16.0 * 2**rank if rank <= MAX_RANK else math.inf
        seconds = sum(
            cone.cost * _AMPLITUDE_SECONDS + (len(cone.rotations) + len(cone.words)) * _TERM_SECONDS
            for cone in self.cones
        )
        return Cost(memory, seconds, memory <= self.limit)

    @cached_property
    def scheduled_nodes(self) -> float:
        """The size of the exact graph, if its words fill the space that they span."""
        cost = float(sum(group.cost for group in self.engine.plan(budget=SEARCH_BUDGET // 8)))
        return min(cost, len(self.lowered.steps) * 4.0 ** min(self.lowered.num_qubits, 450)) / _COST_OF_A_NODE
