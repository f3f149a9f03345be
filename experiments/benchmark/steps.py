"""Single steps beside the closest peer, in turns, so that a slow spell of the machine hits both."""

from __future__ import annotations

import statistics
from collections.abc import Iterator
from typing import Any

from experiments.benchmark.report import seconds_text
from experiments.benchmark.running import Settings, capped, python_for

_RACES = [
    ("paper", "torchprop", "pauli-propagator"),
    ("paper-cut", "torchprop", "pauli-propagator"),
    ("deep", "torchprop scan", "TensorCircuit-NG"),
    ("paper-32x8", "torchprop scan", "TensorCircuit-NG"),
    ("paper-32x10", "torchprop scan", "TensorCircuit-NG"),
]


def spread(ratios: list[float]) -> str:
    return f"{statistics.median(ratios):.3g}× ({min(ratios):.3g} to {max(ratios):.3g})"


def _measured(contender: str, arguments: list[str], settings: Settings) -> dict[str, Any]:
    row = {
        key: value
        for each in capped(python_for(contender, settings), arguments, settings)
        for key, value in each.items()
    }
    print(arguments, row, flush=True)
    return row


def rows(settings: Settings) -> Iterator[list[str]]:
    yield ["Workload", "torchprop", "Peer", "Its time", "Ratio"]
    yield ["---", "---:", "---", "---:", "---:"]
    for workload, *both in (race for race in _RACES if race[0] in settings.races):
        runs = [
            [_measured(c, ["worker", c, workload, "cpu", "no"], settings) for c in both] for _ in range(settings.runs)
        ]
        if any(abs(ours["value"] - theirs["value"]) > 1e-8 for ours, theirs in runs):
            raise SystemExit(f"error: the libraries disagree on {workload}")
        times = [seconds_text(statistics.median(run[side]["step"] for run in runs)) for side in (0, 1)]
        yield [f"`{workload}`", times[0], both[1], times[1], spread([b["step"] / a["step"] for a, b in runs])]
    alone = [_measured("torchprop", ["methods_worker", "one_thread", "deep"], settings) for _ in range(settings.runs)]
    times = [seconds_text(statistics.median(run[key] for run in alone)) for key in ("step", "sample")]
    yield [
        "`deep` on one thread",
        times[0],
        "a sample of a batch",
        times[1],
        spread([r["sample"] / r["step"] for r in alone]),
    ]
