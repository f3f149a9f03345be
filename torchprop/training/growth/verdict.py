"""The last word on a search's drafts: exact energies where those are affordable, and else tighter thresholds."""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch

from torchprop._memory import MemoryLimitError
from torchprop.methods.costs import Survey
from torchprop.methods.graph.propagate import propagate
from torchprop.methods.numeric.estimates import STEP, tail_of
from torchprop.pauli.sums import PauliSum
from torchprop.training.growth.result import Grown
from torchprop.training.growth.search import Judged, Search

TIGHTER_COST = 3.7  # how many times longer a propagation takes at the next threshold
_VALUE_SHARE = 0.4  # of the time of a value with its gradient, that a value takes
_SHALLOW = 40  # rotations for each qubit, up to which a graph is worth an estimate
_NODES_A_SECOND = 5e5


def seconds_for(search: Search, judged: Judged) -> float:
    """About the time that the least acceptable check takes."""
    return (
        0.0
        if not judged.threshold
        else min(TIGHTER_COST * judged.seconds, _VALUE_SHARE * search.exact_seconds(judged.draft))
    )


def checked(search: Search, hamiltonian: PauliSum, judged: Judged, deadline: float) -> Judged:
    """With the best check that ends before `deadline`."""
    draft, truncated = judged.draft, search.truncated
    if not judged.threshold:
        return judged
    if search.exact and time.monotonic() + _VALUE_SHARE * search.exact_seconds(draft) < deadline:
        return Judged(draft, [search.exact.energy(draft)], 0.0)
    if search.limits.method == "auto" and len(draft.axes) <= _SHALLOW * search.problem.num_qubits:
        nodes = (deadline - time.monotonic() - seconds_for(search, judged)) / 3 * _NODES_A_SECOND
        if search.is_native and (energy := _from_a_graph(search, hamiltonian, judged, nodes)) is not None:
            return Judged(draft, [energy], 0.0)
    truncated.deadline = deadline
    with suppress(TimeoutError, MemoryLimitError):
        # A value costs less than the judge's survey, so the first level is always tried.
        while len(judged.series) < 3 or time.monotonic() + TIGHTER_COST * judged.seconds < deadline:
            began, threshold = time.monotonic(), judged.threshold / STEP
            series = [*judged.series, truncated.propagated(draft, threshold, True).value()]
            judged = Judged(draft, series, threshold, time.monotonic() - began)
            if len(series) > 3 and uncertainty_of(judged) < 1e-6 * abs(judged.energy) or len(series) > 8:
                break
    return judged


def _from_a_graph(search: Search, hamiltonian: PauliSum, judged: Judged, nodes: float) -> float | None:
    circuit, theta = judged.draft.finished(search.problem.start, search.problem.start_first)
    if nodes > 1e6 and Survey(circuit, hamiltonian, search.limits.memory).scheduled_nodes < nodes:
        with suppress(MemoryLimitError), torch.no_grad():
            graph = propagate(circuit, hamiltonian, max_memory=min(search.limits.memory, 200 * nodes), progress=False)
            return graph(theta=torch.from_numpy(theta)).item() - search.problem.constant
    return None


def uncertainty_of(judged: Judged) -> float:
    """A series of only two values says less, and gets a wider margin."""
    if not judged.threshold:
        return 0.0
    tail = float(tail_of(np.array(judged.series))) if len(judged.series) > 1 else abs(judged.energy)
    return (2 if len(judged.series) > 2 else 4) * tail + 30 * judged.threshold


def front(history: list[Judged]) -> list[Judged]:
    """Those that no draft with as few two-qubit gates beats. A later one has had a stricter judge."""
    latest = {judged.draft.two_qubit_gates: judged for judged in history}
    kept: list[Judged] = []
    for _, judged in sorted(latest.items()):
        if not kept or judged.energy < kept[-1].energy:
            kept.append(judged)
    return kept


def verdict(search: Search, hamiltonian: PauliSum, deadline: float, seconds: float) -> Grown:
    """The best draft is checked until `deadline`, and the others get about `seconds` before that."""
    drafts, problem = front(search.history), search.problem
    for index, judged in enumerate(drafts[:-1]):
        allowed = seconds / len(drafts)
        if seconds_for(search, judged) < 2 * allowed:
            drafts[index] = checked(
                search, hamiltonian, judged, time.monotonic() + max(allowed, 1.5 * seconds_for(search, judged))
            )
    drafts[-1] = checked(search, hamiltonian, drafts[-1], deadline)
    stages: list[Grown] = []
    for judged in front(drafts):
        energy = judged.energy + problem.constant
        stages.append(Grown(energy, uncertainty_of(judged), judged.draft, (problem.start, problem.start_first)))
    best = min(range(len(stages)), key=lambda k: stages[k].energy + stages[k].uncertainty)
    return replace(stages[best], stages=stages[: best + 1])
