"""The loss of any circuit against one target, site by site: from state vectors on windows, or from propagated Paulis.

A judge takes the sites in a random order, for as long as it has time. If it does not reach all, they are a sample.
"""

from __future__ import annotations

import functools
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from torchprop._kernels.threads import in_shares
from torchprop.circuit.circuit import Circuit
from torchprop.compression import vectors
from torchprop.compression.bonds import PRODUCTS, Bonds, number_of
from torchprop.compression.loss import Images, loss_between
from torchprop.compression.patches import typical_edge
from torchprop.interop.export import bind
from torchprop.pauli.matrices import PAULIS

NO_ANGLES = np.zeros(0)
TIGHTER = 3.0  # from one threshold to the next
WINDOW = 16  # sites at most; one more doubles the time
_AMPLITUDES = 1 << 14  # of a window's random states, at least, which gives a site's loss to about a percent
_SMALLEST_WINDOW, _DOUBLE_CHECKED = 8, 4  # sites; and those that are also judged more roughly, for the uncertainty
_FEWER = 2  # sites in a rough window, at least
_FAIR_SAMPLE, _COST_POWER = 14, 1.5  # sites; and the power of the threshold by which the time of one falls
_HOPELESS = 0.02  # the loss between the evolutions on a window and on a smaller one

Bound = tuple[Circuit, np.ndarray]


class Verdict(NamedTuple):
    loss: float
    uncertainty: float


class Judge(ABC):
    noise = 0.0  # of a loss, from the random state that stands for all

    def __init__(self, size: int) -> None:
        self._size, self._order = size, np.random.default_rng(0).permutation(size).tolist()
        self.sites = size  # the first so many of that order are judged; it falls if the time runs out

    @abstractmethod
    def _at_sites(self, circuit: Bound, deadline: float) -> Callable[[int, bool], float]:
        """The loss at a site; roughly if the flag is set. Past the deadline it raises TimeoutError."""

    @abstractmethod
    def loosen(self) -> None:
        """Become far quicker, and rougher."""

    def _still_to_come(self, site: int) -> float:
        """How many changes, like that from the rough loss to the fine one, a yet finer one could add."""
        return 1.0

    def losses(self, circuit: Bound, deadline: float, most: int | None = None, is_rough: bool = False) -> np.ndarray:
        """At the first sites."""
        at_site, found = self._at_sites(circuit, deadline), dict[int, float]()

        def judge(k: int) -> None:
            if time.monotonic() > deadline:
                raise TimeoutError
            found[k] = at_site(self._order[k], is_rough)

        count = min(self.sites, most or self.sites)
        with suppress(TimeoutError):
            in_shares(judge, count, torch.get_num_threads())
        if (done := next((k for k in range(count) if k not in found), count)) < min(count, 2):
            raise TimeoutError
        return np.array([found[k] for k in range(done)])

    def verdict(self, circuit: Bound, deadline: float) -> tuple[Verdict, np.ndarray]:
        """With the loss at each site that it has reached. Later circuits are judged at those."""
        rough = self.losses(circuit, deadline, _DOUBLE_CHECKED, is_rough=True)
        fine = self.losses(circuit, deadline)
        self.sites, both = len(fine), min(len(rough), len(fine))
        sampling = fine.std(ddof=1) * math.sqrt(1 / len(fine) - 1 / self._size) if len(fine) > 1 else 0.0
        changes = np.abs(fine[:both] - rough[:both]) + self.noise * fine.mean()  # noise may hide a change
        uncertainty = np.mean(changes * [self._still_to_come(site) for site in self._order[:both]]) + 2 * sampling
        return Verdict(float(fine.mean()), float(uncertainty)), fine


