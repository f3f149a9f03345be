"""Graphs of qubits. Functions that take a lattice also take a plain list of edges."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations

import networkx

from torchprop import _checks
from torchprop.pauli.words import MAX_QUBITS

__all__ = ["Lattice", "chain", "from_edges", "heavy_hex", "random_regular", "square"]

Edge = tuple[int, int]


@dataclass(frozen=True)
class Lattice:
    """Qubits with their nearest-neighbour `edges` and their next-nearest `second_edges`.

    >>> import torchprop as tp
    >>> tp.lattices.chain(3).second_edges
    ((0, 2),)
    """

    num_qubits: int
    edges: tuple[Edge, ...]
    second_edges: tuple[Edge, ...]


LatticeLike = Lattice | int | Iterable[Sequence[int]]


def _distinct(edges: Iterable[Edge]) -> tuple[Edge, ...]:
    """Without the loops and repeats that wrapping a very short ring makes."""
    first: dict[frozenset[int], Edge] = {}
    for edge in edges:
        first.setdefault(frozenset(edge), edge)
    return tuple(edge for edge in first.values() if edge[0] != edge[1])


def chain(num_qubits: int, *, periodic: bool = False) -> Lattice:
    """A line of `num_qubits` qubits, or if it is `periodic` a ring.

    >>> import torchprop as tp
    >>> len(tp.lattices.chain(4, periodic=True).edges)
    4
    """
    n = _checks.integer(num_qubits, "num_qubits", 1, MAX_QUBITS)
    first, second = (_distinct((i, (i + gap) % n) for i in range(n if periodic else n - gap)) for gap in (1, 2))
    return Lattice(n, first, second)


def square(rows: int, columns: int, *, periodic: bool = False) -> Lattice:
    """Qubits row by row; horizontal edges, then vertical ones. Second neighbours are diagonal.

    Args:
        rows, columns: Of qubits.
        periodic: Whether it closes into a torus.

    >>> import torchprop as tp
    >>> len(tp.lattices.square(3, 3).edges)
    12
    """
    rows, columns = _checks.integer(rows, "rows", 1), _checks.integer(columns, "columns", 1)
    _checks.integer(rows * columns, "rows times columns", 1, MAX_QUBITS)

    def bonds(*offsets: Edge) -> tuple[Edge, ...]:
        return _distinct(
            (row * columns + column, (row + down) % rows * columns + (column + right) % columns)
            for down, right in offsets
            for row in range(rows)
            for column in range(columns)
            if periodic or (row + down < rows and 0 <= column + right < columns)
        )

    return Lattice(rows * columns, bonds((0, 1), (1, 0)), bonds((1, 1), (1, -1)))


def heavy_hex(rows: int = 6, columns: int = 3) -> Lattice:
    """Rows of heavy hexagons. The default is IBM's 127-qubit Eagle, in its numbering.

    Args:
        rows, columns: Of hexagons.

    >>> import torchprop as tp
    >>> len(tp.lattices.heavy_hex().edges)
    144
    """
    rows, columns = _checks.integer(rows, "rows", 1), _checks.integer(columns, "columns", 1)
    width = 4 * columns + 3
    _checks.integer((rows + 1) * (width + columns), "the number of qubits", 1, MAX_QUBITS)
    index: dict[tuple[int, int], int] = {}  # even heights are lines, odd ones the bridges between them
    corners = {(0, width - 1), (2 * rows, 0 if rows % 2 == 0 else width - 1)}
    for height in range(2 * rows + 1):
        for position in range(height % 4 - 1, width, 4) if height % 2 else range(width):
            if (height, position) not in corners:
                index[height, position] = len(index)
    return from_edges(
        (qubit, index[neighbour])
        for (height, position), qubit in index.items()
        for neighbour in ((height, position + 1), (height + 1, position))
        if neighbour in index
    )


def random_regular(num_qubits: int, degree: int = 3, *, seed: int = 0) -> Lattice:
    """A random graph of `num_qubits` qubits that each have `degree` neighbours. One `seed` gives one graph.

    >>> import torchprop as tp
    >>> len(tp.lattices.random_regular(10).edges)
    15
    """
    n, degree = _checks.integer(num_qubits, "num_qubits", 1, MAX_QUBITS), _checks.integer(degree, "degree", 1)
    if degree >= n or n * degree % 2:
        raise ValueError(f"no graph on {n} nodes has degree {degree} everywhere")
    edges = networkx.random_regular_graph(degree, n, seed=_checks.integer(seed, "seed")).edges
    return from_edges(sorted(sorted(edge) for edge in edges), num_qubits=n)


def from_edges(edges: Iterable[Sequence[int]], *, num_qubits: int | None = None) -> Lattice:
    """Any graph. Second neighbours are the pairs that are two edges apart.

    Args:
        edges: Pairs of qubits.
        num_qubits: By default one more than the highest of those.

    Raises:
        ValueError: An edge is not a pair of two different qubits.

    >>> import torchprop as tp
    >>> tp.lattices.from_edges([(0, 1), (1, 5)]).num_qubits
    6
    """
    pairs = []
    for edge in edges:
        if not isinstance(edge, Iterable) or len(edge) != 2:
            raise ValueError(f"an edge is a pair of qubits, got {edge!r}")
        a, b = (_checks.integer(end, "the qubit of an edge", 0, MAX_QUBITS - 1) for end in edge)
        pairs.append((a, b))
    graph = networkx.Graph()
    for a, b in pairs:
        if a == b or graph.has_edge(a, b):
            raise ValueError(f"the edge ({a}, {b}) is {'a loop' if a == b else 'repeated'}")
        graph.add_edge(a, b)
    needed = max(graph, default=0) + 1
    second = {pair for qubit in graph for pair in combinations(sorted(graph[qubit]), 2) if not graph.has_edge(*pair)}
    size = needed if num_qubits is None else _checks.integer(num_qubits, "num_qubits", needed, MAX_QUBITS)
    return Lattice(size, tuple(pairs), tuple(sorted(second)))


def _as_lattice(lattice: LatticeLike) -> Lattice:
    """A number stands for an open chain."""
    if isinstance(lattice, Lattice):
        return lattice
    return from_edges(lattice) if _checks.is_collection(lattice) else chain(lattice)  # type: ignore[arg-type]


_SPARSE = 12  # edges at a qubit, up to which exchanging colours is quick


def _rounds_of(edges: Sequence[Edge]) -> list[list[Edge]]:
    """The edges in few rounds, within which none share a qubit."""
    # Edges that span the same distance in the numbering are parallel on a lattice, and take few colours.
    graph = networkx.line_graph(networkx.Graph(edges))
    order = sorted(graph, key=lambda edge: (abs(edge[0] - edge[1]), min(edge)))
    colours = networkx.greedy_color(graph, lambda *_: order)
    least = max((degree for _, degree in networkx.Graph(edges).degree), default=0)
    if len(set(colours.values())) > least <= _SPARSE:
        swapped = networkx.greedy_color(graph, lambda *_: order, interchange=True)
        colours = min(colours, swapped, key=lambda found: max(found.values()))
    return [
        sorted((min(edge), max(edge)) for edge in colours if colours[edge] == colour)
        for colour in sorted(set(colours.values()))
    ]
