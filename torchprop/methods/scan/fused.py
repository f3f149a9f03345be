"""The scan method on a CPU. Threads take whole words, or whole samples."""

from __future__ import annotations

import numpy as np
import torch

from torchprop._kernels.threads import WORK_OF_A_PIECE, borrow, give_back, in_parallel, in_pieces
from torchprop.methods.scan.fused_kernel import empty_walk, scan_words
from torchprop.methods.scan.program import START, ScanProgram, lengths_of

_WORTH_A_THREAD = 300_000  # entries


def words_and_gradients(
    program: ScanProgram, angles: np.ndarray, weights: np.ndarray | None, num_words: int
) -> tuple[np.ndarray, np.ndarray]:
    """See `vectors.Backend`."""
    rows, operations = len(angles), program.operations
    firsts, (total, longest) = np.flatnonzero(operations["kind"] == START), lengths_of(operations)
    words, waves = np.zeros((rows, num_words)), np.stack([np.cos(angles), np.sin(angles)], 1)
    if not len(firsts):
        return words, np.zeros(angles.shape)
    costs, each = np.add.reduceat(1 << operations["dimension"], firsts), -(-(total + longest) // 8) * 8
    threads = max(
        min(torch.get_num_threads(), rows * int(costs.sum()) // _WORTH_A_THREAD, program.max_memory // (8 * each)), 1
    )
    by_rows = rows % threads == 0 or rows > 4 * threads
    shares: list[list[int]] = [[] for _ in range(threads)]
    loads = [0] * threads
    for word in () if by_rows else np.argsort(-costs).tolist():  # the largest first, each to the idlest thread
        idlest = loads.index(min(loads))
        shares[idlest].append(firsts[word])
        loads[idlest] += costs[word]
    scratch, gradients = borrow(threads * each), np.zeros((1 if by_rows else threads, *angles.shape))
    seeds = np.empty((0, 0)) if weights is None else weights

    def work(k: int) -> None:
        own, (first, stride) = (firsts, (k, threads)) if by_rows else (np.array(shares[k], np.int64), (0, 1))
        vectors, sums = (scratch[k * each :], scratch[k * each + total :], empty_walk()), gradients[0 if by_rows else k]
        piece = max(WORK_OF_A_PIECE // int(costs.max()), 1)  # in words of one sample
        for start, stop in in_pieces(0, rows, stride * max(piece // len(firsts), 1)):
            arrays = waves[start:stop], seeds[start:stop], words[start:stop], sums[start:stop]
            for some in in_pieces(0, len(own), piece):
                scan_words(program, own[slice(*some)], np.array([first, stride]), *arrays, *vectors)

    in_parallel(work, threads)
    give_back(scratch)
    return words, gradients.sum(0)