class PauliJudge(Judge):
    """Roughly at `threshold`, and otherwise at a tighter one."""

    def __init__(self, target: Images, threshold: float, memory: int) -> None:
        super().__init__(target.count // 3)
        self._target, self._threshold, self._memory = target, threshold, memory
        self._known, self._held = dict[tuple[int, bool], Any](), 0

    def loosen(self) -> None:
        self._threshold, self._known, self._held = self._threshold * TIGHTER**2, {}, 0

    def tighten(self, circuit: Bound, tightest: float, deadline: float) -> None:
        """As far as leaves time to judge a sample of the sites."""
        while self._threshold > tightest:
            began = time.monotonic()
            self.losses(circuit, deadline, 2)
            each = (time.monotonic() - began) / 2 * min(torch.get_num_threads(), 2) / torch.get_num_threads()
            factor = min(TIGHTER, self._threshold / tightest)
            if time.monotonic() + _FAIR_SAMPLE * each * factor**_COST_POWER > deadline:
                return
            self._threshold, self._known, self._held = max(self._threshold / factor, tightest), {}, 0

    def _at_sites(self, circuit: Bound, deadline: float) -> Callable[[int, bool], float]:
        ours = Images(circuit[0], self._memory)

        def at_site(site: int, is_rough: bool) -> float:
            where = self._threshold / (1 if is_rough else TIGHTER), range(3 * site, 3 * site + 3), deadline
            if (images := self._known.get((site, is_rough))) is None:
                images = self._target.at(NO_ANGLES, *where)
                self._held += sum(array.nbytes for image in images for array in image.operator)
                if self._held < self._memory // 3:
                    self._known[site, is_rough] = images
            return loss_between(ours.at(circuit[1], *where), images)

        return at_site


class WindowJudge(Judge):
    """U† P U φ against V† P V φ on the sites around P, for a random φ. Rotations that leave the window are left out.

    The circuits must be of Pauli rotations on one or two qubits.
    """

    def __init__(self, bonds: Bonds, duration: float, seconds: float, memory: int) -> None:
        super().__init__(bonds.size)
        self._bonds, self._duration, self._room = bonds, duration, memory // 3
        self._known, self._width = dict[bytes, np.ndarray](), _SMALLEST_WINDOW
        self._middle = int(bonds.pairs[typical_edge(bonds), 0])
        self.noise = 2 / math.sqrt(_AMPLITUDES) * (4**bonds.size > _AMPLITUDES)
        kinds = len(set(bonds.kinds(WINDOW // 2)[0]))
        for width in range(_SMALLEST_WINDOW, WINDOW + 1):  # the widest for which a good sample fits the time
            pairs, terms = self._window(self._middle, width)[1].terms()
            each = 3 * vectors.products_for(terms, duration)[1] * len(pairs) * 2**width * vectors.AMPLITUDE_SECONDS
            if each * min(kinds, 3 * WINDOW) < seconds * torch.get_num_threads() and 1000 << width < memory:
                self._width = width

    def loosen(self) -> None:
        self._width = max(self._width - 3, _SMALLEST_WINDOW)

    def _window(self, site: int, width: int) -> tuple[dict[int, int], Bonds]:
        """The sites with their distances, this one first."""
        near = self._bonds.nearest([site], width)
        return near, self._bonds.window(list(near))

    @property
    def radius(self) -> float:
        """How far from the centre of a window the first edges are cut."""
        near, window = self._window(self._middle, self._width)
        whole, inside = self._bonds.around, window.around
        return min((near[s] for s, own in zip(near, inside, strict=True) if len(own) < len(whole[s])), default=math.inf)

    def _missing(self, site: int) -> int:
        """The sites that a window lacks, although they are no further than its last. On a lattice they are many."""
        distances = list(self._bonds.nearest([site], 2 * self._width).values())
        return distances[self._width :].count(distances[: self._width][-1])

    def _rough_width(self, site: int, fewer: int = _FEWER) -> int:
        near = self._bonds.nearest([site], self._width + 1)
        return self._width if len(near) <= self._width else self._width - fewer

    def _left_out(self, site: int) -> int:
        """Of a rough window: enough to tell what the missing sites would add."""
        return max(self._missing(site) // 2, _FEWER)

    def _still_to_come(self, site: int) -> float:
        return max(self._missing(site) / self._left_out(site), 1.0)

    @staticmethod
    def _sandwich(size: int, act: Callable[[np.ndarray, bool], np.ndarray]) -> np.ndarray:
        """A† P A φ in the lanes, for P = I, X, Y and Z on the first site. `act` applies A, or with its flag A†."""
        moved = act(vectors.from_complex(np.repeat(_random_state(max(size, 2)), vectors.LANES, 1)), False)
        state = (moved[:, 0, 0] + 1j * moved[:, 1, 0]).reshape(-1, 2)
        return act(vectors.from_complex(np.einsum("pij,aj->aip", PAULIS, state).reshape(-1, 4)), True)

    def _target(self, window: Bonds, deadline: float) -> np.ndarray:
        pairs, terms = window.terms()
        order = np.lexsort(pairs.T)
        if (found := self._known.get(key := pairs[order].tobytes() + terms[order].tobytes())) is None:
            signs = {True: -self._duration, False: self._duration}
            found = self._sandwich(window.size, lambda v, back: vectors.evolved(v, pairs, terms, signs[back], deadline))
            if found.nbytes * len(self._known) < self._room:
                self._known[key] = found
        return found

    def holds_a_pauli(self, deadline: float) -> bool:
        """Whether the evolution of one hardly feels the couplings to the outermost sites."""
        window = self._window(self._middle, self._width)[1]
        is_inner = (window.pairs < self._rough_width(self._middle)).all(1)
        smaller = replace(window, couplings=window.couplings * np.reshape(is_inner, (-1, 1)))
        return _loss(self._target(window, deadline), self._target(smaller, deadline)) < _HOPELESS

    def _at_sites(self, circuit: Bound, deadline: float) -> Callable[[int, bool], float]:
        rotations, at_qubit = bind(*circuit, None)[0], [list[int]() for _ in range(self._size)]
        words = [number_of(op.words[0]) for op in rotations]
        halves = np.array([op.angles[0] for op in rotations], float)[:, None, None] / 2
        matrices = np.cos(halves) * np.eye(4) - 1j * np.sin(halves) * PRODUCTS[words]
        for k, op in enumerate(rotations):
            at_qubit[op.qubits[0]].append(k)

        def at_site(site: int, is_rough: bool) -> float:
            width = self._rough_width(site, self._left_out(site)) if is_rough else self._width
            near, window = self._window(site, width)
            place = {qubit: k for k, qubit in enumerate(near)}
            own = [k for k in sorted(k for q in near for k in at_qubit[q]) if rotations[k].qubits[-1] in place]
            pairs, gates = _fused([tuple(place[q] for q in rotations[k].qubits) for k in own], matrices[own], window)
            ways = {False: (pairs, gates), True: (pairs[::-1], gates[::-1].conj().swapaxes(1, 2))}
            ours = self._sandwich(window.size, lambda states, back: vectors.apply(states, *ways[back]))
            return _loss(ours, self._target(window, deadline))

        return at_site


def _loss(ours: np.ndarray, theirs: np.ndarray) -> float:
    return float(np.square(ours - theirs)[..., 1:].sum()) / 12


@functools.lru_cache(4)
def _random_state(size: int) -> np.ndarray:
    return vectors.random_columns(size, _AMPLITUDES, seed=1, lanes=1)


def _fused(qubits: list[tuple[int, ...]], matrices: np.ndarray, window: Bonds) -> tuple[np.ndarray, np.ndarray]:
    """Each rotation joins the last gate on its qubits, if that has them all."""
    pairs, gates, latest, swap = list[tuple[int, ...]](), list[np.ndarray](), dict[int, int](), [0, 2, 1, 3]
    for own, matrix in zip(qubits, matrices, strict=True):
        if (gate := latest.get(own[0])) is None or gate != latest.get(own[-1]):
            latest |= dict.fromkeys(own, gate := len(gates))
            pairs.append(own if own[1:] else window.alone(own[0]))
            gates.append(PRODUCTS[0])
        gates[gate] = (matrix if pairs[gate][0] == own[0] else matrix[swap][:, swap]) @ gates[gate]
    return np.array(pairs, int).reshape(-1, 2), np.array(gates).reshape(-1, 4, 4)
