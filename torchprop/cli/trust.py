"""What a truncated result is really worth."""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from torchprop import analysis
from torchprop._memory import MemoryLimitError, memory_limit
from torchprop.analysis.inspection import exact_nodes
from torchprop.cli.problem import Problem
from torchprop.cli.run import Run
from torchprop.methods.graph.module import Surrogate
from torchprop.methods.graph.propagate import propagate

_EXACT_NODES = 3e7  # about half a minute
_SERIES_MEMORY = 2_000_000_000


def exact_surrogate(run: Run, problem: Problem) -> Surrogate | None:
    """None where it cannot be afforded."""
    if exact_nodes(problem.circuit, problem.hamiltonian) <= _EXACT_NODES:
        with suppress(MemoryLimitError):
            return propagate(problem.circuit, problem.hamiltonian, **run.engine_options())
    return None


def assess(
    run: Run, problem: Problem, surrogate: Surrogate | None, theta: Tensor, truncated: float, floor: float | None = None
) -> dict[str, Any]:
    """The true value at `theta`, exactly or from a series. `floor` is a ground energy, if one is known."""
    tolerance = run.config.truncation.tolerance * max(
        abs(truncated), 1e-3 * max(abs(c) for c, _ in problem.hamiltonian)
    )
    report: dict[str, Any] = {"energy": None, "truncated_energy": truncated}
    if surrogate is not None:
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
