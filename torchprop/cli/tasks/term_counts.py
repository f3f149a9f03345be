"""The number of terms against the number of qubits, and against each cutoff."""

from __future__ import annotations

from torchprop import _text
from torchprop.cli.problem import build
from torchprop.cli.run import Run
from torchprop.methods.graph.propagate import propagate


def main(run: Run) -> float | None:
    rows, qubits = [], run.config.qubits
    for key in ("qubits", "max_weight", "max_frequency"):
        for value in run.task[key]:
            run.config.qubits = value if key == "qubits" else qubits
            problem, cutoff = build(run), {} if key == "qubits" else {key: value}
            surrogate = propagate(problem.circuit, problem.hamiltonian, **run.cutoffs | cutoff, **run.engine_options())
            rows.append(
                (key, value, surrogate.num_terms, surrogate.num_terms / len(problem.hamiltonian), surrogate.num_nodes)
            )
            run.say(f"{key}={value}: {_text.count(surrogate.num_terms)} terms in {surrogate.num_nodes:,} nodes")
    run.config.qubits = qubits
    run.table("term_counts.csv", ["varied", "value", "terms", "terms_per_word", "nodes"], rows)
    with run.figure("term_counts.png", 1, 3, sharey=True) as panels:
        for axes, key in zip(panels, ("qubits", "max_weight", "max_frequency"), strict=True):
            part = [row for row in rows if row[0] == key]
            for column, label in ((2, "terms"), (4, "nodes")):
                axes.semilogy([row[1] for row in part], [float(row[column]) for row in part], "o-", label=label)
            axes.set(xlabel=key, ylabel="count")
            axes.legend()
    return run.finish(None, terms={f"{row[0]}={row[1]}": row[2] for row in rows})
