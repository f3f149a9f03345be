"""The Module of the scan method."""

from __future__ import annotations

from typing import Any

import numpy as np
from torch import Tensor

from torchprop._memory import MemoryLimitError
from torchprop.methods.costs import Cost, Survey
from torchprop.methods.graph.propagate import propagate
from torchprop.methods.scan import fused, tensor
from torchprop.methods.scan.program import OPERATION, ScanProgram, compile_scans, lengths_of
from torchprop.methods.scan.shared import fused as shared_fused
from torchprop.methods.scan.shared import tensor as shared_tensor
from torchprop.methods.scan.shared.program import SharedProgram
from torchprop.methods.sweeps import derived
from torchprop.methods.vectors import Backend, Vectors, evaluator_of


def _program(operations: np.ndarray, spaces: np.ndarray, max_memory: int) -> ScanProgram:
    return ScanProgram(operations.view(OPERATION), spaces, max_memory)


class ScanExpectation(Vectors):
    """Exact expectation values from a vector of Pauli coefficients for each word."""

    method = "scan"
    _backend = evaluator_of(Backend(_program, fused.words_and_gradients, tensor.words_and_gradients), "scan_")


def _of_the_graph(name: str) -> property:
    def get(scan: SharedScanExpectation) -> Any:
        if not scan._replaces_a_graph:
            raise AttributeError(name)
        graph = derived(
            scan._tables[0], "graph", lambda: propagate(scan.circuit, scan.observables, max_memory=scan._max_memory)
        ).to(scan._scales)
        graph.theta, graph.coefficients = scan.theta, scan.coefficients
        return getattr(graph, name)

    return property(get)


class SharedScanExpectation(Vectors):
    """Exact expectation values from the environments to the left and the right, which all words share.

    Where a graph fits too, programs that were written when `auto` chose it may use the names of a `Surrogate`.
    So those work, by a graph that is built when one is first asked for.
    """

    method = "scan"
    _replaces_a_graph = False
    truncation, num_nodes, num_terms, factors, monomials, expression, save = map(
        _of_the_graph, ("truncation", "num_nodes", "num_terms", "factors", "monomials", "expression", "save")
    )
    _backend = evaluator_of(
        Backend(SharedProgram.of_tables, shared_fused.words_and_gradients, shared_tensor.words_and_gradients), "shared_"
    )


def scan_expectation(survey: Survey, theta: Tensor) -> Vectors:
    survey.require("scan", survey.scan)
    if survey.shared is not None and survey.scan is survey.shared_scan:
        shared, fixed = survey.shared
        # In torch every site's environment is kept, and the temporaries of one site count for more.
        length = (len(shared.turns) // 8 + 3) * shared.channels * shared.histories**2
        return SharedScanExpectation(survey, theta, shared.tables(), fixed, length)
    assert survey.engine.dependencies is not None and survey.own_orders is not None
    angles, fixed = survey.lowered.angle_columns()
    try:
        program = compile_scans(survey.lowered, survey.engine.dependencies, survey.own_orders, angles)
    except MemoryError:
        raise MemoryLimitError(
            "the scan method cannot follow a word that has more than 32 qubits open at once"
        ) from None
    length = sum(lengths_of(program.operations))
    survey.require("scan", Cost(8 * length, 0, 8 * length <= survey.limit))
    return ScanExpectation(survey, theta, program[:2], fixed, length)
