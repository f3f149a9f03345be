"""The shared scan on a CPU. Two threads go from the ends of the chain to the middle, swap, and go back."""

from __future__ import annotations

import functools
import itertools
import math
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from torchprop._kernels.threads import WORK_OF_A_PIECE, aligned_zeros, borrow, give_back, in_pieces, in_shares
from torchprop.methods.scan.shared.fused_kernel import NONE, WIDTH, Sample, Scratch, take_steps
from torchprop.methods.scan.shared.program import SITE, SharedProgram
from torchprop.methods.scan.shared.sites_kernel import Site

_WORTH_A_THREAD = 100_000  # numbers in the environments of all sites
_KEPT_WHOLE = 1 << 26  # bytes of those, past which most are computed twice, rather than kept
_PASSES = 5  # over an environment, in a step
_GAP = 136  # numbers between two matrices, which keeps them in other sets of the cache


def _slots_of_a_side(sites: int, stride: int) -> int:
    return 1 + stride + -(-(sites - sites // 2) // stride)


def _schedule(sites: int, stride: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each side's steps inwards and outwards. Only every `stride`-th environment is kept."""
    halves = list(range(sites // 2)), list(range(sites // 2, sites))[::-1]
    each, inwards, outwards = _slots_of_a_side(sites, stride), [], []
    for side, own in enumerate(halves):
        # Slots: two that move, those within a stride, and those that are kept.
        places = [side * each + 1 + (k % stride or stride + k // stride) for k in range(len(own))] + [side * each]
        there = [(site, side, places[k], places[k + 1], NONE) for k, site in enumerate(own)]
        back, moving = [], (1 - side) * each
        for k in reversed(range(len(own))):
            back += there[k + 1 - stride : k] if (k + 1) % stride == 0 and k + 1 < len(own) else []
            back.append((own[k], 1 - side, moving, moving := 2 * (1 - side) * each + 1 - moving, places[k]))
        inwards.append(np.array([(0, side, NONE, places[0], NONE), *there]))
        outwards.append(np.array(back, np.int64).reshape(-1, 5))
    return inwards, outwards


def layout_of(program: SharedProgram) -> tuple[int, int]:
    """The stride of a schedule, and the bytes that one sample then takes."""
    sites, each = len(program.turns), 8 * program.channels * (program.histories**2 + _GAP)
    is_small = 2 * each * _slots_of_a_side(sites, 1) <= min(_KEPT_WHOLE, program.max_memory)
    stride = 1 if is_small else max(math.isqrt(sites // 2), 1)
    return stride, 2 * each * _slots_of_a_side(sites, stride)


class _Ready:
    """What every call needs. After the kernel has emptied the cache, making it anew costs a tenth of a step."""

    def __init__(self, program: SharedProgram) -> None:
        (stride, memory), sites, size = layout_of(program), len(program.turns), program.histories
        self.phases, count = _schedule(sites, stride), 2 * _slots_of_a_side(sites, stride)
        starts = np.searchsorted(program.entries[:, SITE], np.arange(sites + 1))
        self.tables, self.numbers = (program.turns, program.entries, starts), memory // 8
        self.slots, self.cells = (count, program.channels, -1), program.channels * size**2  # of an environment
        self._site = program.turns.shape[1], size
        self._shapes = (2 * size,), (2, program.channels, WIDTH * size + _GAP), (np.diff(starts).max(), 2, 2 * size)
        self.spare = list[list[tuple[Site, Scratch]]]()

    def scratches(self) -> list[tuple[Site, Scratch]]:
        """One for each side. They go back to `spare` after use."""
        with suppress(IndexError):
            return self.spare.pop()
        layers, size = self._site
        return [
            (
                Site(np.empty((layers, 4), complex), *np.empty((2, 4 * size), complex)),
                Scratch(*(aligned_zeros(shape, np.dtype(float)) for shape in self._shapes)),
            )
            for _ in range(2)
        ]


def words_and_gradients(
    program: SharedProgram, angles: np.ndarray, weights: np.ndarray | None, num_words: int
) -> tuple[np.ndarray, np.ndarray]:
    """See `vectors.Backend`."""
    ready, rows = program.kept.get(_Ready) or program.kept.setdefault(_Ready, _Ready(program)), len(angles)
    threads = torch.get_num_threads() if rows * len(program.turns) * ready.cells >= _WORTH_A_THREAD else 1
    teams = max(min(threads, rows // 2, program.max_memory // (8 * ready.numbers)), 1)  # each takes whole samples
    waves, factors = np.empty((rows, 2, angles.shape[1])), np.empty((rows, num_words + 1))
    waves[:, 0], waves[:, 1] = np.cos(angles / 2), np.sin(angles / 2)
    factors[:, :-1], factors[:, -1] = 0.0 if weights is None else weights, 1.0
    words, gradients = np.empty(factors.shape), np.zeros((2, rows, 0 if weights is None else angles.shape[1]))
    borrowed, piece = borrow(teams * ready.numbers), max(WORK_OF_A_PIECE // (_PASSES * ready.cells), 1)

    def go(phase: list[np.ndarray], row: int, slots: np.ndarray, scratches: list[Any], side: int) -> None:
        sample = Sample(waves[row], factors[row], words[row], gradients[side, row])
        for some in in_pieces(0, len(phase[side]), piece):
            take_steps(phase[side][slice(*some)], ready.tables, slots, sample, *scratches[side])

    def work(team: int) -> None:
        slots, scratches = borrowed[team * ready.numbers :][: ready.numbers].reshape(ready.slots), ready.scratches()
        for row, phase in itertools.product(range(team, rows, teams), ready.phases):
            in_shares(functools.partial(go, phase, row, slots, scratches), 2, threads // teams)
        ready.spare.append(scratches)

    work(0) if teams == 1 else in_shares(work, teams, teams)
    give_back(borrowed)
    return words[:, :-1], gradients[0] + gradients[1]
