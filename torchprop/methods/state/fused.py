"""The state method on a CPU: how a batch and its cones are shared out among threads."""

from __future__ import annotations

import numpy as np
import torch

from torchprop._kernels.threads import WORK_OF_A_PIECE, borrow, give_back, in_parallel, in_pieces, in_shares
from torchprop.methods.state.fused_kernel import PLACES, SCRATCH, Batch, run_stages
from torchprop.methods.state.stages import START, StateProgram
from torchprop.methods.sweeps import SCRATCH_LIMIT

_NOTHING = np.empty((0, 0))
_WORTH_A_THREAD = 400_000  # amplitudes touched
_CACHED_RANK = 15  # as many samples go together as fill a vector of this rank
_SHARED_RANK = 17  # from here on, one stage is work enough for several threads


class _Workers:
    """Memory for `threads` threads, with vectors of `length` amplitudes that are `shared` or each one's own."""

    def __init__(self, program: StateProgram, threads: int, length: int, seeds: bool, shared: bool) -> None:
        self.program, self._length, self._shared = program, -(-length // 8) * 8, shared
        self._stride, self._first = self._length * (1 + seeds), threads * SCRATCH
        self.memory = borrow(self._first + self._stride * (1 if shared else threads))
        self._places = np.empty((threads, PLACES), np.int64)
        self._piece = max(WORK_OF_A_PIECE * len(program.stages) // (length * max(len(program.terms), 1)), 1)

    def run(self, thread: int, batch: Batch, first: int, last: int, part: int = 0, parts: int = 1) -> None:
        vectors = self.memory[self._first + (0 if self._shared else thread * self._stride) :]
        own = self.memory[thread * SCRATCH :], self._places[thread]
        for stages in in_pieces(first, last, self._piece):
            run_stages(self.program, batch, vectors, vectors[self._length :], *own, *stages, part, parts)


def words_and_gradients(
    program: StateProgram,
    angles: np.ndarray,
    weights: np.ndarray | None,
    num_words: int,
    final: np.ndarray | None = None,
    shares: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Each word's value [B, W], and the gradient [B, A] of their sum with `weights` [B, W].

    `final` receives what the adjoint vector of a single sample and cone holds at the end.
    `shares` stands for the number of threads, so that the sums round alike whatever that is.
    """
    rows, seeds, stages = len(angles), weights is not None, program.stages
    halves = angles / 2
    batch = Batch(
        np.cos(halves),
        np.sin(halves),
        _NOTHING if weights is None else weights,
        np.zeros((rows, num_words)),
        np.zeros(angles.shape),
    )
    if not rows or not len(stages):
        return batch.words, batch.gradients
    rank, costs = int(stages["rank"].max()), (stages["last"] - stages["first"] + 1) << stages["rank"]
    threads = max(min(shares or torch.get_num_threads(), rows * int(costs.sum()) // _WORTH_A_THREAD), 1)
    fit = SCRATCH_LIMIT // (16 << rank)  # samples that may be held at once
    if threads > 1 and rank >= _SHARED_RANK and min(rows, fit) < 2 * threads:
        workers = _by_columns(program, batch, threads, rank)
    elif rows < threads and fit >= threads * rows and len(cones := np.flatnonzero(stages["kind"] == START)) > 1:
        cuts = np.searchsorted((np.cumsum(costs) - costs)[cones], np.arange(threads + 1) * costs.sum() / threads)
        bounds = np.append(cones, len(stages))[cuts].tolist()
        workers, copies = _Workers(program, threads, rows << rank, seeds, False), _copies(batch, threads)
        in_parallel(lambda k: workers.run(k, copies[k], bounds[k], bounds[k + 1]), threads)
        _add_up(copies)
    else:
        workers = _by_samples(program, batch, max(min(threads, rows, fit), 1), rank)
    if final is not None:
        final[:] = workers.memory[workers._first + workers._length :][: len(final)]
    give_back(workers.memory)
    return batch.words, batch.gradients


def _rows(batch: Batch, start: int, stop: int) -> Batch:
    return Batch(*(array[start:stop] for array in batch))


def _copies(batch: Batch, threads: int) -> list[Batch]:
    """Threads that work on the same samples add to sums of their own."""
    others = (batch._replace(words=0 * batch.words, gradients=0 * batch.gradients) for _ in range(threads - 1))
    return [batch, *others]


def _add_up(copies: list[Batch]) -> None:
    for other in copies[1:]:
        copies[0].words[:] += other.words
        copies[0].gradients[:] += other.gradients


def _by_samples(program: StateProgram, batch: Batch, threads: int, rank: int) -> _Workers:
    rows = len(batch.cosines)
    together = min(1 << max(_CACHED_RANK - rank, 0), -(-rows // threads))
    workers = _Workers(program, threads, together << rank, len(batch.weights) > 0, False)

    def work(thread: int) -> None:
        for start in range(thread * together, rows, threads * together):
            workers.run(thread, _rows(batch, start, start + together), 0, len(program.stages))

    in_parallel(work, threads)
    return workers


def _by_columns(program: StateProgram, batch: Batch, threads: int, rank: int) -> _Workers:
    workers, cores = _Workers(program, threads, 1 << rank, len(batch.weights) > 0, True), torch.get_num_threads()
    for row in range(len(batch.cosines)):
        copies = _copies(_rows(batch, row, row + 1), threads)
        for stage, size in enumerate(program.stages["rank"].tolist()):
            parts = threads if size >= _SHARED_RANK else 1
            in_shares(lambda k: workers.run(k, copies[k], stage, stage + 1, k, parts), parts, cores)  # noqa: B023
        _add_up(copies)
    return workers
