"""The figures of docs/evolution.md, each in a fresh process after its kernels are loaded.

python -m experiments.compression [name ...]
"""

from __future__ import annotations

import resource
import subprocess
import sys

import torchprop as tp
from experiments.measuring import timed
from torchprop.lattices import Lattice, chain, heavy_hex, square


def _ising(lattice: Lattice) -> tp.PauliSum:
    return -tp.hamiltonians.ising(lattice)


PROBLEMS = {
    "3x3-of-8": ("Ising 3 × 3, against eight Trotter steps", lambda: _ising(square(3, 3)), 8),
    **{f"{n}x{n}": (f"Ising {n} × {n}", lambda n=n: _ising(square(n, n)), None) for n in (3, 7, 10, 14)},
    **{f"chain-{n}": (f"Ising chain of {n:,}", lambda n=n: _ising(chain(n)), None) for n in (100, 1000)},
    "heavy-hex": ("Ising, heavy-hex lattice of 127", lambda: _ising(heavy_hex()), None),
    "heisenberg": ("Heisenberg chain of 100", lambda: tp.hamiltonians.xxz(100), None),
}


def measure(name: str) -> None:
    title, model, target_steps = PROBLEMS[name]
    hamiltonian = model()
    for qubits in (2, 100, 160, 200):  # the kernels are compiled for each length of a word
        tp.evolve(
            tp.ansatz.trotter(tp.hamiltonians.ising(qubits), 1, time=0.1), tp.PauliSum([(1, "Z0")]), threshold=0.1
        )
    tp.training.compress(tp.hamiltonians.ising(24), 0.1, 1, target_steps=2)
    seconds, result = timed(
        lambda: tp.training.compress(hamiltonian, 0.42, 2, target_steps=target_steps, max_memory="8GB")
    )
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    cells = [title, f"{result.loss:.3g} ± {result.uncertainty:.0e}", f"{result.start_loss:.3g}"]
    cells += [
        f"{result.start_loss / result.loss:.1f}×",
        str(result.trotter_steps),
        f"{seconds:.1f}",
        f"{gigabytes:.1f}",
    ]
    print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PROBLEMS):
        sys.exit(f"error: {min(unknown)!r} is none of {', '.join(PROBLEMS)}")
    if len(sys.argv) == 2:
        measure(sys.argv[1])
    for chosen in () if len(sys.argv) == 2 else sys.argv[1:] or PROBLEMS:
        subprocess.run([sys.executable, "-m", "experiments.compression", chosen], check=True)
