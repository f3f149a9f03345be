"""One numeric propagation: run the kernels chunk by chunk on threads, and grow the arrays in between."""

from __future__ import annotations

import math
import time
from itertools import pairwise

import numpy as np
import torch

from torchprop._kernels.threads import in_parallel, stop_if_cancelled
from torchprop._memory import MemoryLimitError
from torchprop.methods.numeric import chunks, meetings
from torchprop.methods.numeric.chunks import QUEUES, Limits
from torchprop.methods.numeric.operators import Operator
from torchprop.methods.numeric.orbits import MAX_WORDS
from torchprop.methods.numeric.steps import FAR_PATIENCE, NEAR_DECAY, Rule, Steps, decays_for
from torchprop.methods.numeric.store import DATA, HOLE, NEVER, ROWS, SLOTS, Store, compact, enter_rows
from torchprop.methods.numeric.tape import ENTRY, Piece, Tape, pruned
from torchprop.methods.numeric.worker import PAGE, PROGRESS, Worker

_WORDS_WORTH_A_THREAD = 8_000
_PIECE = 1 << 17  # entries that a thread writes before they are put aside
_MAX_LOAD = 0.75  # of the hash table
_SMALL = 1 << 19  # up to this many words, arrays double; past it they grow in steps that waste little


def _limits(steps: Steps, factors: np.ndarray, branches: np.ndarray, rule: Rule, num_bits: int) -> list[Limits]:
    """For each chunk."""
    # An excitation's rotations share its angle, and so its radius.
    widths, radius = np.diff(steps.probe_starts), (rule.radius / steps.sizes) ** 2
    keep, flip = factors[steps.rows + 1].T
    reach, shrink = flip**2 + radius * keep**2, ((1 - keep) ** 2 + radius * flip**2) * steps.sizes**2
    for step in np.flatnonzero(steps.channels()):
        rows = slice(steps.rows[step], steps.rows[step] + (1 << widths[step]))
        reach[step] = np.square(rule.damping * factors[rows, 1]).max() + radius[step] if branches[rows].any() else -1
        shrink[step] = np.square(1 - factors[rows, 0]).max() + radius[step]
    common = float(rule.threshold) ** 2, float(rule.radius) ** 2
    decays = decays_for(steps, factors) if rule.decay is None else [rule.decay] * (len(steps.chunks) - 1)
    powers, made = 2.0 * np.arange(num_bits + 1), {}
    for decay in set(decays):
        is_near = decay < NEAR_DECAY
        patience = (1.0 if is_near else FAR_PATIENCE) if rule.patience is None else rule.patience
        weights = np.maximum(decay**powers, 1e-100)
        made[decay] = Limits(*common, is_near, weights, reach, shrink / max(patience**2, 1e-100))
    return [made[decay] for decay in decays]


