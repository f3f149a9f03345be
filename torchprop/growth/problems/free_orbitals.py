"""Fermions in orbitals that growth chooses, as a problem for growth."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from torchprop.fermions.fragments.layout import Layout
from torchprop.fermions.hamiltonian import FermionHamiltonian
from torchprop.growth import options as o
from torchprop.growth.energies.fragments import FragmentEnergy
from torchprop.growth.moves.bricks import Bricks
from torchprop.growth.problems.fermions import FermionProblem
from torchprop.growth.search import Search
from torchprop.growth.stage import Progress
from torchprop.growth.starts.fragments import FragmentStart
from torchprop.growth.starts.plans import Plan, Plans


class FreeOrbitalProblem(FermionProblem):
    """Blocks within fragments. Without edges, excitations race them, and need not lead back to the user's orbitals."""

    def __init__(self, hamiltonian: FermionHamiltonian, limits: o.Limits) -> None:
        if hamiltonian.num_orbitals > o.MOST_FREE_ORBITALS:
            raise ValueError(
                f"in free orbitals, {hamiltonian.num_orbitals} of them have too many words to measure; "
                f"choose an active space of at most {o.MOST_FREE_ORBITALS}"
            )
        if limits.edges is not None and limits.method == "numeric":
            raise ValueError('fermions on edges are grown with state vectors; method must be "auto" or "state"')
        super().__init__(hamiltonian, limits)
        self.settings, self.first_settings, field = [*self.settings, "free"], [], self._fields.mean_field
        if (spin := self.limits.total_spin or 0) > self._least_spin:
            field = self._fields.of_spin(spin, np.random.default_rng(limits.seed))
        self._plans = Plans(hamiltonian, field, self.limits)

    def _planned(
        self, number: int, plan: Plan, layout: Layout, is_light: bool, progress: Progress | None = None
    ) -> Search:
        start = FragmentStart(self.hamiltonian, layout, plan, self._fields.gap)
        energy = FragmentEnergy(start, self.limits, progress or Progress(0.0))
        return Search(number, Bricks(start, self.limits, is_light), energy)

    def _new(self, number: int, plan: Plan, gates: float, rng: np.random.Generator | None = None) -> Search:
        return self._planned(number, plan, self._plans.layout_of(plan, rng), self._plans.is_light(plan, gates))

    def first_searches(self) -> Iterator[functools.partial[Search]]:
        if self.limits.edges is None:
            yield from super().first_searches()
        for plan in self._plans.first() if self.limits.method != "numeric" else ():
            yield functools.partial(self._new, plan=plan, gates=self.limits.gates)

    def restart(self, number: int, rng: np.random.Generator, leader: Search) -> Search:
        best = leader.start.plan if isinstance(leader.start, FragmentStart) else None
        if self.limits.method == "numeric" or (self.limits.edges is None and not best and rng.random() > o.VARIED):
            return super().restart(number, rng, leader)
        plan = self._plans.restart(number, best, leader.most_gates, leader.progress.work, rng)
        return self._new(number, plan, leader.most_gates, rng)

    def revived(self, saved: dict[str, Any], progress: Progress, rotation: np.ndarray | None) -> Search:
        if saved["move"] != Bricks.name:
            return super().revived(saved, progress, rotation)
        plan, layout = Plan(*saved["plan"]), Layout.of_record(saved["layout"], self.hamiltonian.electrons)
        layout = layout if rotation is None else replace(layout, orbitals=rotation @ layout.orbitals)
        return self._planned(saved["number"], plan, layout, self._plans.is_light(plan, self.limits.gates), progress)
