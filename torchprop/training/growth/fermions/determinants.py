"""Growth on a selected set of determinants, which is chosen again after each round.

The energy that judges a round comes from the new set, which holds what the trained gates really
reach. The last word has the whole sector, where it fits.
"""

from __future__ import annotations

import math
import time
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from torchprop._memory import MemoryLimitError
from torchprop.fermions.determinants import pairs, sector
from torchprop.fermions.determinants.selection import Selection
from torchprop.fermions.determinants.space import Space, couplings_of, moves_at
from torchprop.fermions.determinants.strings import excitations_of, moves_of
from torchprop.methods.numeric.estimates import STEP
from torchprop.training.growth.descent import Objective, QuasiNewton
from torchprop.training.growth.draft import Draft
from torchprop.training.growth.fermions.problem import OVERHEAD, FermionProblem, cost_of
from torchprop.training.growth.search import Judged, Search

_GROWTH = 0.3  # new gates in a round, as a share of those there are
_WEAK = 0.1  # a gate goes when it is worth less than this share of what a new one would gain
_PLACES = 6  # in the circuit, at which new gates are tried
_STEPS, _STALLED = 60, 0.004  # of the optimiser in a round; it stops when five gain less than this share of all
_DENSE = 6000
_FEW_PAIRS = 1_000_000  # below which a tighter threshold costs nothing
_STEPS_LEFT = 250  # the threshold falls only while there is time for so many
_MARGIN = 8  # times the weight that was lost and a typical gap; what is lost by several gates can add up
_EXACT_SHARE = 0.25  # of the time, which the exact check may take
_TIGHTER_COST = 6


