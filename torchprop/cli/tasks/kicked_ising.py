"""The kicked Ising model on 127 qubits: exact curves over θ, and a deep circuit by truncation."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from torchprop import _checks, analysis, ansatz, lattices
from torchprop.analysis.convergence import series_of
from torchprop.circuit.circuit import Circuit
from torchprop.cli.run import Run
from torchprop.methods.choice import expectation
from torchprop.methods.graph.propagate import propagate
from torchprop.methods.numeric.steps import FAR_PATIENCE
from torchprop.pauli.sums import PauliSum

# <Z62> after 20 steps at multiples of π/32, good to about 0.01: the tensor network of
# Begušić and co-authors (arXiv:2308.05077).
_PUBLISHED = 1.0, 0.9956, 0.9788, 0.9258, 0.8494, 0.7970, 0.6809, 0.5110, 0.2686, 0.0944, 0.0163, 0.0007, 0, 0, 0, 0, 0
# Strong kicks spread a word over ever more qubits, and it hardly ever returns. Counting that against
# it, which the numeric method does not in a quench, saves nearly all of the time there.
_DECAY = 0.8


def _angles(count: int) -> torch.Tensor:
    return torch.linspace(0, math.pi / 2, _checks.integer(count, "the number of angles", 2), dtype=torch.float64)


def _curves(run: Run, lattice: lattices.Lattice) -> None:
    size, angles = lattice.num_qubits, _angles(run.task.angles)
    observables = {"mean Z": PauliSum((1 / size, f"Z{qubit}") for qubit in range(size))}
    observables |= {
        f"weight {len(word.split())}: {' '.join(word.split()[:3])} …": PauliSum([(1, word)]) for word in run.task.words
    }
    circuit = ansatz.kicked_ising(lattice, run.task.steps).with_noise(**run.config.noise)
    with run.timed("curves"), torch.no_grad():
        surrogate = propagate(circuit, list(observables.values()), **run.cutoffs, **run.engine_options())
        values = surrogate(run.placed(angles[:, None])).cpu()
    run.say(
        f"{run.task.steps} steps: {surrogate.num_nodes:,} nodes, {surrogate.truncation}, {run.seconds['curves']:.1f} s"
    )
    run.table("curves.csv", ["theta", "mean Z", *run.task.words], torch.column_stack([angles, values]).tolist())
    with run.figure("curves.png") as axes:
        axes.plot(angles.numpy(), values.numpy(), label=list(observables))
        axes.set(
            xlabel="θ", ylabel="expectation value", title=f"{size} qubits, {run.task.steps} steps, one propagation"
        )
        axes.legend(fontsize="small")


def _deep_value(run: Run, circuit: Circuit, threshold: float) -> tuple[float, bool]:
    observable = PauliSum([(1, run.task.deep.word)])
    module: Any = expectation(
        circuit, observable, method="numeric", threshold=threshold, max_memory=run.config.max_memory
    )
    module._rule = replace(module._rule, decay=_DECAY, patience=FAR_PATIENCE)
    return module._fresh_value(module.theta.detach()), module.is_exact


def _deep(run: Run, lattice: lattices.Lattice) -> list[analysis.Convergence]:
    deep, series = run.task.deep, []
    angles, levels = _angles(deep.angles).tolist(), list(deep.min_coefficient)
    with run.timed("deep"):
        for angle in angles:
            circuit = ansatz.kicked_ising(lattice, deep.steps, theta=angle).with_noise(**run.config.noise)
            series.append(found := series_of(partial(_deep_value, run, circuit), "threshold", levels, 0))
            spread = (
                "exact"
                if found.is_exact
                else "unsettled"
                if found.change is None
                else f"last change {found.change:.4f}"
            )
            run.say(f"θ = {angle:.4f}: {found.values[-1]:.4f} ({spread})")
    rows = [
        (a, *pair, s.is_exact)
        for a, s in zip(angles, series, strict=True)
        for pair in zip(s.levels, s.values, strict=True)
    ]
    run.table("deep.csv", ["theta", "min_coefficient", "value", "exact"], rows)
    with run.figure("deep.png", 1, 2) as (left, right):
        for index, level in enumerate(levels):
            left.plot(
                angles, [found.values[min(index, len(found.values) - 1)] for found in series], ".-", label=f"{level:g}"
            )
        if (deep.steps, deep.word) == (20, "Z62") and not any(
            run.config.noise[key] for key in ("one_qubit", "two_qubit")
        ):
            left.plot(_angles(len(_PUBLISHED)).numpy(), _PUBLISHED, "k--", label="published")
            run.say("for θ from about 0.5 to 0.9 no threshold that one machine can afford reaches the published curve")
        left.set(xlabel="θ", ylabel=f"<{deep.word}>", title=f"{deep.steps} steps")
        left.legend(title="threshold", fontsize="small")
        for angle, found in list(zip(angles, series, strict=True))[2:-3:2]:
            right.semilogx(found.levels, found.values, ".-", label=f"θ = {angle:.2f}")
        right.set(xlabel="threshold", ylabel=f"<{deep.word}>", title="convergence", xticks=levels[::2])
        right.invert_xaxis()
        if right.lines:
            right.legend(fontsize="x-small", loc="upper left", bbox_to_anchor=(1, 1))
    return series


def main(run: Run) -> float | None:
    lattice = lattices.heavy_hex()
    _curves(run, lattice)
    series = _deep(run, lattice) if run.task.deep.steps else []
    return run.finish(None, deep_values=[s.values[-1] for s in series], deep_changes=[s.change for s in series])
