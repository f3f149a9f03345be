"""From gates to a `Placed`: choose the sites, translate, and forecast."""

from __future__ import annotations

from collections.abc import Sequence

import networkx
import numpy as np

from torchprop._runtime.budget import Budget
from torchprop._runtime.memory import MemoryLimitError
from torchprop.circuit.gates import Operation
from torchprop.hardware.device.description import Hardware
from torchprop.hardware.device.native import Native
from torchprop.hardware.device.noise import noisy_operations
from torchprop.hardware.forecast.base import Forecast
from torchprop.hardware.forecast.energy import forecast
from torchprop.hardware.forecast.exact import ExactForecast
from torchprop.hardware.placement.costs import Costs
from torchprop.hardware.placement.embedding import layout_for
from torchprop.hardware.placement.placed import Placed
from torchprop.hardware.placement.translation import Translation, translated
from torchprop.hardware.placement.weak_gates import is_faithful
from torchprop.hardware.words import Words
from torchprop.synthesis.elementary import elementary

# These shares of the work are for a side calculation, for embedding, for routing, and for each forecast.
SIDE_SHARE = 0.05
_EMBEDDING_SHARE = 0.3
_ROUTING_SHARE = 0.3
FORECAST_SHARE = 0.15
# Each gate and qubit counts with at least this share of the mean sensitivity, which is only the first order.
_LEAST_WEIGHT = 0.02
# Translating, scheduling and preparing a forecast cannot be cut short. An operation takes so many counted seconds.
_OPERATION_SECONDS = 1.5e-4
# That is refused if it is more than so many times the limit on time, and more than so many seconds.
_MOST_OVERRUN = 1.5
_NEVER_REFUSED = 10.0


def lay_out(
    gates: list[Operation],
    words: Words,
    costs: Costs,
    budget: Budget,
    memory: int,
    known: Sequence[int] | None = None,
    keeps_unitary: bool = False,
) -> Placed:
    """`known` is a layout that may fit. Without `keeps_unitary`, gates of about 1e-4 radians may be dropped.

    The budget's `work` must be finite, since it says how widely to search.
    """
    gates = elementary(gates)
    _check_time(len(gates), budget)
    graph = _sensitivities(gates, words, budget.portion(SIDE_SHARE), memory)
    layout = layout_for(graph, costs, _EMBEDDING_SHARE * budget.work, known)

    def on(sites: Sequence[int] | None, is_exact: bool = False) -> Translation:
        return translated(gates, words.num_qubits, sites, costs, budget.portion(_ROUTING_SHARE), is_exact)

    translation = on(layout)
    if layout is not None and unreadable_sites(costs.hardware, layout, words):
        routed = on(None)
        if not unreadable_sites(costs.hardware, routed.native.layout, words):  # Otherwise it is left to an estimator.
            translation = routed
            layout = None
    if keeps_unitary and not is_faithful(gates, translation, budget.portion(SIDE_SHARE), memory):
        translation = on(layout, is_exact=True)
    native = translation.native
    _check_time(len(native.operations), budget)
    words = words.widened(len(native.layout))
    noisy = noisy_forecast(native, words, budget, memory)
    clean = clean_forecast(native, words, budget, memory)
    return Placed(
        noisy.value, noisy.uncertainty, clean.value, clean.uncertainty, translation.routing_gates, native, words
    )


def _check_time(num_operations: int, budget: Budget) -> None:
    least = _OPERATION_SECONDS * num_operations
    if least > max(_MOST_OVERRUN * budget.seconds, _NEVER_REFUSED):
        raise TimeoutError(
            f"a circuit of {num_operations:,} operations takes about {least:,.0f} s to place; raise max_seconds"
        )


def noisy_forecast(native: Native, words: Words, budget: Budget, memory: int) -> Forecast:
    return forecast(list(noisy_operations(native)), words, budget.portion(FORECAST_SHARE), memory)


def clean_forecast(native: Native, words: Words, budget: Budget, memory: int) -> Forecast:
    return forecast(native.gates, words, budget.portion(FORECAST_SHARE), memory)


def unreadable_sites(hardware: Hardware, layout: Sequence[int], words: Words) -> list[int]:
    """Those that the words need, and whose readout is too poor to correct."""
    sites = [layout[qubit] for qubit in words.support]
    return [site for site in sites if not hardware._qubits[site].is_readable]


def routing_cost(placed: Placed) -> str:
    gates = placed.two_qubit_gates
    return (
        f"the circuit does not embed in {placed._native.hardware.name}, so it is routed: "
        f"that takes its two-qubit gates from {gates - placed.routing_gates:,} to {gates:,}"
    )


def _slopes_by_noise(gates: list[Operation], words: Words, budget: Budget, memory: int) -> np.ndarray | None:
    """The sizes of the energy's slopes by depolarising. It is None if they are out of reach.

    There is one for each run of one-qubit gates, and then one for each two-qubit gate; see `Transfers`.
    """
    try:
        clean = ExactForecast(gates, words, budget, memory)
    except MemoryLimitError:
        return None
    if clean.gradients_in(budget) < 1:
        return None
    _, (_, by_run, by_gate) = clean.slopes(clean.angles)
    return np.abs(np.concatenate([by_run, by_gate]))


def _sensitivities(gates: list[Operation], words: Words, budget: Budget, memory: int) -> networkx.Graph:
    """The pairs that have gates. A weight is the energy's slope by depolarising there, or failing that a count."""
    pairs = [(min(gate.qubits), max(gate.qubits)) for gate in gates if len(gate.qubits) == 2]
    owners = [*range(words.num_qubits), *(qubit for pair in pairs for qubit in pair)]
    weights = np.ones(len(owners) + len(pairs))
    slopes = _slopes_by_noise(gates, words, budget, memory)
    if slopes is not None and slopes.any():
        weights = slopes / slopes.mean() + _LEAST_WEIGHT

    graph = networkx.empty_graph(words.num_qubits)
    networkx.set_node_attributes(graph, dict(enumerate(np.bincount(owners, weights[: len(owners)]))), "weight")
    for pair, weight in zip(pairs, weights[len(owners) :], strict=True):
        so_far = graph.edges[pair]["weight"] if graph.has_edge(*pair) else 0
        graph.add_edge(*pair, weight=so_far + weight)
    return graph
