"""Tables and plots of a benchmark run. Values are compared before times are."""

from __future__ import annotations

import csv
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from experiments.workloads import EXPECTED

Row = dict[str, Any]

# The paper's ansatz on 32 qubits, at each depth.
GROWTH = {depth: {3: "paper", 6: "deep"}.get(depth, f"paper-32x{depth}") for depth in (1, 3, 6, 8, 10)}
GROWING = ("torchprop", "torchprop scan", "TensorCircuit-NG", "pauli-propagator", "monoprop", "TenCirPauli", "quimb")
PAULI_PEERS = ("pauli-propagator", "monoprop", "TenCirPauli")
COLUMNS = (
    "workload contender agrees value gradient_norm nodes propagation step sample rows total memory batch_memory stopped"
)


def _compare(rows: list[Row]) -> None:
    ours = {
        row["workload"]: (row["value"], row["gradient_norm"])
        for row in reversed(rows)
        if row["contender"] in ("torchprop", "torchprop scan") and "value" in row
    }
    for row in rows:
        if "value" in row:
            row["total"] = row["propagation"] + 1000 * row["step"]
            if expected := (ours | EXPECTED).get(row["workload"]):
                row["agrees"] = max(abs(row["value"] - expected[0]), abs(row["gradient_norm"] - expected[1])) < 1e-8


def seconds_text(value: float | None) -> str:
    if value is None:
        return ""
    scale, unit = (1, "s") if value >= 0.1 else (1e3, "ms") if value >= 1e-4 else (1e6, "µs")
    return f"{float(f'{value * scale:.3g}'):g} {unit}"


def _table(rows: list[Row], workloads: list[str]) -> list[str]:
    lines = [
        "| Workload | Library | Propagation | Value and gradient | Per sample | With 1,000 steps | MB (batch) |",
        "| --- | --- | ---: | ---: | ---: | ---: | ---: |",
    ]
    for row in (row for row in rows if row["workload"] in workloads):
        cells = [row.get("stopped", ""), "", "", "", ""]
        if "value" in row:
            memory = f"{row['memory']:.0f}" + (f" ({row['batch_memory']:.0f})" if "batch_memory" in row else "")
            cells = [*(seconds_text(row.get(key)) for key in ("propagation", "step", "sample", "total")), memory]
        note = f" (other value: {row['value']:.6f})" if row.get("agrees") is False else ""
        lines.append(f"| `{row['workload']}` | {row['contender']}{note} | {' | '.join(cells)} |")
    return lines


def _ratios(rows: list[Row], workloads: list[str]) -> list[str]:
    """Against the best peer in each column. Peers with another value count only if none agrees."""
    lines = [
        "| Workload | Propagation | Value and gradient | Per sample | Memory | Peers |",
        "| --- |" + " ---: |" * 4 + " --- |",
    ]
    for workload in workloads:
        done = {row["contender"]: row for row in rows if row["workload"] == workload and "sample" in row}
        peers = [done[name] for name in PAULI_PEERS if name in done]
        peers = [peer for peer in peers if peer.get("agrees")] or peers
        if peers and done.get("torchprop", {}).get("agrees"):
            ratios = [
                min(peer[key] for peer in peers) / max(done["torchprop"][key], 1e-9)
                for key in ("propagation", "step", "sample", "memory")
            ]
            names = ", ".join(peer["contender"] + ("" if peer.get("agrees") else " (other value)") for peer in peers)
            lines.append(f"| `{workload}` | {' | '.join(f'{ratio:,.1f}×' for ratio in ratios)} | {names} |")
    return lines


def _plot(rows: list[Row], path: Path) -> None:
    figure = Figure(figsize=(9, 4), layout="constrained")
    labels = {"step": "a value with its gradient (s)", "total": "preparation and 1,000 of those (s)"}
    for axes, (key, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        for contender in GROWING:
            times = {row["workload"]: row[key] for row in rows if row["contender"] == contender and row.get("agrees")}
            depths = [depth for depth, workload in GROWTH.items() if workload in times]
            axes.plot(depths, [times[GROWTH[depth]] for depth in depths], "o-", label=contender)
        axes.set(xlabel="depth of the paper's ansatz on 32 qubits", ylabel=label, yscale="log")
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=100)


def write(rows: list[Row], workloads: list[str], folder: Path) -> None:
    _compare(rows)
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "benchmark.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, COLUMNS.split())
        writer.writeheader()
        writer.writerows(rows)
    text = "\n".join([*_ratios(rows, workloads), "", *_table(rows, [*workloads, *GROWTH.values()]), ""])
    (folder / "benchmark.md").write_text(text, encoding="utf-8")
    if any(row["workload"] not in workloads for row in rows):
        _plot(rows, folder / "growth.png")
    print(f"\n{text}\nwritten to {folder}")
    if wrong := [
        row["workload"] for row in rows if row["contender"].startswith("torchprop") and row.get("agrees") is False
    ]:
        raise SystemExit(f"error: torchprop's value is wrong on {wrong}")
