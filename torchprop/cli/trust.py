"""What a truncated result is really worth."""

from __future__ import annotations

import math
import warnings
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from torchprop import analysis
from torchprop._devices import placed
from torchprop._memory import MemoryLimitError, memory_limit
from torchprop.analysis.inspection import exact_nodes
from torchprop.cli.problem import Problem
from torchprop.cli.run import Run
from torchprop.methods.base import Expectation
from torchprop.methods.choice import VECTOR_METHODS
from torchprop.methods.costs import Survey
from torchprop.methods.graph.propagate import propagate
from torchprop.methods.problem import default_theta

_EXACT_NODES = 3e7  # about half a minute
_NODES_A_SECOND = 1e6
_EXACT_SECONDS = 600  # for the state or the scan method
_VALUE_SHARE = 0.4  # of the time of a value with its gradient
_SERIES_MEMORY = 2_000_000_000


def exact_surrogate(run: Run, problem: Problem, rows: int = 1) -> Expectation | None:
    """The exact method that is quickest for this many values, or None where none can be afforded."""
    survey = Survey(problem.circuit, problem.hamiltonian, memory_limit(run.config.max_memory))
    costs = survey.vector_costs()
    seconds, method = min((cost.step_seconds if cost.fits else math.inf, name) for name, cost in costs.items())
    by_vectors = rows * seconds * _VALUE_SHARE
    nodes = exact_nodes(survey) if by_vectors > 1 else math.inf
    if nodes <= min(_EXACT_NODES, by_vectors * _NODES_A_SECOND):
        with suppress(MemoryLimitError):
            return propagate(problem.circuit, problem.hamiltonian, **run.engine_options())
    if by_vectors <= _EXACT_SECONDS:
        with suppress(MemoryLimitError):
            return placed(VECTOR_METHODS[method](survey, default_theta(problem.circuit)), run.device)
    return None


def assess(
    run: Run, problem: Problem, surrogate: Any, theta: Tensor, truncated: float, floor: float | None = None
) -> dict[str, Any]:
    """The true value at `theta`, exactly or from a series. `floor` is a ground energy, if one is known."""
    tolerance = run.config.truncation.tolerance * max(
        abs(truncated), 1e-3 * max(abs(c) for c, _ in problem.hamiltonian)
    )
    report: dict[str, Any] = {"energy": None, "truncated_energy": truncated}
    if surrogate is not None and surrogate.method == "graph":
        report["dropped"] = surrogate.truncation.dropped
        try:
            report["random_angle_error"] = asdict(analysis.truncation_error(surrogate, seed=run.seed))
        except ValueError as refusal:
            report["random_angle_error"] = {"rms": None, "reason": str(refusal)}

    doubts = []
    if (exact := exact_surrogate(run, problem)) is not None:
        with torch.no_grad():
            report["energy"] = best = exact(theta=theta.to(exact.theta)).item()
    else:
        memory = min(memory_limit(run.config.max_memory), _SERIES_MEMORY)
        options = {"tolerance": tolerance, "max_memory": memory, "progress": run.progress, "device": run.device}
        if run.config.threshold is not None:
            options |= {"cutoff": "threshold", "levels": [run.config.threshold / 3**power for power in range(6)]}
        try:
            series = analysis.convergence(problem.circuit, problem.hamiltonian, theta, **options)
            report["convergence"], best, settled = asdict(series), series.values[-1], series.converged
            report["energy" if series.is_exact else "estimated_energy"] = best
        except MemoryLimitError:
            best, settled = truncated, False
        if not settled:
            doubts.append("a series of looser cutoffs did not converge within the memory limit")
    if abs(best - truncated) > tolerance:
        doubts.append(
            f"it is {truncated:.6f}, and {best:.6f} with {'no' if report['energy'] is not None else 'a looser'} cutoff"
        )
    if floor is not None and truncated < floor - 1e-6 * abs(floor):
        doubts.append(f"it lies below the ground energy {floor:.6f}")
    if doubts:
        warnings.warn(f"the truncated value cannot be trusted: {'; '.join(doubts)}", stacklevel=2)
    return report | {"trusted": not doubts}
