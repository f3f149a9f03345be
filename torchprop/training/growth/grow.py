"""`grow`: check the arguments, race the starts, and share out the time."""

from __future__ import annotations

import functools
import math
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from torchprop import _checks
from torchprop._devices import host_doubles
from torchprop._files import PathLike
from torchprop._memory import MemoryLimitError, memory_limit
from torchprop.circuit.circuit import Circuit
from torchprop.circuit.noise import CHANNELS
from torchprop.circuit.records import to_record
from torchprop.lattices import LatticeLike, _as_lattice
from torchprop.methods.problem import checked_single
from torchprop.pauli.sums import PauliSum
from torchprop.training.growth import verdict
from torchprop.training.growth.problem import Problem
from torchprop.training.growth.result import Grown
from torchprop.training.growth.saving import Saved
from torchprop.training.growth.search import Limits, Progress, Search
from torchprop.training.growth.starts import starts_for

_RACE = 0.08  # the share of the time that all starts get together
_SMALLER_STAGES = 0.04  # and that the checks of the smaller circuits get
_GROWTH_COST = 2.0  # how many times longer a round takes than the one before it, if it adds rotations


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
    limits = Limits(None if lattice is None else lattice.edges, gates, memory_limit(max_memory), method)
    size = max(hamiltonian.num_qubits, lattice.num_qubits if lattice else 1, num_qubits or 1)
    if circuit is not None:
        hamiltonian = checked_single(circuit, hamiltonian)
        size = max(circuit.num_qubits, lattice.num_qubits if lattice else 1, num_qubits or 1)
    if num_qubits is not None:
        _checks.integer(num_qubits, "num_qubits", size)
    own = _own_start(hamiltonian, circuit, theta, size, limits)

    def search_from(start: Circuit, state: Progress | None = None) -> Search:
        problem = Problem(hamiltonian, start, lattice is not None)
        search = Search(problem, limits, seed, state or Progress(1e-3 * problem.scale))
        if method == "state" and search.exact is None:
            raise MemoryLimitError(f"a state vector of 2^{problem.rank} amplitudes does not fit in max_memory")
        return search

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
    _load_kernels(size)
    began = time.monotonic() - (saved[3] if saved else 0.0)
    if saved:
        search = search_from(saved[0], saved[1])
        search.history = saved[2]
    else:
        starts = [own] if own else starts_for(hamiltonian, size, limits.edges, gates, seed)
        search = _race([(search_from(start), angles) for start, angles in starts], _RACE * seconds)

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
            if search.is_over or not _next_round(search, began + (1 - _SMALLER_STAGES) * seconds):
                break
        bar.set_description("checking")
        # Where growth ended early, a check that takes longer than all of it would gain little.
        spent = min(time.monotonic() - began + 1, seconds)
        deadline = max(
            min(began + seconds, time.monotonic() + spent),
            time.monotonic() + 1.5 * verdict.seconds_for(search, search.best) + 0.5,
        )
        return verdict.verdict(search, hamiltonian, deadline + _SMALLER_STAGES * spent, _SMALLER_STAGES * spent)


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
def _load_kernels(size: int) -> None:
    """A tiny problem of the same width, so that compiling does not eat the time or mislead its forecasts."""
    hamiltonian = PauliSum([(1, "Z0"), (1, "Z1"), (0.5, "X0 X1")])
    for method in ("numeric", "state"):
        search = Search(
            Problem(hamiltonian, Circuit(max(size, 2)), False), Limits(None, math.inf, 10**8, method), 0, Progress(1e-3)
        )
        search.begin(np.zeros(0))
        search.round()
    starts_for(PauliSum([(1, "Z0 Z1")]), 2, None, math.inf, 0)


def _race(entrants: list[tuple[Search, np.ndarray]], seconds: float) -> Search:
    """Each grows for the same time. Of those that end level, the one with the fewest gates wins."""
    for search, angles in entrants:
        search.begin(angles)
        end = time.monotonic() + seconds / len(entrants)
        while len(entrants) > 1 and not search.is_over and _next_round(search, end, with_check=False):
            pass
    lowest = min(search.best.energy for search, _ in entrants)
    level = [search for search, _ in entrants if search.best.energy <= lowest + 1e-5 * abs(lowest)]
    return min(level, key=lambda search: search.problem.start_gates + search.best.draft.two_qubit_gates)


def _next_round(search: Search, end: float, with_check: bool = True) -> bool:
    """Run a round if it and its check fit before `end`. Time that is too short to grow goes to the angles."""
    last = search.progress.seconds + with_check * verdict.seconds_for(search, search.best)
    growth = 1.3 if search.is_native else _GROWTH_COST
    left = end - time.monotonic()
    if left <= 1.1 * last:
        return False
    search.truncated.deadline = end - with_check * verdict.seconds_for(search, search.best)
    try:
        with suppress(TimeoutError):
            search.round(may_grow=left > growth * last)
            return True
    except MemoryLimitError:
        warnings.warn("growth stopped at max_memory", stacklevel=3)
    return False
