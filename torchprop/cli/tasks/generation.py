"""A Born machine, trained on the MMD loss."""

from __future__ import annotations

import math

import torch

from torchprop import lattices
from torchprop.circuit.circuit import Circuit
from torchprop.cli import reports
from torchprop.cli.problem import circuit_of, starting_points
from torchprop.cli.run import Run
from torchprop.learning import MMDLoss, bars_and_stripes, read_bitstrings, sample_bitstrings
from torchprop.training import train

_IMAGES_SHOWN = 24


def main(run: Run) -> float | None:
    task = run.task
    if task.path is None:
        data, lattice = bars_and_stripes(task.rows, task.columns), lattices.square(task.rows, task.columns)
    else:
        data = read_bitstrings(run.path(task.path), task.qubit_order)
        lattice = lattices.chain(data.shape[1])
    size = lattice.num_qubits
    if run.config.qubits not in (None, size):
        raise ValueError(f"qubits={run.config.qubits}, but the data have {size} bits; see task.rows and task.columns")
    circuit, kernel = circuit_of(run, lattice), {"num_words": task.words, "bandwidths": task.bandwidths}
    with run.timed("propagation"):
        noisy = circuit.with_noise(**run.config.noise)
        loss = MMDLoss(noisy, data, seed=run.seed, **kernel, **run.module_options()).to(run.dtype)
    run.say(f"{size} qubits, {len(loss.targets):,} words, {reports.describe(loss.surrogate)}")
    with run.timed("training"):
        result = train(
            loss, starting_points(run, circuit, None, run.restarts(4)), run.options(), **run.loop_options("mmd")
        )
    theta, final = result.best_theta, result.loss.min().item()
    reports.write_trained(run, circuit, theta)
    reports.write_history(run, result.history)

    # The baseline draws each bit alone, with its frequency in the data.
    independent, ones = Circuit(size), data.double().mean(0)
    for qubit, share in enumerate(ones.tolist()):
        independent.ry(2 * math.asin(math.sqrt(share)), qubit)
    baseline = MMDLoss(independent, data, seed=run.seed, **kernel)().item()
    report = {"loss": final, "baseline_loss": baseline, "qubits": size, "words": len(loss.targets)}
    run.say(f"MMD² {final:.3g}; with independent bits {baseline:.3g}")
    samples = None
    if task.samples:
        with run.timed("sampling"):
            samples = sample_bitstrings(circuit, theta, task.samples, seed=run.seed)
        patterns = data.unique(dim=0)
        known = set(map(tuple, patterns.tolist()))
        report["valid"] = sum(tuple(sample) in known for sample in samples.tolist()) / len(samples)
        report["baseline_valid"] = torch.where(patterns == 1, ones, 1 - ones).prod(1).sum().item()
        run.say(
            f"samples that are in the data: {report['valid']:.1%}; with independent bits {report['baseline_valid']:.1%}"
        )
        run.table("samples.csv", [f"qubit_{qubit}" for qubit in range(size)], samples.tolist())

    with run.figure("generation.png", 1, 1 if samples is None else 2, squeeze=False) as ((curves, *pictures),):
        curves.semilogy(result.history.cpu().clamp(min=1e-16).numpy(), color="tab:blue", linewidth=1)
        curves.axhline(baseline, color="black", linestyle=":", label="independent bits")
        curves.set(xlabel="step", ylabel="MMD²", title=f"{size} qubits, {len(loss.targets)} words")
        curves.legend()
        if samples is not None:
            image = samples[:_IMAGES_SHOWN].double()
            if task.path is None and len(image) == _IMAGES_SHOWN:
                framed = torch.nn.functional.pad(
                    image.view(4, 6, task.rows, task.columns), (1, 0, 1, 0), value=math.nan
                )
                image = framed.transpose(1, 2).flatten(2).flatten(0, 1)[1:, 1:]
            pictures[0].imshow(image.numpy(), cmap="Blues", vmin=-0.3, vmax=1)
            pictures[0].set(title="samples", xticks=[], yticks=[])
    return run.finish(final, **report, **reports.facts(loss.surrogate))
