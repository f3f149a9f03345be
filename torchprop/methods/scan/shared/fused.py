"""The shared scan on a CPU. Two threads go from the ends of the chain to the middle, swap, and go back."""

from __future__ import annotations

import functools
import itertools
import math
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


@functools.lru_cache(16)
def _schedule(sites: int, stride: int) -> tuple[list[np.ndarray], list[np.ndarray], int]:
    """Each side's steps inwards and outwards, and the slots. Only every `stride`-th environment is kept."""
    halves = list(range(sites // 2)), list(range(sites // 2, sites))[::-1]
    each, inwards, outwards = 1 + stride + -(-len(halves[1]) // stride), [], []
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
    return inwards, outwards, 2 * each


def layout_of(program: SharedProgram) -> tuple[int, int]:
    """The stride of a schedule, and the bytes that one sample then takes."""
    sites, each = len(program.turns), 8 * program.channels * (program.histories**2 + _GAP)
    is_small = each * _schedule(sites, 1)[2] <= min(_KEPT_WHOLE, program.max_memory)
    stride = 1 if is_small else max(math.isqrt(sites // 2), 1)
    return stride, each * _schedule(sites, stride)[2]


def words_and_gradients(
    program: SharedProgram, angles: np.ndarray, weights: np.ndarray | None, num_words: int
) -> tuple[np.ndarray, np.ndarray]:
    """See `vectors.Backend`."""
    (stride, memory), size, channels, rows = layout_of(program), program.histories, program.channels, len(angles)
    sites, layers = program.turns.shape[:2]
    *phases, count = _schedule(sites, stride)
    starts = np.searchsorted(program.entries[:, SITE], np.arange(sites + 1))
    tables = program.turns, program.entries, starts
    threads = torch.get_num_threads() if rows * sites * channels * size**2 >= _WORTH_A_THREAD else 1
    teams = max(min(threads, rows // 2, program.max_memory // memory), 1)  # each takes whole samples
    waves, factors = np.stack([np.cos(angles / 2), np.sin(angles / 2)], 1), np.ones((rows, num_words + 1))
    factors[:, :-1] = 0.0 if weights is None else weights
    words, gradients = np.empty(factors.shape), np.zeros((2, rows, 0 if weights is None else angles.shape[1]))
    shapes = (2 * size,), (2, channels, WIDTH * size + _GAP), (int(np.diff(starts).max()), 2, 2 * size)
    borrowed, piece = borrow(teams * memory // 8), max(WORK_OF_A_PIECE // (_PASSES * channels * size**2), 1)

    def go(phase: list[np.ndarray], row: int, slots: np.ndarray, scratches: list[Any], side: int) -> None:
        sample = Sample(waves[row], factors[row], words[row], gradients[side, row])
        for some in in_pieces(0, len(phase[side]), piece):
            take_steps(phase[side][slice(*some)], tables, slots, sample, *scratches[side])

    def work(team: int) -> None:
        slots, scratches = borrowed[team * memory // 8 :][: memory // 8].reshape(count, channels, -1), []
        for _ in range(2):
            site = Site(np.empty((layers, 4), complex), *np.empty((2, 4 * size), complex))
            scratches.append((site, Scratch(*(aligned_zeros(shape, np.dtype(float)) for shape in shapes))))
        for row, phase in itertools.product(range(team, rows, teams), phases):
            in_shares(functools.partial(go, phase, row, slots, scratches), 2, threads // teams)

    in_shares(work, teams, teams)
    give_back(borrowed)
    return words[:, :-1], gradients.sum(0)
