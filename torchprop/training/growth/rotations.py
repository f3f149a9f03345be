"""Growth on any qubits: the rotations that gain most for their CX gates go next to the state, and weak ones leave."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from torchprop.methods.numeric.steps import unpack
from torchprop.pauli.words import set_bits
from torchprop.training.growth.draft import Draft, cost_of
from torchprop.training.growth.guarded import REACH, Guarded
from torchprop.training.growth.patterns import Patterns
from torchprop.training.growth.problem import Problem, Setting
from torchprop.training.growth.search import P

_GROWTH = 1 / 3  # new rotations in a round, as a share of those there are
_CROWD = 0.15  # the chance to be flipped that one round may give a qubit; the gains of neighbours do not add
_WEAK = 0.1  # a rotation goes when it is worth less than this share of what a new one would gain
# Gates that nearly undo each other can drift to large angles, which gain little and make the words explode.
_SWELLING = 1.15
_CANDIDATES = 6  # patterns that are looked at for each rotation that is added
# The threshold, over the least gain that is taken. A gain is the sum of many words, so it can be
# loose. But while words are few it is tight, because the first rotations shape all that follows.
_COARSE, _FINE, _FEW_WORDS = 4, 0.02, 100_000


class NextToTheState(Guarded[P]):
    """New gates act first, where one propagation gives the gain of every candidate."""

    growth_cost, patience = 2.0, 6
    fine: ClassVar[float] = _FINE
    coarse: ClassVar[float] = _COARSE

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._patterns: Patterns | None = None  # of the best draft

    def with_best_gates(self, draft: Draft, patterns: Patterns) -> tuple[Draft, float]:
        """Also returns the least gain among the new ones."""
        raise NotImplementedError

    def _count(self, draft: Draft) -> int:
        return _CANDIDATES * batch_size(self.problem, draft) + 50

    def _proposal(self, draft: Draft) -> Draft:
        patterns = self._patterns or self.judge(draft, [], self._count(draft))[1]
        assert patterns is not None
        draft, least = self.with_best_gates(draft, patterns)
        wanted = least * (self.fine if self.truncated.words_held < _FEW_WORDS else self.coarse)
        self.progress.threshold = max(min(self.progress.threshold, wanted), self.progress.threshold / 3)
        return draft

    def round(self, seconds_left: float) -> None:
        progress, began, best = self.progress, time.monotonic(), self.best
        progress.rounds += 1
        may_grow = seconds_left > self.growth_cost * (progress.seconds + self.check_seconds(best)) - self.check_seconds(
            best
        )
        draft = self._proposal(best.draft) if may_grow and progress.settled else best.draft
        if not len(draft.angles):
            progress.idle += 1
            return
        trained, first, last = self.trained(
            draft, 0.0, _SWELLING if self.truncated.words_held > _FEW_WORDS / 10 else math.inf
        )
        on_tape = not progress.exact
        fresh = self.truncated.propagated(trained, progress.threshold, True).value() if on_tape else last
        judged, patterns = self.judge(trained, [fresh], self._count(trained))
        self.end_round(draft, began)
        if judged.energy >= best.energy and best.threshold > judged.threshold:  # a looser judge may have flattered it
            self.history[-1], self._patterns = self.judge(best.draft, best.series, self._count(best.draft))
        gain = self.keep_if_better(judged)
        self._patterns = patterns if self.best is judged else self._patterns
        if on_tape:
            self._adapt(first - last, fresh - last, abs(judged.energy - fresh), gain)
        progress.settled = not on_tape or bool((np.abs(trained.angles - draft.angles) > 0.99 * REACH).mean() < 0.1)

    def _adapt(self, promised: float, lost: float, bias: float, gain: float) -> None:
        """What is `lost` on a fresh propagation is the tape's fault, and the `bias` that remains the threshold's."""
        progress = self.progress
        if lost > promised / 2 or gain < 0:
            progress.damping = min(progress.damping * 3, 1.0)
        elif lost < promised / 4:
            progress.damping = max(progress.damping / 2, 1e-3)
        if bias > gain / 2 or progress.damping > 0.3:
            progress.threshold /= 1.5


class Rotations(NextToTheState[Problem]):
    name = "rotations"

    def with_best_gates(self, draft: Draft, patterns: Patterns) -> tuple[Draft, float]:
        return with_best_rotations(self.problem, draft, patterns, self.room)


def batch_size(problem: Setting, draft: Draft) -> int:
    return max(int(_GROWTH * len(draft.axes)), problem.num_qubits // 2, 1)


def with_best_rotations(problem: Problem, draft: Draft, patterns: Patterns, room: float) -> tuple[Draft, float]:
    """Rotations on any qubits, within `room` CX gates in all. Also returns the least gain among the new ones."""
    gains, angles, words = patterns.gains(), patterns.angles(), unpack(patterns.words)
    if not problem.has_strings:
        words = [(x, z & x) for x, z in words]
    merits = gains / np.array([cost_of(word) + 2 for word in words])
    ranked, count = np.argsort(-merits, kind="stable"), batch_size(problem, draft)
    if len(ranked):
        bar = _WEAK * merits[ranked[:count]].min()
        worth = draft.worth()
        draft = draft.without(
            [k for members, cost in draft.blocks if worth[members].sum() < bar * (cost + 2) for k in members]
        )
    room -= draft.two_qubit_gates
    chosen, crowd = list[int](), np.zeros(problem.num_qubits)
    for index in ranked.tolist():
        if len(chosen) == count or (chosen and merits[index] < 0.02 * merits[chosen[0]]):
            break
        flipped, chance = list(set_bits(words[index][0])), np.sin(angles[index] / 2) ** 2
        if cost_of(words[index]) <= room and (crowd[flipped].max() + chance <= _CROWD or not crowd[flipped].any()):
            crowd[flipped] += chance
            room -= cost_of(words[index])
            chosen.append(index)
    chosen = [chosen[k] for k in _in_layers([words[k][0] | words[k][1] for k in chosen])]
    # With one X and Y exchanged, the axis anticommutes with the pattern's leading word, and turns it away.
    axes = [(x, z ^ (x & -x)) for x, z in (words[k] for k in chosen)]
    stiffness = np.maximum(np.hypot(patterns.gaps / 2, patterns.slopes)[chosen], problem.scale / 4)
    # On a pair, the axis with X and Y exchanged costs no CX more. Together they can leave |01> and |10> alone.
    twins = np.array([1 + (cost_of(axis) == 2 == axis[0].bit_count()) for axis in axes], int)
    axes = [(x, z ^ x * twin) for (x, z), count in zip(axes, twins.tolist(), strict=True) for twin in range(count)]
    return draft.with_rotations(axes, np.repeat(angles[chosen] / twins, twins), np.repeat(stiffness, twins)), float(
        gains[chosen].min(initial=np.inf)
    )


def _in_layers(supports: Sequence[int]) -> list[int]:
    """An order in which neighbours in the list share no qubit, which keeps the circuit shallow."""
    taken: list[int] = []
    layers = []
    for support in supports:
        layer = next((k for k, qubits in enumerate(taken) if not qubits & support), len(taken))
        taken[layer : layer + 1] = [support | (taken[layer] if layer < len(taken) else 0)]
        layers.append(layer)
    return sorted(range(len(supports)), key=lambda k: (layers[k], supports[k]))
