"""All circuits of a mitigated measurement: which they are, as a journal keeps it, and how each is made."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchprop.hardware.device.native import Native
from torchprop.hardware.measurement.plan import Draft, Plan, draft_of_circuits
from torchprop.hardware.mitigation.neighbours import UNITARIES, Neighbours, drawn_neighbours
from torchprop.hardware.mitigation.paths import Decays, Rates
from torchprop.hardware.mitigation.sizing import Sizes
from torchprop.hardware.mitigation.skeleton import MATRICES, Skeleton
from torchprop.hardware.mitigation.template import Euler, Template
from torchprop.hardware.mitigation.twirling import SET_SIZE, Twirler, balanced_flips
from torchprop.hardware.words import LETTERS, Words


class Model:
    """What is known of a placed circuit's paths before any shot."""

    def __init__(self, native: Native, words: Words) -> None:
        self.skeleton = Skeleton.of(native)
        self.rates = Rates.of(self.skeleton, Template(self.skeleton.folded(1), native).native)
        self.decays = Decays.of(self.skeleton, self.rates, words.letters)


@dataclass(frozen=True, eq=False)
class Design:
    """The kinds of `plan` are the twirls of each set, and then the levels of each neighbour.

    Attributes:
        plain: The plan without mitigation, whose bases and weights the sets have.
        set_levels, set_bases: For each set, as places in `levels` and in the bases of `plain`.
        flips: Of shape [kinds, qubits]. The twirl of each kind reverses these outcomes.
        seed: For the rest of the twirls, which the estimate does not need to know.
    """

    plain: Plan
    plan: Plan
    decays: Decays
    neighbours: Neighbours
    levels: np.ndarray
    set_levels: np.ndarray
    set_bases: np.ndarray
    flips: np.ndarray
    seed: np.ndarray

    @staticmethod
    def drawn(model: Model, plain: Draft, sizes: Sizes, rng: np.random.Generator) -> Design:
        allocation = plain.allocation
        letters = plain.words.letters
        groups = np.repeat(np.arange(sizes.sets.size), sizes.sets.ravel())
        set_levels, set_bases = np.unravel_index(groups, sizes.sets.shape)

        importance = np.array([np.abs(weights).sum() for weights in allocation.weights])
        bases = rng.choice(len(importance), sizes.num_neighbours, p=importance / importance.sum())
        seen = [allocation.members[basis] for basis in bases]
        weights = [allocation.weights[basis] for basis in bases]
        neighbours = drawn_neighbours(model.skeleton, model.rates, letters, seen, weights, rng)

        of_twirls = set_bases.repeat(SET_SIZE)
        of_neighbours = np.arange(sizes.num_neighbours).repeat(len(sizes.levels))
        members = [allocation.members[basis] for basis in of_twirls]
        members += [neighbours.words[neighbours.owners == neighbour] for neighbour in of_neighbours]
        all_bases = allocation.bases[np.concatenate([of_twirls, bases[of_neighbours]])]
        plan = draft_of_circuits(letters, all_bases, members, sizes.repeats, sizes.shots, sizes.limits).to_plan()
        plan = _in_order(plan, _spread_evenly(sizes, rng))

        width = model.skeleton.num_qubits
        flips = [balanced_flips(width, rng) for _ in groups]
        flips.append(rng.integers(0, 2, (len(of_neighbours), width), np.uint8))
        seed = rng.integers(2**32, size=4)
        return Design(
            plain.to_plan(), plan, model.decays, neighbours, sizes.levels, set_levels, set_bases, np.vstack(flips), seed
        )

    @property
    def num_twirls(self) -> int:
        return SET_SIZE * len(self.set_levels)

    def to_arrays(self) -> dict[str, Any]:
        arrays: dict[str, Any] = dict(vars(self))
        parts = {name: arrays.pop(name).to_arrays() for name in ("plain", "plan")}
        parts |= {name: arrays.pop(name)._asdict() for name in ("decays", "neighbours")}
        return arrays | {f"{part}.{name}": array for part, own in parts.items() for name, array in own.items()}

    @staticmethod
    def from_arrays(arrays: Mapping[str, Any]) -> Design:
        def part(prefix: str) -> dict[str, Any]:
            names = (name.rpartition(".") for name in arrays)
            return {name: arrays[own + dot + name] for own, dot, name in names if own == prefix}

        plans = Plan.from_arrays(part("plain")), Plan.from_arrays(part("plan"))
        return Design(*plans, Decays(**part("decays")), Neighbours(**part("neighbours")), **part(""))


