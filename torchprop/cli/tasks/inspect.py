"""Say what propagation would cost, without doing it in full."""

from __future__ import annotations

from dataclasses import asdict

from torchprop.analysis import inspect
from torchprop.cli.problem import build
from torchprop.cli.run import Run


def main(run: Run) -> float | None:
    problem = build(run)
    cutoffs = {name: run.config.truncation[name] for name in ("max_weight", "max_frequency", "max_sines")}
    report = inspect(problem.circuit, problem.hamiltonian, max_memory=run.config.max_memory, **cutoffs)
    run.say(str(report))
    return run.finish(report.nodes, **asdict(report))