class Propagation:
    """Distinct `words` with their `values`, after the steps. `factors` are [rows, 2]; see `lowering.steps.Step`."""

    def __init__(
        self,
        steps: Steps,
        factors: np.ndarray,
        words: np.ndarray,
        values: np.ndarray,
        rule: Rule,
        max_memory: int,
        *,
        taped: bool = False,
        branches: np.ndarray | None = None,
        spread: float = 0.0,
        deadline: float = math.inf,
    ) -> None:
        """`spread` is how uncertain the values are. Past `deadline`, on the monotonic clock, it raises TimeoutError."""
        # Apart, so that only the one kernel that reads the bundles is compiled once more for them.
        self._steps, self._bundles = steps._replace(bundles=None), steps.bundles
        self.factors, self._rule, self._max_memory = factors, rule, max_memory
        self._branches = np.ones(len(factors), bool) if branches is None else branches
        limits = _limits(steps, factors, self._branches, rule, 32 * words.shape[1])
        self._num_words, self._taped, self._deadline = len(words), taped, deadline
        self._limbs = (0,) * words.shape[1] if words.shape[1] <= 8 else ()
        self._pieces: list[Piece] = []
        self._tape_bytes = self.peak_words = 0
        self._threads = min(torch.get_num_threads(), 64)
        self._workers: list[Worker] = []
        data = np.zeros(len(words), DATA)
        data["value"], data["slot"], data["due"] = values, np.arange(len(words)), NEVER
        data["variance"] = np.float64(spread**2).view(np.int64) >> 48
        self._store = Store(words.copy(), data, np.zeros(0, np.uint32), 0, np.array([len(words)] * 2))
        self._make_room()
        # Unlike the rows, of which threads reserve more than they use, these counts are the same in every run.
        self.words_ever, self.looks = len(words), 0
        chunk = chunks.empty_chunk(words.shape[1])
        for own, (first, last) in zip(limits, pairwise(steps.chunks.tolist()), strict=True):
            self._run_chunk(chunk, own, first, last)
            self.words_ever = len(words) + sum(int(worker.progress["made"][0]) for worker in self._workers)
            self.looks += self.words_ever
        size = int(self._store.counts[ROWS])
        self._store.data["value"][:size][self._store.data["slot"][:size] == HOLE] = 0
        self.words, self.values = self._store.words[:size], self._store.data["value"][:size]
        self.words[self._store.data["slot"][:size] == HOLE] = -1  # so that no hole passes for a diagonal word
        self.peak_words = max(self.peak_words, size)
        self.meetings = sum(int(worker.progress["meetings"][0]) for worker in self._workers)
        self._store, self._workers = self._store._replace(table=np.zeros(0, np.uint32)), []

    def diagonal(self) -> np.ndarray:
        """The rows that have an expectation value."""
        return np.flatnonzero(~self.words[:, : self.words.shape[1] // 2].any(1))

    def value(self, other: Operator | None = None) -> float:
        rows, weights = self.ending(other)
        return float((self.values[rows] * weights).sum())

    def operator(self) -> Operator:
        rows = np.flatnonzero(self.values)
        return Operator(self.words[rows], self.values[rows])

    def words_made(self) -> np.ndarray:
        """Of a whole operator: all words that it has ever had."""
        return self.words[self._store.data["slot"][: len(self.words)] != HOLE]

    def ending(self, other: Operator | None) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the weights whose sum is the overlap with an operator, or without one the expectation value."""
        if other is None:
            return (rows := self.diagonal()), np.ones(len(rows))
        rows, theirs = Operator(self.words, self.values).matches(other)
        is_word = self._store.data["slot"][rows] != HOLE
        return rows[is_word], other.values[theirs[is_word]]

    def tape(self, other: Operator | None = None) -> Tape:
        """For `value`. It can be taken only once."""
        rows, weights = self.ending(other)
        return pruned(
            self._pieces, self._num_words, self._store.data["slot"][rows], weights, int(self._store.counts[SLOTS])
        )

    def _slack(self) -> int:
        return (2 if self._bundles is None else 1 + MAX_WORDS) * PAGE * self._threads

    def _max_rows(self) -> int:
        return min(len(self._store.words), int(_MAX_LOAD * len(self._store.table))) - self._slack()

    def _check_memory(self, rows: int) -> None:
        words = rows * (self._store.words.shape[1] * 8 + DATA.itemsize + 14)  # with the table, the marks and the queues
        # Pruning needs a number for each slot, and replaying two doubles for those that are left.
        slots = int(self._store.counts[SLOTS])
        if words + self._tape_bytes + 8 * slots > self._max_memory or max(rows, slots) > 1.5e9:
            raise MemoryLimitError(
                f"numeric propagation stopped at its memory limit of {self._max_memory / 1e9:.3g} GB (max_memory) "
                f"with {self._store.counts[ROWS]:,} words. "
                f"Raise threshold above {self._rule.threshold:.3g}, or raise max_memory."
            )

    def _make_room(self, refill: bool = False) -> None:
        words, data, table, _, counts = self._store
        size = int(counts[ROWS])
        needed = size + 2 * self._slack()
        if needed > len(words):
            rows = 2 * needed + 2048 if needed < _SMALL // 2 else needed + needed // 16
            self._check_memory(rows)
            # In place: a large block is remapped, where a copy would need twice the memory.
            words.resize((rows, words.shape[1]), refcheck=False)
            data.resize(rows, refcheck=False)
        if refill or needed > _MAX_LOAD * len(table):
            cells = int((8 * needed + 4096) if needed < _SMALL // 2 else 1.45 * needed / _MAX_LOAD)
            del table
            self._store = self._store._replace(table=np.zeros(0, np.uint32))  # frees the old table first
            self._store = store = Store(words, data, np.zeros(cells, np.uint32), (1 << cells.bit_length()) - 1, counts)
            parts = self._parts(size)
            in_parallel(lambda k: enter_rows(store, size * k // parts, size * (k + 1) // parts), parts)

    def _parts(self, size: int) -> int:
        return max(min(self._threads, size // _WORDS_WORTH_A_THREAD), 1)

    def _worker(self, shard: int, pages: int) -> Worker:
        """The worker of a shard, with room for this many pages."""
        if shard == len(self._workers):
            queues = (
                np.zeros((0, PAGE), np.int32),
                np.zeros(0, np.int32),
                np.zeros(QUEUES, np.int64),
                np.zeros(QUEUES, np.int64),
            )
            scratch = np.empty((PAGE, self._store.words.shape[1]), np.int64), np.empty(PAGE, np.int64)
            orbit = np.zeros(MAX_WORDS, DATA), np.zeros(MAX_WORDS, np.int64)
            # Spare records keep the next thread's progress off this one's cache line.
            self._workers.append(
                Worker(np.zeros(4, PROGRESS), *queues, *scratch, *orbit, np.empty(_PIECE * self._taped, ENTRY))
            )
            self._workers[shard].progress["shard"] = shard
        worker = self._workers[shard]
        if pages > len(worker.pages):
            grown, used = (
                worker._replace(pages=np.empty((2 * pages, PAGE), np.int32), links=np.empty(2 * pages, np.int32)),
                worker.progress["used_pages"][0],
            )
            grown.pages[:used], grown.links[:used] = worker.pages[:used], worker.links[:used]
            self._workers[shard] = grown
        return self._workers[shard]

    def _put_tape_aside(self, worker: Worker, chunk: int, shard: int) -> None:
        if length := worker.progress["length"][0]:
            self._pieces.append((chunk, shard, worker.entries[:length].copy()))
            self._tape_bytes += self._pieces[-1][2].nbytes
            worker.progress["length"] = 0

    def _run_chunk(self, chunk: chunks.Chunk, limits: Limits, first: int, last: int) -> None:
        size = int(self._store.counts[ROWS])
        shards, marks, common = self._parts(size), np.empty(size, np.uint16), (chunk, self._steps, limits, first)
        chunks.prepare(*common, last, shards)
        useless = in_parallel(
            lambda k: chunks.mark(
                *common, self._store, marks, size * k // shards, size * (k + 1) // shards, shards, self._limbs
            ),
            shards,
        )
        for shard in range(shards):
            self._worker(shard, size // PAGE + 4 * QUEUES).progress["queue"] = -1

        def work(shard: int) -> int:
            while True:
                worker = self._workers[shard]
                status = meetings.meet(
                    *common,
                    self._store,
                    marks,
                    self.factors,
                    self._branches,
                    worker,
                    self._max_rows(),
                    self._limbs,
                    self._bundles,
                )
                self._put_tape_aside(worker, first, shard)
                self._check_memory(len(self._store.words))
                stop_if_cancelled()
                if time.monotonic() > self._deadline:
                    raise TimeoutError
                if status == meetings.NEEDS_PAGES:
                    self._worker(shard, len(worker.pages) + 1)
                elif status != meetings.NEEDS_TAPE:
                    return status

        while meetings.NEEDS_ROWS in in_parallel(work, shards):
            self._make_room()
        self.peak_words = max(self.peak_words, int(self._store.counts[ROWS]))
        if 3 * sum(useless) > self._store.counts[ROWS] > 4096:
            compact(self._store, self._steps.finished, last - 1)
            for worker in self._workers:
                worker.progress["row"] = worker.progress["row_end"] = 0
            self._make_room(refill=True)