class Determinants(Search[FermionProblem]):
    name, growth_cost, patience, negligible = "determinants", 1.5, 2, 1e-4

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._current: tuple[Draft, Space] | None = None  # what was last trained, and the set that was chosen for it
        self._optimizer: QuasiNewton | None = None
        self._exact: tuple[Draft, sector.Sector] | None = None
        self._step_seconds = 0.0

    def _circuit(self, draft: Draft) -> tuple[np.ndarray, np.ndarray]:
        """The moves and the angles, as they act."""
        return moves_of(draft.axes[::-1], self.problem.size), draft.angles[::-1].copy()

    @cached_property
    def _terms(self) -> tuple[np.ndarray, np.ndarray]:
        """The Hamiltonian's excitations, with about the amplitudes that they give. Singles count as strong."""
        size, integrals = self.problem.size, self.problem.integrals
        labels = np.arange(pairs.num_labels(size))
        spins, (s, r), (t, u) = pairs.orbitals_of(labels, size)
        is_single = labels < 2 * size**2
        is_valid = (s < t) & (
            is_single | np.where(spins[0] == spins[1], (s < r) & (t < u) & (r != t) & (r != u), r != u)
        )
        fields = np.abs(integrals.one_body) + np.abs(np.einsum("pqrr->pqr", integrals.two_body)).sum(2)
        sizes = np.where(
            is_single, np.minimum(fields[s, t], 0.05 * self.problem.gap), np.abs(couplings_of(integrals, labels))
        )
        kept = np.flatnonzero(is_valid & (sizes > 1e-9 * self.problem.gap))
        return moves_at(kept, size), sizes[kept] / self.problem.gap

    def _judged(self, draft: Draft, threshold: float, widen: bool) -> tuple[Judged, Space]:
        """With `widen`, the set also holds what the Hamiltonian reaches, where new gates may lead."""
        began, problem, (moves, angles) = time.monotonic(), self.problem, self._circuit(draft)
        selection = Selection(problem.determinant, moves, angles, threshold, self.limits.memory / 4, self.deadline)
        if widen:
            terms, sizes = self._terms
            strong = sizes > min(threshold, sizes.max(initial=0) / 4)
            selection.widen(terms[strong], min(threshold, sizes.max(initial=0) / 4) / sizes[strong])
        space = Space(problem.integrals, selection.determinants, self.limits.memory / 2)
        energy = space.energy_and_cells(space.state(problem.determinant, space.gates(moves), angles))[0] + self._offset
        margin = _MARGIN * selection.lost * problem.gap
        return Judged(draft, [energy], threshold if selection.lost else 0.0, time.monotonic() - began, margin), space

    @property
    def _offset(self) -> float:
        return self.problem.integrals.constant - self.problem.constant

    def begin(self, theta: np.ndarray) -> None:
        self.progress.threshold = 3e-3  # an amplitude
        self.history.append(Judged(self.problem.empty(theta), [0.0], 0.0))

    def _objective(self, draft: Draft, space: Space) -> Objective:
        gates = space.gates(self._circuit(draft)[0])

        def energy(angles: np.ndarray) -> tuple[float, np.ndarray]:
            began, angles = time.monotonic(), angles[::-1].copy()
            value, cells = space.energy_and_cells(space.state(self.problem.determinant, gates, angles))
            gradient = space.undo(gates, angles, cells)[::-1].copy()
            self._step_seconds = time.monotonic() - began
            return value + self._offset, gradient

        return energy

    def _candidates(self, draft: Draft, space: Space) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each excitation of the space: its gain, its stiffness, and its best place among the draft's axes."""
        moves, angles = self._circuit(draft)
        gates = space.gates(moves)
        energy, cells = space.energy_and_cells(space.state(self.problem.determinant, gates, angles))
        gaps = np.maximum(space.diagonal - energy, 0.05 * self.problem.gap)
        # The inner places shift from round to round, so that all parts of the circuit get their turn.
        inner = (np.arange(_PLACES - 2) + self.progress.rounds * 0.618 % 1) / (_PLACES - 2)
        places, found, done = np.unique((np.array([0, *inner, 1]) * len(gates)).astype(int)), [], len(gates)
        for place in places.tolist():
            space.undo(gates[len(gates) - place : done], angles[len(gates) - place : done], cells)
            found.append(space.try_gates(cells, gaps))
            done = len(gates) - place
        slopes, curvatures = np.array(found).T
        stiffness = np.hypot(slopes, curvatures) + 1e-7 * self.problem.gap
        gains = np.square(slopes) / (stiffness + curvatures)
        rows, best = np.arange(len(gains)), gains.argmax(1)
        return gains[rows, best], stiffness[rows, best], places[best]

    def _proposal(self, draft: Draft, space: Space) -> tuple[Draft, np.ndarray]:
        """With new gates at the angle 0, and for each gate its place in the old draft, or -1."""
        gains, stiffness, places = self._candidates(draft, space)
        count = max(int(_GROWTH * len(draft.axes)), self.problem.size)
        best = np.argsort(-gains, kind="stable")[: 4 * count]
        best = best[gains[best] > 1e-12 * self.problem.gap]
        axes = excitations_of(moves_at(space.labels[best], self.problem.size), self.problem.size)
        costs = np.array([cost_of(axis, self.problem.qubits) for axis in axes])
        merits = gains[best] / (costs + OVERHEAD)
        ranked = [k for k in np.argsort(-merits, kind="stable").tolist() if merits[k] > 0.01 * merits.max()]
        own = np.array([cost for _, cost in draft.blocks], int)
        kept = np.flatnonzero(
            draft.worth() >= _WEAK * merits[ranked[:count]].min(initial=merits.max(initial=0)) * (own + OVERHEAD)
        )
        room, chosen = self.room - own[kept].sum(), list[int]()
        for k in ranked:
            if costs[k] <= room and len(chosen) < count:
                room -= costs[k]
                chosen.append(k)
        order = np.argsort(np.concatenate([kept, places[best[chosen]] - 0.5]), kind="stable")
        listed = [*(draft.axes[k] for k in kept), *(axes[k] for k in chosen)]
        columns = (
            (draft.angles[kept], np.zeros(len(chosen))),
            (draft.stiffness[kept], stiffness[best[chosen]]),
            (kept, np.full(len(chosen), -1)),
        )
        angles, stiffness, origins = (np.concatenate(column)[order] for column in columns)
        return replace(draft, axes=tuple(listed[k] for k in order), angles=angles, stiffness=stiffness), origins

    def _trained(self, draft: Draft, origins: np.ndarray, space: Space, end: float) -> tuple[Draft, list[float]]:
        optimizer = QuasiNewton(self._objective(draft, space), draft.angles, draft.stiffness, _DENSE)
        if self._optimizer:
            optimizer.learn_from(self._optimizer, origins[origins >= 0], np.flatnonzero(origins >= 0))
        self._optimizer, energies = optimizer, [optimizer.energy]
        while len(energies) <= _STEPS and time.monotonic() < end and optimizer.step():
            energies.append(optimizer.energy)
            if len(energies) > 5 and energies[-6] - energies[-1] < 5 * _STALLED * (energies[0] - energies[-1]):
                break
        optimizer.release()
        return draft.at(optimizer.angles), energies

    def round(self, seconds_left: float) -> None:
        progress, began = self.progress, time.monotonic()
        progress.rounds += 1
        draft, space = self._current or (self.best.draft, self._judged(self.best.draft, progress.threshold, True)[1])
        self._current, (draft, origins) = None, self._proposal(draft, space)
        if not draft.axes:
            progress.idle, progress.threshold = progress.idle + 1, progress.threshold / 100
            return
        draft, energies = self._trained(draft, origins, space, self.deadline - 2 * self.best.seconds)
        gain, is_cheap = energies[0] - energies[-1], len(space.pairs) < _FEW_PAIRS
        is_coarse = self.best.uncertainty > gain and _STEPS_LEFT * self._step_seconds < seconds_left
        progress.threshold = max(progress.threshold / (3 if is_cheap else 1.6 if is_coarse else 1), 1e-14)
        del space
        judged, space = self._judged(draft, progress.threshold, True)
        self._current, idle = (draft, space), progress.idle
        # An earlier and coarser set may have flattered the best draft by up to its margin.
        if (
            self.best.energy <= judged.energy < self.best.energy + self.best.uncertainty
            and gain > 0
            and judged.threshold < self.best.threshold
        ):
            self.history[-1], progress.idle = judged, 0
        elif self.keep_if_better(judged) < gain / 2 and gain > self.negligible * abs(judged.energy):
            progress.threshold, progress.idle = progress.threshold / 1.6, idle
        # A round can be cut short, so only its fixed part must fit.
        progress.seconds = min(time.monotonic() - began, 2 * judged.seconds + 12 * self._step_seconds)

    def _exact_seconds(self, judged: Judged) -> float:
        """Infinite where the whole sector cannot be afforded."""
        sizes = self.problem.size, self.problem.electrons
        if sector.memory_needed(*sizes) > self.limits.memory:
            return math.inf
        seconds = sector.seconds_needed(*sizes, len(judged.draft.axes))
        return (
            seconds if self.limits.method == "state" or seconds < _EXACT_SHARE * self.limits.seconds + 1 else math.inf
        )

    def check_seconds(self, judged: Judged) -> float:
        seconds = self._exact_seconds(judged)
        return 0.0 if not judged.threshold else seconds if seconds < math.inf else _TIGHTER_COST * judged.seconds

    def checked(self, judged: Judged, deadline: float) -> Judged:
        problem, draft = self.problem, judged.draft
        self._current = self._optimizer = self._exact = None
        if judged.threshold and self._exact_seconds(judged) < math.inf:
            self._exact = (
                draft,
                sector.Sector(problem.size, problem.electrons, problem.determinant, *self._circuit(draft)),
            )
            return Judged(draft, [self._exact[1].energy(problem.integrals) + self._offset], 0.0)
        self.deadline = deadline
        with suppress(TimeoutError, MemoryLimitError):
            while judged.threshold and (
                len(judged.series) < 2 or time.monotonic() + _TIGHTER_COST * judged.seconds < deadline
            ):
                tighter = self._judged(draft, judged.threshold / STEP, False)[0]
                judged = replace(tighter, series=[*judged.series, tighter.energy])
        return judged

    def extras(self, judged: Judged) -> dict[str, Any]:
        problem, (moves, angles) = self.problem, self._circuit(judged.draft)
        if self._exact and self._exact[0] is judged.draft:
            return problem.extras(self._exact[1].properties())
        if not judged.threshold and self._exact_seconds(judged) < math.inf:
            return problem.extras(
                sector.Sector(problem.size, problem.electrons, problem.determinant, moves, angles).properties()
            )
        self.deadline = math.inf
        space = self._judged(judged.draft, min(STEP * judged.threshold, self.progress.threshold), False)[1]
        return problem.extras(space.properties(space.state(problem.determinant, space.gates(moves), angles)))
