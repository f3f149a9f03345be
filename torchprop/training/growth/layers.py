"""Growth on a device's edges: a layer of two-qubit blocks at a time, thinned out to meet a budget."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any

import networkx
import numpy as np

from torchprop.lattices import Edge
from torchprop.training.growth.blocks import NOISE, axis_of, block_on
from torchprop.training.growth.draft import Axis, Draft, cost_of
from torchprop.training.growth.guarded import Guarded
from torchprop.training.growth.problem import Problem
from torchprop.training.growth.search import Judged

_RADIUS = 0.05  # a new layer's angles are near 0, and its tape must look beyond them
_ROUNDS_OF_A_LAYER = 14


class Layers(Guarded[Problem]):
    name, growth_cost, patience = "layers", 1.3, 3 * _ROUNDS_OF_A_LAYER

    def __init__(self, problem: Problem, *args: Any) -> None:
        self._layer = layer_on(problem, args[0].edges)  # first, since it may widen the problem
        super().__init__(problem, *args)
        self._working: Judged | None = None  # a draft that is not yet the best, or has too many gates

    def _proposal(self, draft: Draft) -> Draft:
        if draft.two_qubit_gates > self.room:
            return within(draft, max(self.room, 0.85 * draft.two_qubit_gates))
        self.progress.layer_gain, self.progress.damping = 0.0, 0.3
        return with_layer(
            self.problem, draft, self._layer, np.random.default_rng([self.limits.seed, self.progress.rounds])
        )

    def round(self, seconds_left: float) -> None:
        progress, began, previous = self.progress, time.monotonic(), self._working or self.best
        progress.rounds += 1
        # A layer pays only after some rounds.
        may_grow = seconds_left > 8 * self.growth_cost * progress.seconds or previous.draft.two_qubit_gates > self.room
        draft = self._proposal(previous.draft) if may_grow and progress.settled else previous.draft
        if not len(draft.angles):
            progress.idle += 1
            return
        trained, first, last = self.trained(draft, _RADIUS)
        judged, grew = self.judge(trained, [last])[0], draft is not previous.draft
        self.end_round(draft, began)
        if not grew and judged.energy >= previous.energy and previous.threshold > judged.threshold:
            previous = self.judge(previous.draft, previous.series)[0]  # a looser judge may have flattered it
            if self._working:
                self._working = previous
            else:
                self.history[-1] = previous
        step = previous.energy - judged.energy
        if not grew and not progress.exact:
            self._adapt(first - last, step, abs(last))
        self.keep_if_better(judged)
        self._working = None if self.best is judged else judged if grew or step > 0 else self._working
        progress.layer_gain += max(step, 0)
        progress.age = 0 if grew else progress.age + 1
        at_rest = (progress.damping < 0.02 or progress.exact) and -1e-12 <= step <= 0.03 * progress.layer_gain
        # Where the tape's errors hold a trained layer back, the next layer gains more than a tighter threshold.
        at_rest |= progress.age >= _ROUNDS_OF_A_LAYER // 2 and step <= 0.005 * progress.layer_gain
        progress.settled = (at_rest and not grew) or progress.age >= _ROUNDS_OF_A_LAYER

    def _adapt(self, promised: float, gained: float, size: float) -> None:
        """The judge has seen both ends of the move, so the tape's constant error cancels."""
        progress = self.progress
        if gained < 0.5 * promised - 0.1 * self.negligible * size:
            if progress.damping >= 0.01:  # layers gain most along soft directions, and must not be held back for long
                progress.threshold /= 1.5
            progress.damping = min(progress.damping * 3, 1.0)
        elif gained > 0.75 * promised:
            progress.damping = max(progress.damping / 3, 1e-4)


def layer_on(problem: Problem, edges: Sequence[Edge]) -> list[Axis]:
    """A block on every edge, in rounds that share no qubit."""
    colours = networkx.greedy_color(networkx.line_graph(networkx.Graph(edges)), _by_direction)
    ordered = sorted(colours, key=lambda edge: (colours[edge], sorted(edge)))
    # Among singlets no real gate on two qubits keeps the symmetries, and the exchange gate is needed.
    for edge in [edge for edge in ordered if not any(map(cost_of, block_on(problem, edge)))]:
        for letters in ("XX", "YY", "ZZ"):
            problem.allows(axis_of(letters, edge), widen=True)
    return [axis for edge in ordered for axis in block_on(problem, edge)]


def with_layer(problem: Problem, draft: Draft, layer: Sequence[Axis], rng: np.random.Generator) -> Draft:
    """Next to the state most blocks would do nothing at first, so the layer goes to the other end."""
    axes = list(layer)
    if not draft.axes:
        singles = (axis_of(letter, [qubit]) for qubit in range(problem.num_qubits) for letter in "YXZ")
        axes += filter(problem.allows, singles)
    angles = NOISE * rng.standard_normal(len(axes))
    return draft.with_rotations(axes, angles, np.full(len(axes), problem.scale), 0)


def _by_direction(graph: networkx.Graph, _colours: object) -> list[Edge]:
    """Edges that span the same distance in the numbering are parallel on a lattice, and take few colours."""
    return sorted(graph, key=lambda edge: (abs(edge[0] - edge[1]), min(edge)))


def within(draft: Draft, room: float) -> Draft:
    """Without the blocks that are worth least for their CX gates, until `room` of those are enough."""
    worth, excess, gone = draft.worth(), draft.two_qubit_gates - room, []
    costly = [(members, cost) for members, cost in draft.blocks if cost]
    for members, cost in sorted(costly, key=lambda block: worth[block[0]].sum() / block[1]):
        if excess > 0:
            gone += members
            excess -= cost
    return draft.without(gone)
