"""Run every contender on every workload, each in its own capped process, and write the report.

python -m experiments.benchmark [parts=[graph,dense]] [device=cuda] [workloads=[paper,deep]]
    [contenders=[torchprop]] [growth=false]
"""

from __future__ import annotations

import math
import sys
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from experiments.benchmark import methods, report
from experiments.benchmark.running import STATE_VECTOR_WORKLOAD, Settings, capped, python_for
from torchprop._devices import checked_device


def _applies(contender: str, workload: str) -> bool:
    if contender == "lightning.qubit":
        return workload == STATE_VECTOR_WORKLOAD
    if contender == "TensorCircuit-NG":
        return workload in ("paper", "deep") or workload.startswith("paper-") and workload != "paper-cut"
    if contender == "TenCirPauli":  # `paper` is the smallest exact workload, and already too large for it
        return workload == "paper" or workload.endswith("-cut")
    if contender == "torchprop scan":
        return not workload.endswith("-cut")
    return contender != "quimb" or not (workload.endswith("-cut") or workload == "lattice")


def _run(contender: str, workload: str, settings: Settings, with_batch: bool) -> dict[str, Any]:
    arguments = ["worker", contender, workload, settings.device, "yes" if with_batch else "no"]
    row = {"workload": workload, "contender": contender}
    for result in capped(python_for(contender, settings), arguments, settings):
        row |= result
    print(row, flush=True)
    return row


def main() -> None:
    settings: Any = OmegaConf.merge(OmegaConf.structured(Settings), OmegaConf.from_cli())
    try:
        checked_device(settings.device)
    except ValueError as error:
        sys.exit(f"error: {error}")
    methods.run(settings)
    if "graph" in settings.parts:
        _graphs(settings)


def _graphs(settings: Settings) -> None:
    rows = [_run(c, w, settings, True) for w in settings.workloads for c in settings.contenders if _applies(c, w)]
    for contender in (name for name in settings.contenders if name in report.GROWING and settings.growth):
        for workload in report.GROWTH.values():
            known = [row for row in rows if (row["workload"], row["contender"]) == (workload, contender)]
            rows += [] if known else (known := [_run(contender, workload, settings, False)])
            # Two more layers take about 16 times the work, and would only wait for the cap.
            work = known[0].get("propagation", 0) + known[0].get("step", math.inf)
            if work > settings.seconds / 5:
                break
    report.write(rows, list(settings.workloads), Path(settings.output))


if __name__ == "__main__":
    main()
