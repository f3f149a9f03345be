"""Run every experiment of the manual, and copy its plots to docs/figures.

python -m experiments.figures [name ...]

The data stay in outputs/experiments/NAME. A run that is stopped resumes there.
"""

from __future__ import annotations

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
GRID = "task=phase_diagram task.kappa=[0,0.2,0.4,0.6,0.8,1] task.h=[0.1,0.4,0.7,1,1.5,2]"
SQUARE = "hamiltonian=ising hamiltonian.h=3 lattice=square qubits=64"
REAL_LAYERS = "ansatz=hardware_efficient ansatz.rotations=[ry] ansatz.entangler=ryz"
H4 = "hamiltonian=molecule \"hamiltonian.atoms='H 0 0 0; H 0 0 1.5; H 0 0 3; H 0 0 4.5'\""
TUTORIALS = "tutorial-spins", "tutorial-molecule", "tutorial-network"  # each draws its own picture
BUDGET = "truncation=budget truncation.tolerance=0.0002 optimizer.steps=300 optimizer.lr=0.02"

# The overrides of each experiment, and the plots that the manual shows, with their names there.
EXPERIMENTS: dict[str, tuple[str, dict[str, str]]] = {
    "grown": ("task=grow hamiltonian=xxz qubits=50 task.max_seconds=60", {"growth": "grown"}),
    "device": (f"task=grow {H4} hardware=ibm task.max_seconds=40", {"device": "device"}),
    "vqe": ("", {"training": "vqe"}),
    "histograms": ("task=histograms", {"histograms": "histograms"}),
    "term_counts": ("task=term_counts", {"term_counts": "term-counts"}),
    "cutoff_curves": ("task=cutoff_curves", {"curves": "cutoff-curves"}),
    "truncated_energy": ("task=truncated_energy", {"curves": "truncated-energy"}),
    "truncation_error": ("task=truncation_error", {"errors": "truncation-error"}),
    "phase_diagram": ("task=phase_diagram", {"phase_diagram": "phase-diagram"}),
    "phase_diagram_staircase": ("task=phase_diagram ansatz=staircase", {"phase_diagram": "phase-diagram-staircase"}),
    "grid": (GRID, {}),
    "grid_staircase": (f"{GRID} ansatz=staircase", {}),
    "generation": ("task=generation", {"generation": "generation"}),
    "generation_36": ("task=generation task.rows=6 task.columns=6 ansatz.depth=2 restarts=1", {}),
    "autoencoder": ("task=autoencoder", {"autoencoder": "autoencoder"}),
    "classification": ("task=classification", {"classification": "classification"}),
    "qaoa": ("task=qaoa", {"qaoa": "qaoa"}),
    "kicked_ising": ("task=kicked_ising", {"curves": "kicked-ising", "deep": "kicked-ising-deep"}),
    "square_ising": (f"{SQUARE} {REAL_LAYERS} {BUDGET}", {}),
    "wide_chain": ("qubits=1024 restarts=1", {}),
}


def main(names: list[str]) -> None:
    if unknown := set(names) - set(known := [*TUTORIALS, *EXPERIMENTS]):
        sys.exit(f"error: {min(unknown)!r} is none of {', '.join(known)}")
    for name in names or known:
        if name in TUTORIALS:
            blocks = re.findall(
                r"```python\n(.*?)```", (ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8"), re.S
            )
            subprocess.run([sys.executable, "-c", "".join(blocks)], cwd=ROOT / "docs" / "figures", check=True)
            continue
        (overrides, plots), folder = EXPERIMENTS[name], Path("outputs", "experiments", name)
        print(f"\n{name}: torchprop {overrides}", flush=True)
        subprocess.run(
            [sys.executable, "-m", "torchprop", *shlex.split(overrides), f"hydra.run.dir={folder}"],
            cwd=ROOT,
            check=True,
        )
        for plot, published in plots.items():
            shutil.copyfile(ROOT / folder / f"{plot}.png", ROOT / "docs" / "figures" / f"{published}.png")


if __name__ == "__main__":
    main(sys.argv[1:])
