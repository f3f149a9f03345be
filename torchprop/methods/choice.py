"""`expectation`: one way in to all methods, and the choice among them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from typing import Any

import torch

from torchprop import _checks
from torchprop._devices import checked_device, placed
from torchprop._files import PathLike
from torchprop._memory import MemoryLimitError, memory_limit
from torchprop.circuit.circuit import Circuit
from torchprop.methods import costs
from torchprop.methods.backend import resolved
from torchprop.methods.base import EVALUATORS, Expectation
from torchprop.methods.costs import Survey
from torchprop.methods.graph.engine import FRONTIERS, hurried
from torchprop.methods.graph.propagate import propagate
from torchprop.methods.numeric.module import NumericExpectation
from torchprop.methods.problem import checked_problem, default_theta, without_cycle_collection
from torchprop.methods.scan.module import SharedScanExpectation, scan_expectation
from torchprop.methods.state.module import state_expectation
from torchprop.pauli.sums import PauliSum

METHODS = ("auto", "graph", "state", "scan", "numeric")
VECTOR_METHODS = {"state": state_expectation, "scan": scan_expectation}
_SHORTEST_BUILD, _LONGEST_BUILD = (
    1,
    30,
)  # seconds: below which a graph is not worth a look, and above which it may not fit


def expectation(
    circuit: Circuit,
    observables: PauliSum | Sequence[PauliSum],
    *,
    method: str = "auto",
    threshold: float | None = None,
    max_memory: float | str | None = None,
    device: torch.device | str = "cpu",
    evaluator: str = "auto",
    frontier: str = "auto",
    cache: PathLike | None = None,
    progress: bool | None = None,
) -> Expectation:
    """The expectation values of observables after a circuit, as a Module of its angles.

    The Module has `theta`, `coefficients`, `forward` and `is_exact` as a `Surrogate` has, and
    `method`. A numeric one also has `error_estimate`.

    Args:
        circuit, observables: As for `propagate`.
        method: "graph" is what `propagate` makes, and suits wide, shallow circuits. "state" keeps
            a state vector for each light cone, and suits deep circuits on few qubits. "scan"
            goes along the qubits with what is still open, and suits long chains of medium depth. "numeric"
            propagates the words above `threshold`, and suits wide, deep circuits with small
            angles. "auto" takes the cheapest exact method that fits, or else "numeric" if a
            threshold is given.
        threshold: The smallest contribution that the numeric method follows, in the units of the observables.
        max_memory: Bytes, or a size such as "8GB". By default half of what the process may use.
        device: Where the Module is put.
        evaluator: "fused" (Numba, on a CPU), "tensor" (torch, anywhere), or "auto".
        frontier: As for `propagate`, if a graph is built.
        cache: A folder in which equal calls share their graph.
        progress: Whether building a graph shows a bar; by default it does on a terminal.

    Raises:
        MemoryLimitError: The method does not fit; or, for "auto" without a threshold, no exact one does.

    >>> import torchprop as tp
    >>> circuit = tp.ansatz.hardware_efficient(8, depth=8)
    >>> tp.expectation(circuit, tp.hamiltonians.ising(8)).method
    'state'
    """
    observables = checked_problem(circuit, observables)
    _checks.choice(method, "method", METHODS)
    _checks.choice(evaluator, "evaluator", EVALUATORS)
    frontier, evaluator = resolved(_checks.choice(frontier, "frontier", FRONTIERS), evaluator)
    method = "graph" if method == "auto" and evaluator == "monomial" else method
    limit, target = memory_limit(max_memory), checked_device(device)
    if threshold is not None:
        threshold = _checks.real(threshold, "threshold", 0)
        if method in ("graph", "state", "scan"):
            raise ValueError(f"method={method!r} is exact and takes no threshold; use 'numeric' or 'auto'")
    elif method == "numeric":
        raise ValueError("method='numeric' needs a threshold, such as 1e-5; 0 makes it exact")

    def graph(memory: int) -> Expectation:
        return propagate(
            circuit, observables, max_memory=memory, frontier=frontier, device=target, cache=cache, progress=progress
        )

    with without_cycle_collection():
        if method == "graph":
            module = graph(limit)
        elif method == "auto":
            survey = Survey(circuit, observables, limit)
            exact = _cheapest(survey, functools.partial(_graph_if_cheaper, survey, graph))
            module = _numeric(survey, threshold) if exact is None else exact
            if isinstance(module, SharedScanExpectation):
                module._replaces_a_graph = survey.scheduled_nodes * costs.BYTES_OF_A_NODE <= limit
        elif method == "numeric":
            module = _numeric(Survey(circuit, observables, limit), threshold)
        else:
            module = VECTOR_METHODS[method](Survey(circuit, observables, limit), default_theta(circuit))
    module.evaluator = evaluator
    return placed(module, target)


def _cheapest(
    survey: Survey, graph_within: Callable[[float], Expectation | None], seconds: float = math.inf
) -> Expectation | None:
    """The exact Module with the quickest step, if that takes at most `seconds`.

    `graph_within` makes the graph if it beats a rival whose step takes so long.
    """
    rivals = sorted((cost.step_seconds, name) for name, cost in survey.vector_costs().items() if cost.fits)
    for rival, name in [*(pair for pair in rivals if pair[0] <= seconds), (seconds, "")]:
        if (module := graph_within(rival)) is not None:
            return module
        with suppress(MemoryLimitError):
            if name:
                return VECTOR_METHODS[name](survey, default_theta(survey.circuit))
    return None


def exact_module(
    circuit: Circuit,
    observable: PauliSum,
    max_memory: int,
    seconds: float,
    rows: int = 1,
    nodes_of: Callable[[Survey], float] = lambda survey: survey.scheduled_nodes,
    **options: Any,
) -> Expectation | None:
    """For a check of so many values, within about `seconds`. So few do not pay for building a graph, which counts."""
    survey = Survey(circuit, observable, max_memory)

    def graph_within(rival: float) -> Expectation | None:
        allowed = min(rows * costs.VALUE_SHARE * rival, _LONGEST_BUILD)
        with suppress(MemoryLimitError):
            if allowed > _SHORTEST_BUILD and costs.BUILDING * costs.graph_seconds(nodes_of(survey)) <= allowed:
                return propagate(circuit, observable, max_memory=max_memory, **{"progress": False, **options})
        return None

    module = _cheapest(survey, graph_within, seconds / (rows * costs.VALUE_SHARE))
    return None if module is None else placed(module, checked_device(options.get("device", "cpu")))


def _graph_if_cheaper(survey: Survey, build: Callable[[int], Expectation], rival: float) -> Expectation | None:
    """The estimate of a graph is rough. So one that may win is built, within the size at which it would lose."""
    if rival <= costs.NEGLIGIBLE_SECONDS:
        return None
    most = min(costs.nodes_in(rival) * costs.BYTES_OF_A_NODE * 4 + 4e6, survey.limit)
    is_trial = survey.scheduled_nodes * costs.BYTES_OF_A_NODE > costs.DOUBT * most
    if is_trial and rival < costs.WORTH_A_TRIAL_SECONDS:
        return None
    if is_trial or costs.graph_seconds(survey.scheduled_nodes) > costs.LIKELY_LOSS * rival:
        # Some circuits, such as free fermions, fill little of their space. A short try finds those.
        most = min(most, costs.TRIAL_MEMORY)
    with suppress(MemoryLimitError), hurried() if is_trial else nullcontext():
        module: Any = build(int(most))
        return module if costs.graph_seconds(module.num_nodes) < rival else None
    return None


def _numeric(survey: Survey, threshold: float | None) -> Expectation:
    if threshold is None:
        state = "has no noise channels" if survey.noise else f"needs {survey.state.need}"
        raise MemoryLimitError(
            f"no exact method fits in {survey.limit / 1e9:.3g} GB (max_memory): the graph would have about "
            f"{survey.scheduled_nodes:.0e} nodes, and the state method {state}. "
            "Give a threshold, such as 1e-5, to truncate"
        )
    circuit = survey.circuit.copy()
    return NumericExpectation(
        circuit, survey.observables, survey.lowered, default_theta(circuit), threshold, survey.limit
    )


def module_for(circuit: Circuit, observables: PauliSum | Sequence[PauliSum], **options: Any) -> Any:
    """`expectation` if the options name a method, and otherwise `propagate`, which takes the cutoffs."""
    return (expectation if "method" in options else propagate)(circuit, observables, **options)
