"""The cores that this process may use."""

from __future__ import annotations

import os


def allowed_cores() -> int:
    """Under taskset or SLURM these are fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
