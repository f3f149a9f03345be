"""Threads for kernels, and the scratch memory that they work in.

The threads are Python's, with the GIL released, since Numba's own pools are not all safe under
`fork` or under calls from several threads. Jobs are handed over with bare locks: after a kernel has
emptied the cache, the futures of an executor cost as much as a sweep of 10,000 nodes.
"""

from __future__ import annotations

import functools
import os
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

# One buffer is kept between calls, because fresh pages cost more than most sweeps. It is shared
# by all threads, so that the memory held does not grow with their number.
_spare: deque[np.ndarray] = deque(maxlen=1)


class _Job:
    """Whoever first gets `unclaimed` runs it. `running` is held until it has ended."""

    __slots__ = "error", "index", "result", "running", "unclaimed", "work"

    def __init__(self, work: Any, index: int) -> None:
        self.work, self.index, self.unclaimed, self.running = work, index, threading.Lock(), threading.Lock()
        self.result: Any = None
        self.error: BaseException | None = None
        self.running.acquire()


def _help(jobs: SimpleQueue[_Job]) -> None:
    while True:
        job = jobs.get()
        if job.unclaimed.acquire(False):
            try:
                job.result = job.work(job.index)
            except BaseException as error:
                job.error = error
            job.running.release()
        del job  # an idle thread must not keep its arrays alive


@functools.cache
def _queue(_process: int) -> SimpleQueue[_Job] | None:
    """One for each process: threads do not survive a fork. None where no thread can be started."""
    jobs, started = SimpleQueue[_Job](), 0
    with suppress(RuntimeError):
        while started < (os.cpu_count() or 1):
            threading.Thread(target=_help, args=(jobs,), name="torchprop", daemon=True).start()
            started += 1
    return jobs if started else None


def in_parallel(work: Callable[[int], T], count: int) -> list[T]:
    """[work(0), ..., work(count - 1)]. The calls must not wait for each other, since they may run in turn."""
    jobs = [_Job(work, index) for index in range(1, count)]
    if jobs and (queue := _queue(os.getpid())) is not None:
        for job in jobs:
            queue.put(job)
    results = list[T]()
    try:
        results.append(work(0))
        for job in jobs:
            # What no helper has begun is done here, so that work which itself calls this cannot starve.
            if job.unclaimed.acquire(False):
                job.running.release()
                job.result = work(job.index)
            else:
                with job.running:
                    if job.error is not None:
                        raise job.error
            results.append(job.result)
    finally:
        for job in jobs[
            max(len(results) - 1, 0) :
        ]:  # after an error, no helper may go on writing to the caller's arrays
            if not job.unclaimed.acquire(False):
                with job.running:
                    pass
    return results


def borrow(size: int) -> np.ndarray:
    """At least `size` doubles, starting on a cache line. Hand them to `give_back` afterwards."""
    try:
        if len(buffer := _spare.pop()) >= size:
            return buffer
        del buffer  # freed before the larger one is made
    except IndexError:
        pass
    memory = np.empty(size + 8)
    return memory[-memory.ctypes.data % 64 // 8 :]


give_back = _spare.append