def _spread_evenly(sizes: Sizes, rng: np.random.Generator) -> np.ndarray:
    """The kinds in an order in which a drift meets all levels, bases and neighbours alike.

    The twirls of a set stay together, and so do the levels of a neighbour.
    """
    times = [((np.arange(count) + rng.random()) / count).repeat(SET_SIZE) for count in sizes.sets.ravel()]
    times.append(((np.arange(sizes.num_neighbours) + 0.5) / sizes.num_neighbours).repeat(len(sizes.levels)))
    return np.argsort(np.concatenate(times), kind="stable")


def _in_order(plan: Plan, order: np.ndarray) -> Plan:
    """The kinds exchange their places in the jobs, and the calibrations keep theirs."""
    _, firsts = np.unique(np.concatenate(plan.jobs), return_index=True)
    renamed = np.arange(len(firsts))
    renamed[np.argsort(firsts[:-2])] = order
    return replace(plan, jobs=[renamed[job] for job in plan.jobs])


class Circuits:
    """`export` turns a scheduled circuit into one for the sampler."""

    def __init__(self, design: Design, native: Native, export: Callable[[Native], Any]) -> None:
        self._design = design
        self._native = native
        self._export = export
        self.skeleton = Skeleton.of(native)
        self._at_level = functools.cache(self._prepared)

    @property
    def unlike_kinds(self) -> list[int]:
        """All other kinds have the instructions of one of these, at other angles."""
        return [0, len(self._design.plan.bases)]

    def of(self, kind: int) -> Any:
        design = self._design
        if kind >= len(design.plan.bases):
            return self._calibration(flips=kind > len(design.plan.bases))
        if kind < design.num_twirls:
            number, twirl = divmod(kind, SET_SIZE)
            level = design.levels[design.set_levels[number]]
            skeleton = self.skeleton
            flips = design.flips[SET_SIZE * number : SET_SIZE * (number + 1)]
        else:
            neighbour, place = divmod(kind - design.num_twirls, len(design.levels))
            level = design.levels[place]
            skeleton = replace(self.skeleton, slots=UNITARIES[design.neighbours.slots[neighbour]])
            # The value of a neighbour is at its extreme, where a stray rotation has no first order to cancel.
            number = kind
            twirl = 0
            flips = design.flips[[kind] * SET_SIZE]
        basis = np.full(skeleton.num_qubits, LETTERS.index("Z"))
        basis[design.plan.qubits] = design.plan.bases[kind]
        twirler, fill = self._at_level(int(level))
        slots = Euler.of(skeleton.in_basis(basis).folded_slots(level))
        return fill(twirler.twirled(slots, flips, np.random.default_rng([*design.seed, number]))[twirl])

    def _prepared(self, level: int) -> tuple[Twirler, Callable[[Euler], Any]]:
        folded = self.skeleton.folded(level)
        return Twirler(folded), Template(folded, self._native).filler(self._export)

    def _calibration(self, flips: bool) -> Any:
        """It has the gates of the last slots, so that their noise is corrected with the readout."""
        unitary = MATRICES[LETTERS.index("X" if flips else "I")]
        skeleton = Skeleton([], np.tile(unitary, (self.skeleton.num_qubits, 1, 1)))
        return Template(skeleton, self._native).filler(self._export)(Euler.of(skeleton.slots))
