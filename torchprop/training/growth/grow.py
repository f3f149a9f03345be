"""`grow`: check the arguments, and see one search through to its verdict."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from tqdm.auto import tqdm

from torchprop import _checks
from torchprop._devices import host_doubles
from torchprop._files import PathLike
from torchprop._memory import memory_limit
from torchprop.ansatz import local_entangler
from torchprop.circuit.circuit import Circuit
from torchprop.circuit.noise import CHANNELS
from torchprop.circuit.records import to_record
from torchprop.hamiltonians import annni
from torchprop.lattices import LatticeLike, _as_lattice
from torchprop.methods.graph.propagate import propagate
from torchprop.methods.problem import checked_single
from torchprop.pauli.sums import PauliSum
from torchprop.training.growth import verdict
from torchprop.training.growth.layers import Layers
from torchprop.training.growth.problem import Problem
from torchprop.training.growth.race import next_round, race
from torchprop.training.growth.result import Grown
from torchprop.training.growth.rotations import Rotations
from torchprop.training.growth.saving import Saved
from torchprop.training.growth.search import Limits, Progress, Search
from torchprop.training.growth.starts import starts_for
from torchprop.training.growth.sweeps import Sweeps, chain_order

_SEARCHES = {kind.name: kind for kind in (Rotations, Layers, Sweeps)}
_SMALLER_STAGES = 0.04  # the share of the time that the checks of the smaller circuits get


@torch.inference_mode(False)
@torch.enable_grad()
def grow(
    hamiltonian: PauliSum,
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
    passed its check. How far it gets in a given time depends on the machine.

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
        checkpoint: A file from which the same call resumes, also with a larger `max_seconds`.
        callback: Called with the two-qubit gates and the provisional energy of each better circuit.
        progress: Whether to show a bar; by default it does on a terminal.

    >>> import torchprop as tp
    >>> result = tp.training.grow(tp.hamiltonians.xxz(4))
    >>> round(result.energy, 3), result.uncertainty
    (-6.464, 0.0)
    """
    if not isinstance(hamiltonian, PauliSum):
        raise TypeError(f"the Hamiltonian must be a PauliSum, got {type(hamiltonian).__name__}")
    seconds, seed = _checks.real(max_seconds, "max_seconds", 0), _checks.integer(seed, "seed")
    gates = math.inf if max_two_qubit_gates is None else _checks.integer(max_two_qubit_gates, "max_two_qubit_gates")
    lattice = None if edges is None else _as_lattice(edges)
    _checks.choice(method, "method", ("auto", "state", "numeric"))
    limits = Limits(None if lattice is None else lattice.edges, gates, memory_limit(max_memory), method, seed)
    size = max(hamiltonian.num_qubits, lattice.num_qubits if lattice else 1, num_qubits or 1)
    if circuit is not None:
        hamiltonian = checked_single(circuit, hamiltonian)
        size = max(circuit.num_qubits, lattice.num_qubits if lattice else 1, num_qubits or 1)
    if num_qubits is not None:
        _checks.integer(num_qubits, "num_qubits", size)
    own = _own_start(hamiltonian, circuit, theta, size, limits)

    def search_from(kind: type[Search], start: Circuit, state: Progress | None = None) -> Search:
        return kind(hamiltonian, Problem(hamiltonian, start, kind is Layers), limits, state)

    settings = [
        list(hamiltonian),
        size,
        limits.edges,
        max_two_qubit_gates,
        method,
        seed,
        own and [to_record(own[0]), own[1].tolist()],
    ]
    store = None if checkpoint is None else Saved(checkpoint, settings)
    saved = store.read() if store else None
    _load_kernels(-(-size // 64))
    began = time.monotonic() - (saved[-1] if saved else 0.0)
    if saved:
        name, start, state, history, _ = saved
        search = search_from(_SEARCHES[_checks.choice(name, "the checkpoint's search", _SEARCHES)], start, state)
        search.history = history
    else:
        starts, product = ([own], None) if own else starts_for(hamiltonian, size, limits.edges, gates, seed)
        entrants = [(search_from(Rotations if lattice is None else Layers, start), angles) for start, angles in starts]
        if product and method == "auto" and chain_order(hamiltonian, size, limits.edges):
            entrants.append((search_from(Sweeps, product[0]), product[1]))
        search = race(entrants, seconds)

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


def _own_start(
    hamiltonian: PauliSum, circuit: Circuit | None, theta: Any, size: int, limits: Limits
) -> tuple[Circuit, np.ndarray] | None:
    if circuit is None:
        if theta is not None:
            raise ValueError("theta goes with circuit")
        return None
    if circuit.num_qubits != size:
        raise ValueError(f"the circuit has {circuit.num_qubits} qubits, not {size}")
    if circuit.input_names or any(operation.name in CHANNELS for operation in circuit._operations):
        raise ValueError("the circuit to go on from must have no inputs and no noise")
    angles = host_doubles(() if theta is None else theta).numpy().copy()
    if angles.shape != (len(circuit.parameter_names),) or not np.isfinite(angles).all():
        raise ValueError(
            f"theta must be {len(circuit.parameter_names)} finite numbers, one for each parameter of the circuit"
        )
    problem = Problem(hamiltonian, circuit, False)
    if problem.start_gates > limits.two_qubit_gates:
        raise ValueError(
            f"the circuit already has {problem.start_gates} two-qubit gates, more than max_two_qubit_gates"
        )
    allowed = set(map(frozenset, limits.edges or ()))
    for operation in problem.start._operations if limits.edges is not None else ():
        if len(operation.qubits) > 1 and frozenset(operation.qubits) not in allowed:
            raise ValueError(f"the circuit has a gate on the qubits {operation.qubits}, which are not an edge")
    return circuit, angles


@functools.cache
def _load_kernels(limbs: int) -> None:
    """A tiny problem with words as long, so that compiling does not eat the time or mislead its forecasts."""
    hamiltonian = PauliSum([(1, "Z0"), (1, "Z1"), (0.5, "X0 X1")])
    for method in ("numeric", "state"):
        search = Rotations(
            hamiltonian, Problem(hamiltonian, Circuit(64 * limbs), False), Limits(None, math.inf, 10**8, method)
        )
        search.begin(np.zeros(0))
        search.round(math.inf)
    starts_for(hamiltonian, 2, None, math.inf, 0)
    propagate(local_entangler(12, 4), annni(12))().backward()
