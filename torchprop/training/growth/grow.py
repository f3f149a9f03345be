"""`grow`: check the arguments, and see one search through to its verdict."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any

import torch
from tqdm.auto import tqdm

from torchprop import _checks
from torchprop._files import PathLike
from torchprop._memory import memory_limit
from torchprop.circuit.circuit import Circuit
from torchprop.fermions.hamiltonian import FermionHamiltonian
from torchprop.lattices import LatticeLike, _as_lattice
from torchprop.pauli.sums import PauliSum
from torchprop.training.growth import verdict
from torchprop.training.growth.fermions.plan import FermionPlan
from torchprop.training.growth.plan import Plan
from torchprop.training.growth.race import next_round, race
from torchprop.training.growth.result import Grown
from torchprop.training.growth.saving import Saved
from torchprop.training.growth.search import Limits
from torchprop.training.growth.spins import SpinPlan

_SMALLER_STAGES = 0.04  # the share of the time that the checks of the smaller circuits get


@torch.inference_mode(False)
@torch.enable_grad()
def grow(
    hamiltonian: PauliSum | FermionHamiltonian,
    *,
    edges: LatticeLike | None = None,
    num_qubits: int | None = None,
    circuit: Circuit | None = None,
    theta: Any = None,
    max_seconds: float = 200,
    max_two_qubit_gates: int | None = None,
    method: str = "auto",
    max_memory: float | str | None = None,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    callback: Callable[[int, float], None] | None = None,
    progress: bool | None = None,
) -> Grown:
    """Build and train a circuit that prepares a state near the ground state of `hamiltonian`.

    It stops at a limit, or when nothing more is gained, and returns the best circuit that has
    passed its check. How far it gets in a given time depends on the machine. For a
    `FermionHamiltonian` the gates are excitations, which keep the number of electrons of each spin.

    Args:
        edges: A lattice or a list of pairs: the only ones on which two-qubit gates may act.
            By default a rotation may join any qubits.
        num_qubits: By default as many as the Hamiltonian, the edges or the circuit have.
        circuit: Go on from this circuit, at the parameters `theta`. They are trained too.
        max_seconds: For growing and checking, over all runs from one checkpoint. Compiling the
            kernels, on first use, is not counted.
        max_two_qubit_gates: The most that the exported circuit may have.
        method: "auto" uses an exact method wherever one is affordable; "state" always does,
            and "numeric" never.
        max_memory: Bytes, or a size such as "8GB". By default half of what the process may use.
        seed: Of the starts. Time decides how far it gets, so two runs still differ a little.
        checkpoint: A file from which the same call resumes, also with a larger `max_seconds`.
        callback: Called with the two-qubit gates and the provisional energy of each better circuit.
        progress: Whether to show a bar; by default it does on a terminal.

    >>> import torchprop as tp
    >>> result = tp.training.grow(tp.hamiltonians.xxz(4))
    >>> round(result.energy, 3), result.uncertainty
    (-6.464, 0.0)
    """
    if not isinstance(hamiltonian, PauliSum | FermionHamiltonian):
        raise TypeError(f"the Hamiltonian must be a PauliSum or a FermionHamiltonian, got {type(hamiltonian).__name__}")
    seconds, seed = _checks.real(max_seconds, "max_seconds", 0), _checks.integer(seed, "seed")
    gates = math.inf if max_two_qubit_gates is None else _checks.integer(max_two_qubit_gates, "max_two_qubit_gates")
    lattice = None if edges is None else _as_lattice(edges)
    _checks.choice(method, "method", ("auto", "state", "numeric"))
    limits = Limits(None if lattice is None else lattice.edges, gates, memory_limit(max_memory), method, seed, seconds)
    plan: Plan
    if isinstance(hamiltonian, FermionHamiltonian):
        if edges is not None or circuit is not None or theta is not None:
            raise ValueError(
                "growth for fermions takes no edges and no circuit of your own. Growth for hamiltonian.to_qubits() "
                "does, but it does not keep the number of electrons"
            )
        if num_qubits not in (None, hamiltonian.num_qubits):
            raise ValueError(f"the Hamiltonian has {hamiltonian.num_qubits} qubits, not {num_qubits}")
        plan = FermionPlan(hamiltonian, limits)
    else:
        plan = SpinPlan(hamiltonian, limits, lattice.num_qubits if lattice else 1, num_qubits, circuit, theta)

    settings = [*plan.settings, limits.edges, max_two_qubit_gates, method, seed]
    store = None if checkpoint is None else Saved(checkpoint, settings)
    saved = store.read(plan.revive) if store else None
    plan.load_kernels()
    began = time.monotonic() - (saved[1] if saved else 0.0)
    search = saved[0] if saved else race(plan.entrants(), seconds)

    hidden, shown = None if progress is None else not progress, None
    with tqdm(total=round(seconds), desc="growing", unit="s", leave=False, disable=hidden) as bar:
        while True:
            if store:
                store.write(search, [*verdict.front(search.history[:-1]), search.best], time.monotonic() - began)
            if search.best is not shown:
                shown = search.best
                state = search.problem.start_gates + shown.draft.two_qubit_gates, shown.energy + search.problem.constant
                bar.set_postfix(cx=state[0], energy=f"{state[1]:.6g}", refresh=False)
                if callback:
                    callback(*state)
            bar.update(min(round(time.monotonic() - began), bar.total or 0) - bar.n)
            if search.is_over or not next_round(search, began + (1 - _SMALLER_STAGES) * seconds):
                break
        bar.set_description("checking")
        # Where growth ended early, a check that takes longer than all of it would gain little.
        spent = min(time.monotonic() - began + 1, seconds)
        deadline = max(
            min(began + seconds, time.monotonic() + spent),
            time.monotonic() + 1.5 * search.check_seconds(search.best) + 0.5,
        )
        return verdict.verdict(search, deadline + _SMALLER_STAGES * spent, _SMALLER_STAGES * spent)
