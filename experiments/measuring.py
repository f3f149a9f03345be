"""Clocks and memory gauges. They need only the standard library and Linux's /proc."""

from __future__ import annotations

import ctypes
import re
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def median_time(function: Callable[[], Any], seconds: float = 2.0) -> float:
    """The median of the calls that fit in `seconds`, and of at least one."""
    times = [timed(function)[0]]
    end = time.perf_counter() + seconds - times[0]
    while time.perf_counter() + times[-1] < end:
        times.append(timed(function)[0])
    return statistics.median(times)


class PeakMemory:
    """The peak of this process's resident memory, above what it holds now, in MB."""

    def __init__(self) -> None:
        ctypes.CDLL(None).malloc_trim(0)  # freed memory that is still resident would hide what comes next
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        self._start = self._read("VmRSS")

    @staticmethod
    def _read(field: str) -> float:
        return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6

    def __call__(self) -> float:
        return self._read("VmHWM") - self._start
