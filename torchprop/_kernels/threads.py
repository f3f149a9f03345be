"""Threads for kernels, and the scratch memory that they work in.

The threads are Python's, with the GIL released, since Numba's own pools are not all safe under
`fork` or under calls from several threads.
"""

from __future__ import annotations

import functools
import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np

T = TypeVar("T")

# One buffer is kept between calls, because fresh pages cost more than most sweeps. It is shared
# by all threads, so that the memory held does not grow with their number.
_spare: deque[np.ndarray] = deque(maxlen=1)


@functools.cache
def _pool(_process: int) -> ThreadPoolExecutor:
    """One for each process: threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchprop")


def in_parallel(work: Callable[[int], T], count: int) -> list[T]:
    """[work(0), ..., work(count - 1)]. The calls must not wait for each other, since they may run in turn."""
    helpers = []
    try:
        for index in range(1, count):
            helpers.append(_pool(os.getpid()).submit(work, index))
    except RuntimeError:  # the main thread has ended, or no more threads can be started
        pass
    try:
        first = work(0)
        # What no helper has begun is done here, so that work which itself calls this cannot starve.
        others = [
            work(k) if k > len(helpers) or helpers[k - 1].cancel() else helpers[k - 1].result() for k in range(1, count)
        ]
    except BaseException:
        wait([helper for helper in helpers if not helper.cancel()])
        raise
    return [first, *others]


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
