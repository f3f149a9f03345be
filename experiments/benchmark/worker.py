"""Measure one contender on one workload. Each result is a JSON line, so a cap loses only the rest."""

from __future__ import annotations

import json
import statistics
import sys
from typing import Any

import numpy as np

from experiments import workloads
from experiments.benchmark.contenders import CONTENDERS
from experiments.measuring import PeakMemory, median_time, timed

BATCH = 256
STEP_SECONDS = 4  # a shared machine has fast and slow spells of a few seconds, and a median should span several
MARK = "RESULT "


def report(**fields: Any) -> None:
    print(f"\n{MARK}{json.dumps(fields)}", flush=True)


def measure(contender: str, name: str, device: str, with_batch: str) -> None:
    prepare, workload = CONTENDERS[contender], workloads.named(name)
    # A small problem first loads compiled code, which is counted with the imports, for everyone.
    small = workloads.paper(6, 2, **workload.cutoffs and {"max_weight": 4})
    warm = prepare(small, device)()
    for batch in (1, 4, 32):
        warm(small.angles(batch))

    propagate, angles = prepare(workload, device), workload.angles(BATCH)
    peak = PeakMemory()
    propagation, step = timed(propagate)
    report(propagation=propagation, nodes=getattr(step, "nodes", None))
    first, (values, gradients) = timed(lambda: step(angles[:1]))
    report(value=float(values[0]), gradient_norm=float(np.linalg.norm(gradients[0])), memory=peak(), step=first)
    single = first if first > 10 else median_time(lambda: step(angles[:1]), STEP_SECONDS)
    report(step=single)
    if with_batch == "yes":
        # Whoever would need more than a few seconds is timed on the first rows, in the same way.
        rows = BATCH if single * BATCH < 6 else max(int(1 / single), 1)
        step(angles[:rows])  # which may compile for this size
        sample = single if rows == 1 else median_time(lambda: step(angles[:rows]), 1.5) / rows
        report(sample=sample, rows=rows, batch_memory=peak())
    repeats = [timed(prepare(workload, device))[0] for _ in range(min(int(3 / max(propagation, 1e-3)), 4))]
    report(propagation=statistics.median([propagation, *repeats]))


if __name__ == "__main__":
    measure(*sys.argv[1:])
