"""Growth along a chain: sweeps of two-qubit blocks, each one qubit behind the last, trained on an exact graph.

Such a circuit is a matrix product state whose bond dimension doubles with each sweep. So it suits
any Hamiltonian that is short-ranged along some order of its qubits, however far its ground state
is from a product state, and its graph stays narrow however long the chain.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from itertools import combinations, pairwise
from typing import Any

import networkx
import numpy as np
import torch

from torchprop._memory import MemoryLimitError
from torchprop.lattices import Edge
from torchprop.methods.graph.propagate import propagate
from torchprop.pauli.sums import PauliSum
from torchprop.training.growth.blocks import NOISE, block_on
from torchprop.training.growth.descent import Objective, QuasiNewton
from torchprop.training.growth.draft import Axis, Draft
from torchprop.training.growth.problem import Problem
from torchprop.training.growth.search import Judged, Search

_SPAN = 4  # the furthest that a word may reach along the chain
_STEPS = 200  # in a round
_STEPS_OF_A_SWEEP = 1500  # that there must be time for, or no sweep is added
_NEXT_SHARE = 0.15
_SWEEP_COST = 6  # how many times larger the graph gets


def chain_order(hamiltonian: PauliSum, num_qubits: int, edges: Sequence[Edge] | None) -> list[int] | None:
    """An order of the qubits along which all words are short, and neighbours share an edge; if one is found."""
    supports = {tuple(qubit for qubit, _ in word) for word, value in hamiltonian._terms.items() if word and value}
    if num_qubits < 3 or any(len(support) > _SPAN + 1 for support in supports):
        return None
    graph = networkx.empty_graph(num_qubits)
    graph.add_edges_from(pair for support in supports for pair in combinations(support, 2))
    allowed = None if edges is None else set(map(frozenset, edges))

    def span(order: list[int]) -> int:
        place = {qubit: index for index, qubit in enumerate(order)}
        return max((abs(place[a] - place[b]) for a, b in graph.edges), default=0)

    orders = [list(range(num_qubits)), list(networkx.utils.reverse_cuthill_mckee_ordering(graph))]
    orders = [
        order for order in orders if allowed is None or all(frozenset(pair) in allowed for pair in pairwise(order))
    ]
    return min((order for order in orders if span(order) <= _SPAN), key=span, default=None)


class Sweeps(Search[Problem]):
    name, growth_cost, patience = "sweeps", 1.0, 4
    gains_in_jumps = True

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._order = chain_order(self.problem.hamiltonian, self.problem.num_qubits, self.limits.edges) or []
        self._draft: Draft | None = None
        self._optimizer: QuasiNewton | None = None
        self._may_deepen = True

    def _axes(self, sweeps: int) -> list[tuple[int, Axis]]:
        """Each with its sweep. If any qubits may be joined, later sweeps also have blocks on second neighbours."""
        size, blocks = len(self._order), []
        for lead in range(size + sweeps):
            for sweep in range(sweeps):
                left = lead - sweep
                blocks += [(sweep, left, left + 2)] * (sweep > 0 and self.limits.edges is None) + [
                    (sweep, left, left + 1)
                ]
        inside = [(sweep, (self._order[a], self._order[b])) for sweep, a, b in reversed(blocks) if a >= 0 and b < size]
        return [(sweep, axis) for sweep, edge in inside for axis in block_on(self.problem, edge)[::-1]]

    def _deeper(self, draft: Draft) -> Draft:
        sweeps = 1
        while len(listed := self._axes(sweeps)) <= len(draft.axes) and sweeps < 64:
            sweeps += 1
        angles = 2 * NOISE * np.random.default_rng([self.limits.seed, sweeps]).standard_normal(len(listed))
        angles[np.array([sweep < sweeps - 1 for sweep, _ in listed], bool)] = draft.angles[draft.first :]
        angles = np.concatenate([draft.angles[: draft.first], angles])
        return Draft(tuple(axis for _, axis in listed), angles, np.full(len(angles), self.problem.scale))

    def _objective(self, draft: Draft) -> Objective:
        circuit, order = draft.at(np.arange(1.0, len(draft.angles) + 1)).finished(self.problem.start, False)
        places, signs = np.abs(order).astype(int) - 1, np.sign(order)
        graph = propagate(circuit, self.problem.hamiltonian, max_memory=self.limits.memory, progress=False)

        def energy(angles: np.ndarray) -> tuple[float, np.ndarray]:
            theta = torch.from_numpy(signs * angles[places]).requires_grad_()
            with torch.enable_grad():
                value = graph(theta=theta)
            gradient = np.empty(len(angles))
            gradient[places] = signs * torch.autograd.grad(value, theta)[0].numpy()
            return value.item() - self.problem.constant, gradient

        return energy

    def next_jump(self) -> float:
        """Each sweep gains a share of what the last did. The first, from a product state, is no guide."""
        is_guide = self._may_deepen and len(self.best.draft.axes) > len(self._axes(1))
        return _NEXT_SHARE * self.progress.layer_gain * is_guide

    def begin(self, theta: np.ndarray) -> None:
        draft = self.problem.empty(theta)
        self.history.append(Judged(draft, [self._objective(draft)(theta)[0]], 0.0))

    def round(self, seconds_left: float) -> None:
        progress, draft = self.progress, self._draft or self.best.draft
        affordable = _SWEEP_COST * progress.seconds * _STEPS_OF_A_SWEEP / _STEPS < seconds_left
        if progress.settled and affordable and self._may_deepen:
            deeper = self._deeper(draft)
            self._may_deepen = deeper.two_qubit_gates <= self.room
            try:
                if self._may_deepen:
                    self._optimizer = QuasiNewton(self._objective(deeper), deeper.angles, self.problem.scale)
                    draft, progress.layer_gain, progress.age = deeper, 0.0, 0
            except MemoryLimitError:
                self._may_deepen = False
        optimizer = self._optimizer = self._optimizer or QuasiNewton(
            self._objective(draft), draft.angles, self.problem.scale
        )
        began, before, steps = time.monotonic(), optimizer.energy, 0
        while steps < _STEPS and time.monotonic() < self.deadline and optimizer.step():
            steps += 1
        progress.seconds = (time.monotonic() - began) * _STEPS / max(steps, _STEPS // 10)
        self._draft = draft.at(optimizer.angles)
        progress.layer_gain += max(self.keep_if_better(Judged(self._draft, [optimizer.energy], 0.0)), 0)
        progress.age += 1
        progress.settled = steps < _STEPS or before - optimizer.energy <= 0.03 * progress.layer_gain
