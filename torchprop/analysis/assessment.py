"""What a truncated value is really worth."""

from __future__ import annotations

import warnings
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from torchprop._memory import MemoryLimitError
from torchprop.analysis.convergence import convergence
from torchprop.analysis.inspection import exact_nodes
from torchprop.analysis.sampling import truncation_error
from torchprop.circuit.circuit import Circuit
from torchprop.methods.base import Expectation
from torchprop.methods.choice import exact_module
from torchprop.methods.numeric.estimates import STEP
from torchprop.pauli.sums import PauliSum

_EXACT_SECONDS = 600  # that a check may take
_SERIES_MEMORY, _LEVELS = 2_000_000_000, 6  # of a series of looser cutoffs, which takes about as long
_SMALLEST = 1e-3  # of the largest coefficient: a value nearer to 0 is held to the tolerance of one this large


def exact_check(
    circuit: Circuit, hamiltonian: PauliSum, max_memory: int, rows: int = 1, **options: Any
) -> Expectation | None:
    """The exact Module for so many values, if one can be afforded. `options` are those of `propagate`."""
    return exact_module(circuit, hamiltonian, max_memory, _EXACT_SECONDS, rows, exact_nodes, **options)


def assess(
    circuit: Circuit,
    hamiltonian: PauliSum,
    module: Any,
    theta: Tensor,
    truncated: float,
    *,
    tolerance: float,
    threshold: float | None,
    floor: float | None,
    seed: int,
    **options: Any,
) -> dict[str, Any]:
    """The true value at `theta`, exactly or from a series. `floor` is a ground energy, if one is known."""
    tolerance *= max(abs(truncated), _SMALLEST * max(abs(c) for c, _ in hamiltonian))
    report: dict[str, Any] = {"energy": None, "truncated_energy": truncated}
    if module is not None and module.method == "graph":
        report["dropped"] = module.truncation.dropped
        try:
            report["random_angle_error"] = asdict(truncation_error(module, seed=seed))
        except ValueError as refusal:
            report["random_angle_error"] = {"rms": None, "reason": str(refusal)}

    doubts = []
    if (exact := exact_check(circuit, hamiltonian, **options)) is not None:
        with torch.no_grad():
            report["energy"] = best = exact(theta=theta.to(exact.theta)).item()
    else:
        own = {"max_memory": min(options["max_memory"], _SERIES_MEMORY), "progress": options["progress"]}
        if threshold is not None:
            own |= {"cutoff": "threshold", "levels": [threshold / STEP**power for power in range(_LEVELS)]}
        try:
            series = convergence(circuit, hamiltonian, theta, tolerance=tolerance, device=options["device"], **own)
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
