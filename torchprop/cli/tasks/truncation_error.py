"""Measured errors of values and gradients at random angles, against each cutoff, beside the estimate."""

from __future__ import annotations

import math
from contextlib import suppress

import torch
from torch import Tensor

from torchprop import _checks, analysis
from torchprop.cli.problem import build
from torchprop.cli.run import Run
from torchprop.methods.graph.module import Surrogate
from torchprop.methods.graph.propagate import propagate

_HEADER = ["cutoff", "level", "value_error", "gradient_error", "estimated_value_error", "standard_error"]


def main(run: Run) -> float | None:
    problem = build(run)
    shape = _checks.integer(run.task.samples, "task.samples", 1), len(problem.circuit.parameter_names)
    theta = run.placed(2 * math.pi * torch.rand(shape, dtype=torch.float64)).requires_grad_()

    def sweep(surrogate: Surrogate) -> tuple[Tensor, Tensor]:
        values = surrogate(theta=theta)
        return values.detach()[:, None], torch.autograd.grad(values.sum(), theta)[0]

    exact, rows = sweep(propagate(problem.circuit, problem.hamiltonian, **run.engine_options())), []
    with run.figure("errors.png", 1, 2, sharey=True) as panels:
        for axes, cutoff in zip(panels, ("max_weight", "max_frequency"), strict=True):
            part = []
            for level in run.task[cutoff]:
                cut = propagate(problem.circuit, problem.hamiltonian, **{cutoff: level}, **run.engine_options())
                measured = [
                    (a - b).square().sum(1).mean().sqrt().item() for a, b in zip(sweep(cut), exact, strict=True)
                ]
                estimate = analysis.ErrorEstimate(math.nan, math.nan, False)
                with suppress(ValueError):  # refused for this circuit; the measured errors stand alone
                    estimate = analysis.truncation_error(cut, seed=run.seed)
                part.append((cutoff, level, *measured, estimate.rms, estimate.standard_error))
                errors = "value {:.3g}, gradient {:.3g}".format(*measured)
                run.say(f"{cutoff}={level}: {errors}; estimated for the value {estimate.rms:.3g}")
            _, levels, values, gradients, estimates, spreads = zip(*part, strict=True)
            axes.semilogy(levels, gradients, "s-", label="gradient (norm)")
            axes.semilogy(levels, values, "o-", label="value")
            axes.errorbar(levels, estimates, spreads, fmt="k+", label="value, estimated from paths", zorder=3)
            axes.set(xlabel=cutoff, ylabel="rms error at random angles")
            axes.legend()
            rows += part
    run.table("errors.csv", _HEADER, rows)
    return run.finish(None, samples=len(theta))
