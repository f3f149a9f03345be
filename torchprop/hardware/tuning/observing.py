"""The first round: all words on one qubit and on the ends of each two-qubit gate, in nine bases at any width."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import networkx
import numpy as np
from scipy import sparse

from torchprop.hardware.device.native import Native, angles_in
from torchprop.hardware.measurement.rounds import Rounds
from torchprop.hardware.tuning.mirrored import Look, MirroredReadings

# This orthogonal array has a row for each basis and a column for each colour. Any two columns show all nine pairs.
_LETTERS_OF_COLOURS = np.array([[a, b, a + b, a + 2 * b] for a in range(3) for b in range(3)], np.uint8) % 3 + 1
_COLOURS = 4
# So many neighbouring words of a basis share a matrix of covariances.
_BLOCK = 48
# A word that has hardly varied counts as if so many of its shots had had the other outcome.
_UNSEEN_OUTCOMES = 3


class Observed(NamedTuple):
    """Each basis has measured some words. `whitener` makes the errors of those means independent, and of size 1."""

    rows: np.ndarray
    means: np.ndarray
    whitener: sparse.csr_array


class Survey:
    """`letters` has the words, with neighbours close together, and `looks` the bases that see them."""

    def __init__(self, native: Native) -> None:
        width = len(native.layout)
        stated = [native.hardware._qubits[site] for site in native.layout]
        graph = networkx.empty_graph(width)
        graph.add_edges_from(gate.qubits for gate in native.gates if len(gate.qubits) == 2)
        graph.remove_nodes_from([qubit for qubit in range(width) if not stated[qubit].is_readable])
        colours = np.zeros(width, int)
        for qubit, colour in networkx.greedy_color(graph, "saturation_largest_first").items():
            colours[qubit] = colour % _COLOURS

        supports: list[tuple[int, ...]] = []
        done: set[int] = set()
        for qubit in networkx.utils.cuthill_mckee_ordering(graph):
            supports += [(other, qubit) for other in graph[qubit] if other in done and colours[other] != colours[qubit]]
            supports.append((qubit,))
            done.add(qubit)
        words = [(list(on), own) for on in supports for own in itertools.product((1, 2, 3), repeat=len(on))]
        self.letters = np.zeros((len(words), width), np.uint8)
        for row, (qubits, own) in zip(self.letters, words, strict=True):
            row[qubits] = own
        angles = angles_in(native.operations)
        self.looks = [Look(angles, basis[colours]) for basis in _LETTERS_OF_COLOURS]

    def observed(self, rounds: Rounds, shots: int, uncertainty: np.ndarray) -> Observed:
        """The model's own `uncertainty` of each word counts as noise."""
        found = MirroredReadings(rounds, self.looks, self.letters, shots)
        blocks = []
        for look in range(len(self.looks)):
            rows, means, variances, count = found.seen(look)
            covariance = found.covariance(look)
            floors = 4 * _UNSEEN_OUTCOMES / count**2 + uncertainty[rows] ** 2
            for own in np.array_split(np.arange(len(rows)), len(rows) // _BLOCK + 1):
                # Few shots tell covariances poorly, so those are shrunk (Ledoit and Wolf, 2004).
                matrix = covariance[np.ix_(own, own)] * count / (count + 2 * len(own))
                np.fill_diagonal(matrix, variances[own] + floors[own])
                sizes, axes = np.linalg.eigh(matrix)
                whitener = axes / np.sqrt(np.maximum(sizes, floors[own].min())) @ axes.T
                blocks.append((rows[own], means[own], whitener))
        all_rows, all_means, whiteners = zip(*sorted(blocks, key=lambda block: block[0][0]), strict=True)
        return Observed(np.concatenate(all_rows), np.concatenate(all_means), sparse.block_diag(whiteners, "csr"))
