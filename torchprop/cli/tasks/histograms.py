"""Weights and frequencies of the terms of one word, surviving against trimmed."""

from __future__ import annotations

from torchprop import _text
from torchprop.analysis import term_histograms
from torchprop.cli.problem import build
from torchprop.cli.run import Run
from torchprop.pauli.sums import PauliSum


def main(run: Run) -> float | None:
    rows, surviving = [], {}
    with run.figure("histograms.png", len(run.task.depths), 2, sharex="col", squeeze=False) as grid:
        for depth, panels in zip(run.task.depths, grid, strict=True):
            run.config.ansatz.depth = depth
            circuit = build(run, 16).circuit
            word = run.task.word or f"Z{circuit.num_qubits - 1}"
            counts = term_histograms(circuit, PauliSum([(1, word)]))
            surviving[depth] = counts.surviving_by_weight.total()
            alive, dead = _text.count(surviving[depth]), _text.count(counts.trimmed_by_weight.total())
            run.say(f"depth {depth}: {alive} terms survive, {dead} are trimmed")
            for axes, kind, colour in zip(panels, ("weight", "frequency"), ("tab:blue", "tab:green"), strict=True):
                kept, trimmed = getattr(counts, f"surviving_by_{kind}"), getattr(counts, f"trimmed_by_{kind}")
                values = sorted(kept + trimmed)
                rows += [(depth, kind, value, kept[value], trimmed[value]) for value in values]
                for shift, name, bars, shade in (
                    (-0.2, "surviving", kept, colour),
                    (0.2, "trimmed", trimmed, "silver"),
                ):
                    axes.bar(
                        [v + shift for v in values],
                        [float(bars[v]) for v in values],
                        0.4,
                        color=shade,
                        label=name,
                        log=True,
                    )
                axes.set(xlabel=kind, ylabel="terms", title=f"{word}, depth {depth}", ylim=(0.5, None))
                axes.locator_params("x", integer=True)
                axes.legend()
    run.table("histograms.csv", ["depth", "kind", "value", "surviving", "trimmed"], rows)
    return run.finish(None, surviving=surviving)
