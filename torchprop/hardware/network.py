"""The exact values of words after a noisy circuit, from the tensor networks of their light cones.

Qubits that no gates join are independent, so a word's value is a product over the circuit's *parts*. In a part, the
words are read from the values of all words on a few qubits: on the whole part, or on each word's own.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import networkx
import numpy as np
import torch
from torch import Tensor

from torchprop._memory import MemoryLimitError
from torchprop.circuit.gates import Operation
from torchprop.hardware.transfers import Transfers

_WIDEST, _ALWAYS_WHOLE = 13, 6  # qubits whose 4^n values are held at once; and for which those cost nothing
_MOST_TENSORS = 400  # in a cone; finding an order for more takes longer than numeric propagation
_STEP_SECONDS, _NUMBER_SECONDS, _PRODUCT_SECONDS = 3e-5, 5e-9, 8e-11  # of a contraction, a number written, a product
_Labels = tuple[int, ...]


class _Order(NamedTuple):
    """Each step contracts two tensors, over these axes, and appends the result."""

    seconds: float
    largest: float  # numbers in one tensor
    written: float  # and in all, which a gradient keeps
    steps: list[tuple[int, int, list[int], list[int]]]
    labels: _Labels  # of the result


def _in_pairs(inputs: Sequence[_Labels], pairs: Sequence[tuple[int, ...]]) -> _Order:
    labels, steps, seconds, sizes = list(inputs), [], 0.0, [16.0]
    for left, right in pairs:
        shared = [label for label in labels[left] if label in labels[right]]
        steps.append((left, right, *([labels[side].index(label) for label in shared] for side in (left, right))))
        labels.append(tuple(label for label in labels[left] + labels[right] if label not in shared))
        sizes.append(4.0 ** min(len(labels[-1]), 100))
        seconds += _STEP_SECONDS + sizes[-1] * (_NUMBER_SECONDS + 4.0 ** min(len(shared), 100) * _PRODUCT_SECONDS)
    return _Order(seconds, max(sizes), sum(sizes), steps, labels[-1])  # type: ignore[arg-type]


@functools.lru_cache(4096)
def _best_order(inputs: tuple[_Labels, ...], outputs: _Labels, lower_qubits: _Labels) -> _Order:
    """The cheapest of: gate after gate, qubit after qubit from either end, and a greedy order, which suits trees."""
    from cotengra import array_contract_tree

    count = len(inputs)
    by_qubit, choices = sorted(range(count), key=lower_qubits.__getitem__), []
    for order in (range(count)[::-1], by_qubit, by_qubit[::-1]):
        choices.append(list(zip([order[0], *range(count, 2 * count)], order[1:], strict=False)))
    if count > 2:
        sizes = {label: 4 for labels in inputs for label in labels}
        choices.append(array_contract_tree(inputs, outputs, sizes, optimize="greedy").get_ssa_path())
    return min((_in_pairs(inputs, pairs) for pairs in choices), key=lambda order: order.seconds)


class _Cone:
    """What the values of all words on `qubits` depend on. Channels keep the identity, so other blocks drop out."""

    def __init__(self, pairs: Sequence[tuple[int, int]], blocks: Sequence[int], qubits: Sequence[int]) -> None:
        self.qubits, wires, count = list(qubits), {qubit: k for k, qubit in enumerate(qubits)}, len(qubits)
        self._blocks, legs = list[int](), list[list[int | None]]()
        for block in reversed(blocks):
            a, b = pairs[block]
            if a in wires or b in wires:
                self._blocks.append(block)
                legs.append([wires.get(a), wires.get(b), count, count + 1])
                wires[a], wires[b], count = count, count + 1, count + 2
        if len(legs) > _MOST_TENSORS:
            raise MemoryLimitError("a light cone is too large to contract")
        ends = {None, *wires.values()}  # where the letter is I: unmeasured, or at the start
        self._cuts = [tuple(0 if leg in ends else slice(None) for leg in own) for own in legs]
        inputs = tuple(tuple(leg for leg in own if leg is not None and leg not in ends) for own in legs)
        lower = tuple(pairs[block][0] - min(wires) for block in self._blocks)
        self.order = _best_order(inputs, tuple(range(len(qubits))), lower)

    def values(self, blocks: Sequence[Tensor]) -> Tensor:
        tensors: list[Tensor | None] = [blocks[k][cut] for k, cut in zip(self._blocks, self._cuts, strict=True)]
        for left, right, *axes in self.order.steps:
            tensors.append(torch.tensordot(tensors[left], tensors[right], axes))
            tensors[left] = tensors[right] = None
        assert tensors[-1] is not None
        return tensors[-1].reshape(-1)

    def places(self, letters: np.ndarray) -> np.ndarray:
        places = np.zeros(len(letters), np.int64)
        for label in self.order.labels:
            places = 4 * places + letters[:, self.qubits[label]]
        return places


class Network:
    """Raises MemoryLimitError if the values would take more than `memory`, or about `seconds`."""

    def __init__(self, operations: Sequence[Operation], letters: np.ndarray, memory: float, seconds: float) -> None:
        self.transfers, self._count = Transfers(operations, letters.shape[1]), len(letters)
        graph = networkx.empty_graph(letters.shape[1])
        graph.add_edges_from(self.transfers.pairs)
        self.parts = sorted(map(sorted, networkx.connected_components(graph)))
        # For each cone, or for each qubit without one: the words that it has letters of, and their places.
        self._factors = list[tuple[_Cone | int, Tensor, Tensor]]()
        self.seconds = self.kept_bytes = 0.0
        for part in self.parts:
            for cone, rows in self._cones(part, letters, seconds):
                places = letters[rows, cone].astype(np.int64) if isinstance(cone, int) else cone.places(letters[rows])
                self._factors.append((cone, torch.from_numpy(rows), torch.from_numpy(places)))
                order = _Order(0, 0, 0, [], ()) if isinstance(cone, int) else cone.order
                self.seconds += order.seconds + _STEP_SECONDS + 2 * len(rows) * _NUMBER_SECONDS
                self.kept_bytes += 24 * (order.written + len(rows))
                if 32 * order.largest > memory or self.seconds > seconds:
                    raise MemoryLimitError("the light cones are too large to contract")

    def _cones(self, part: list[int], letters: np.ndarray, seconds: float) -> Iterator[tuple[_Cone | int, np.ndarray]]:
        support, pairs = letters[:, part] != 0, self.transfers.pairs
        rows, blocks = np.flatnonzero(support.any(1)), [k for k, pair in enumerate(pairs) if pair[0] in set(part)]
        if not blocks or not len(rows):
            yield from [(part[0], rows)] * bool(len(rows))
            return
        whole = _Cone(pairs, blocks, part) if len(part) <= _WIDEST and len(blocks) <= _MOST_TENSORS else None
        widths, found = support.sum(1), list[tuple[_Cone | int, np.ndarray]]()
        left, waiting = min(whole.order.seconds if whole else math.inf, seconds), rows
        while len(waiting) and left > 0 and len(part) > _ALWAYS_WHOLE and widths.max() <= _WIDEST:
            own = support[waiting[widths[waiting].argmax()]]
            cone, is_inside = _Cone(pairs, blocks, np.array(part)[own].tolist()), ~support[waiting][:, ~own].any(1)
            found.append((cone, waiting[is_inside]))
            left, waiting = left - cone.order.seconds, waiting[~is_inside]
        if not len(waiting) and left > 0:
            yield from found
        elif whole:
            yield whole, rows
        else:
            raise MemoryLimitError("the words are too long, or their light cones too large, to contract")

    def no_noise(self) -> list[Tensor]:
        """Further depolarising, after each run and each gate."""
        sizes = len(self.transfers.owners), len(self.transfers.gate_pairs)
        return [torch.zeros(size, dtype=torch.float64, device="cpu") for size in sizes]

    def values(self, angles: Tensor, *noise: Tensor) -> Tensor:
        runs, matrices = self.transfers.matrices(angles, *(noise or self.no_noise()))
        blocks, values = matrices.reshape(-1, 4, 4, 4, 4).unbind(), angles.new_ones(self._count)
        for cone, rows, places in self._factors:
            table = runs[cone, :, 0] if isinstance(cone, int) else cone.values(blocks)
            values[rows] = values[rows] * table[places]
        return values
