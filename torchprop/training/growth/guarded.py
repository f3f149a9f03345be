"""A search that trains on tapes, and guards against their errors.

The optimiser seeks out the truncation error. So a round counts only if a fresh propagation at a
tighter threshold, or a state vector, confirms it. Where that disagrees with the tape, the
optimiser is held back, and the threshold falls. Training moves to the state vector once that is cheaper.
"""

from __future__ import annotations

import math
import time
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from torchprop._memory import MemoryLimitError
from torchprop.methods.costs import Survey
from torchprop.methods.graph.propagate import propagate
from torchprop.methods.numeric.estimates import STEP
from torchprop.training.growth.descent import descend
from torchprop.training.growth.draft import Draft
from torchprop.training.growth.energies import Exact, Truncated
from torchprop.training.growth.patterns import Patterns
from torchprop.training.growth.problem import Problem
from torchprop.training.growth.search import Judged, P, Search

REACH = 0.3  # how far an angle may move on one tape
_TAPE_STEPS, _EXACT_STEPS = 20, 40  # of L-BFGS, in a round
_JUDGE = 2  # how many times tighter the judge's threshold is
_TIGHTER_COST = 3.5  # how many times longer a propagation takes at the next threshold of a final check
_AMPLITUDE_SECONDS = 0.8e-9  # for a value with its gradient
_VALUE_SHARE = 0.4  # of that, for a value alone
_NODES_A_SECOND = 2e5  # that a graph may have, for each second that is left


class Guarded(Search[P]):
    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.truncated = Truncated(self.problem, self.limits.memory)
        self.exact: Exact | None = None
        if isinstance(self.problem, Problem) and self.limits.method != "numeric":
            if 24 << self.problem.rank <= self.limits.memory:
                self.exact = Exact(self.problem)
            elif self.limits.method == "state":
                raise MemoryLimitError(f"a state vector of 2^{self.problem.rank} amplitudes does not fit in max_memory")
        self.progress.exact = self.exact is not None and (self.progress.exact or self.limits.method == "state")

    def exact_seconds(self, draft: Draft) -> float:
        """About the time of a value with its gradient from the state vector."""
        return self.exact.amplitudes_touched(draft) * _AMPLITUDE_SECONDS if self.exact else math.inf

    def begin(self, theta: np.ndarray) -> None:
        draft = self.problem.empty(theta)
        self.progress.exact |= self.exact_seconds(draft) < 1e-4
        self.history.append(self.judge(draft, [])[0])

    def judge(self, draft: Draft, series: list[float], count: int = 0) -> tuple[Judged, Patterns | None]:
        """Also the `count` steepest patterns."""
        began, threshold = time.monotonic(), self.progress.threshold / _JUDGE
        self.truncated.deadline = self.deadline
        if self.progress.exact and self.exact:
            patterns = None
            if count:
                rough = self.truncated.survey(draft, max(threshold, 1e-4 * self.problem.scale), 10 * count)[1]
                patterns = self.exact.sharpened(draft, rough, self.truncated.diagonal, count)
            return Judged(draft, [self.exact.energy(draft)], 0.0), patterns
        energy, patterns = self.truncated.survey(draft, threshold, count)
        seconds = time.monotonic() - began
        if not draft.axes and not self.problem.axes:  # there is nothing to truncate
            return Judged(draft, [energy], 0.0), patterns
        if self.exact and self.exact_seconds(draft) < 2 * seconds:
            return Judged(draft, [self.exact.energy(draft)], 0.0, seconds), patterns
        return Judged(draft, [*series, energy], threshold, seconds), patterns

    def trained(self, draft: Draft, radius: float, swelling: float = math.inf) -> tuple[Draft, float, float]:
        """With the energies that training saw first and last.

        The spring stiffens until the sum of the squared angles grows by no more than the factor `swelling`.
        """
        self.truncated.deadline = self.deadline
        if self.progress.exact and self.exact:
            return descend(self.exact.objective(draft), draft, math.pi, _EXACT_STEPS, 0.0, self.deadline)
        objective = self.truncated.objective(draft, self.progress.threshold, radius)
        most = swelling * (np.square(draft.angles[draft.first :]).sum() + 0.1)
        while True:
            result = descend(objective, draft, REACH, _TAPE_STEPS, self.progress.damping, self.deadline)
            if np.square(result[0].angles[draft.first :]).sum() <= most or self.progress.damping >= 1:
                return result
            self.progress.damping = min(3 * self.progress.damping, 1.0)

    def end_round(self, draft: Draft, began: float) -> None:
        self.progress.seconds = time.monotonic() - began
        self.progress.exact |= _EXACT_STEPS * self.exact_seconds(draft) < self.progress.seconds

    def check_seconds(self, judged: Judged) -> float:
        return (
            min(_TIGHTER_COST * judged.seconds, _VALUE_SHARE * self.exact_seconds(judged.draft))
            if judged.threshold
            else 0.0
        )

    def checked(self, judged: Judged, deadline: float) -> Judged:
        draft = judged.draft
        if not judged.threshold:
            return judged
        if self.exact and time.monotonic() + _VALUE_SHARE * self.exact_seconds(draft) < deadline:
            return Judged(draft, [self.exact.energy(draft)], 0.0)
        if (energy := self._from_a_graph(draft, deadline - time.monotonic() - self.check_seconds(judged))) is not None:
            return Judged(draft, [energy], 0.0)
        self.truncated.deadline = deadline
        with suppress(TimeoutError, MemoryLimitError):
            while len(judged.series) < 3 or time.monotonic() + _TIGHTER_COST * judged.seconds < deadline:
                began, threshold = time.monotonic(), judged.threshold / STEP
                series = [*judged.series, self.truncated.propagated(draft, threshold, True).value()]
                judged = Judged(draft, series, threshold, time.monotonic() - began)
                if len(series) > 3 and judged.uncertainty < 1e-6 * abs(judged.energy):
                    break
        return judged

    def _from_a_graph(self, draft: Draft, seconds: float) -> float | None:
        """Only gates on edges are shallow enough for it."""
        nodes = seconds * _NODES_A_SECOND
        is_allowed = self.limits.method == "auto" and self.limits.edges is not None and nodes > 2e5
        if is_allowed and isinstance(self.problem, Problem):
            circuit, theta = draft.finished(self.problem.start, self.problem.start_first)
            if Survey(circuit, self.problem.hamiltonian, self.limits.memory).scheduled_nodes < nodes:
                with suppress(MemoryLimitError), torch.no_grad():
                    graph = propagate(
                        circuit,
                        self.problem.hamiltonian,
                        max_memory=min(self.limits.memory, 300 * nodes),
                        progress=False,
                    )
                    return graph(theta=torch.from_numpy(theta)).item() - self.problem.constant
        return None
