"""Which of a device's qubits a graph of gates should lie on."""

from __future__ import annotations

import math
from collections.abc import Sequence

import networkx
import numpy as np

from torchprop._extras import require
from torchprop.hardware.description import Hardware
from torchprop.hardware.noise import relaxation_error
from torchprop.lattices import Edge

_BEAM = 400_000  # partial layouts that are kept, times the device's qubits
_SLACKS = 1.0, 1.3, 1.7  # free qubits within reach that a long chain wants for each of its own; dead ends waste some
_CROWDED = 0.25  # of the free qubits, from which a graph can wall itself in
_CALLS = 2_000_000  # of the exact search, which is a second or two
_READOUT_SHARE = 1e-3  # of a readout error, which costs only shots
_POOR = 10  # times the median error, from which an edge gains less than it costs


class Costs:
    """The errors of the device's qubits and edges, as strengths of depolarising. What does not work is infinite."""

    def __init__(self, hardware: Hardware) -> None:
        self.hardware, size = hardware, hardware.num_qubits
        self.edges, self.qubits, pulses = np.full((size, size), math.inf), np.full(size, math.inf), np.zeros(size)
        durations = [0.0]
        for listed in hardware._gates.values():
            for on, (error, seconds) in listed.items():
                error = max(error or 0.0, relaxation_error(hardware, on, seconds or 0.0))
                if len(on) == 1:
                    pulses[on] = max(pulses[on], error)
                else:
                    self.edges[on] = self.edges[on[::-1]] = min(self.edges[on], 4 / 3 * error + 1e-12)
                    durations.append(seconds or 0.0)
        for site, qubit in hardware._qubits.items():  # between two of its gates: two pulses, and half a gate's wait
            idle = relaxation_error(hardware, (site,), float(np.median(durations)) / 2)
            self.qubits[site] = 2 * (2 * pulses[site] + idle) + _READOUT_SHARE * (qubit.readout or 0.0)

    def of(self, graph: networkx.Graph, layout: Sequence[int]) -> float:
        return sum(weight * self.qubits[layout[q]] for q, weight in graph.nodes(data="weight", default=1)) + sum(
            weight * self.edges[layout[a], layout[b]] for a, b, weight in graph.edges(data="weight", default=1)
        )

    def _within_reach(self, is_used: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """For each partial layout, the free qubits that can be reached from `ends`. One integer holds all layouts."""

        def masks(flags: np.ndarray) -> list[int]:
            return [int.from_bytes(row.tobytes()) for row in np.packbits(flags.T, 1)]

        free, reached, earlier = masks(~is_used), masks(ends), list[int]()
        edges = np.argwhere(np.isfinite(self.edges)).tolist()
        while reached != earlier:
            earlier, edges = list(reached), edges[::-1]
            for a, b in edges:
                reached[b] |= reached[a] & free[b]
        data = np.frombuffer(b"".join(mask.to_bytes(-(-len(ends) // 8)) for mask in reached), np.uint8)
        return np.unpackbits(data.reshape(len(free), -1), 1, len(ends)).sum(0, int)

    def _searched(self, graph: networkx.Graph, order: list[int], is_taken: np.ndarray, slack: float) -> list[int]:
        """A beam search, qubit by qubit. It returns the sites of `order`, or none."""
        width, place = max(_BEAM // len(is_taken), 1), {qubit: k for k, qubit in enumerate(order)}
        sites, is_used, costs = np.zeros((1, 0), int), is_taken[None], np.zeros(1)
        for k, qubit in enumerate(order):
            added = np.where(is_used, math.inf, costs[:, None] + graph.nodes[qubit].get("weight", 1) * self.qubits)
            for other, edge in graph[qubit].items():
                if place[other] < k:
                    added += edge.get("weight", 1) * self.edges[sites[:, place[other]]]
            rows, new = np.nonzero(np.isfinite(added))
            if not len(rows):
                return []
            best = np.argsort(added[rows, new], kind="stable")[: 3 * width if slack else width]
            rows, new = rows[best], new[best]
            sites, is_used, costs = np.column_stack([sites[rows], new]), is_used[rows], added[rows, new]
            is_used[np.arange(len(new)), new] = True
            if slack and len(new) > width:
                ends = np.zeros_like(is_used)
                for j in (j for j in range(k + 1) if any(place[other] > k for other in graph[order[j]])):
                    ends[np.arange(len(new)), sites[:, j]] = True
                shortage = np.maximum(slack * (len(order) - k - 1) - self._within_reach(is_used, ends), 0)
                best = np.argsort(costs + shortage * np.median(costs) / (k + 1), kind="stable")[:width]
                sites, is_used, costs = sites[best], is_used[best], costs[best]
        return sites[costs.argmin()].tolist()

    def _by_parts(self, graph: networkx.Graph, slack: float) -> list[int] | None:
        """The largest and most sensitive parts choose first."""
        layout, is_taken = [0] * len(graph), ~np.isfinite(self.qubits)
        parts = [graph.subgraph(part) for part in networkx.connected_components(graph)]
        for part in sorted(parts, key=lambda part: (-len(part), -part.size("weight"), -_weight_of(part))):
            first = min(part, key=lambda qubit: (part.degree[qubit], qubit))
            order = list(networkx.bfs_tree(part, first))
            is_crowded = len(part) > max(_CROWDED * (~is_taken).sum(), 4)
            if not (sites := self._searched(part, order, is_taken, slack * is_crowded)):
                return None
            is_taken[sites] = True
            for qubit, site in zip(order, sites, strict=True):
                layout[qubit] = site
        return layout

    def _exactly(self, graph: networkx.Graph) -> list[int] | None:
        """Any layout, by VF2, for a graph in which the beam has lost its way."""
        rustworkx = require("rustworkx", "qiskit")
        device, ours = rustworkx.PyGraph(), rustworkx.PyGraph()
        device.add_nodes_from(range(len(self.qubits)))
        device.add_edges_from_no_data([(a, b) for a, b in np.argwhere(np.isfinite(self.edges)).tolist() if a < b])
        device.remove_nodes_from(np.flatnonzero(np.isinf(self.qubits)).tolist())
        ours.add_nodes_from(range(len(graph)))
        ours.add_edges_from_no_data(list(graph.edges))
        options = {"subgraph": True, "induced": False, "id_order": False, "call_limit": _CALLS}
        found = next(iter(rustworkx.vf2_mapping(device, ours, **options)), None)
        return None if found is None else sorted(found, key=found.__getitem__)

    def layout_for(self, graph: networkx.Graph, known: Sequence[int] | None = None) -> list[int] | None:
        """The site of each qubit, such that each edge is one of the device; `known` may be such a one.

        Nodes and edges have a `weight`: what depolarising them does to the energy.
        """
        is_large = max(map(len, networkx.connected_components(graph))) > _CROWDED * len(self.qubits) > 8
        found = [known, list(range(len(graph))), *(self._by_parts(graph, s) for s in _SLACKS[: 3 if is_large else 1])]
        fitting = [list(each) for each in found if each is not None and self.of(graph, each) < math.inf]
        return min(fitting, key=lambda each: self.of(graph, each)) if fitting else self._exactly(graph)

    def native_edges(self, edges: Sequence[Edge], size: int) -> tuple[list[Edge], list[int]] | None:
        """If the edges embed, dead couplers allowed: those that work well enough there, and the layout."""
        graph, forgiving = networkx.empty_graph(size), Costs(self.hardware)
        graph.add_edges_from(edges)
        working = self.edges[np.isfinite(self.edges)]
        poor = _POOR * np.median(working) if len(working) else 1.0
        # A gap hurts a model more than any edge that works.
        for a, b in (pair for pair in self.hardware._couplers if np.isfinite(self.qubits[list(pair)]).all()):
            forgiving.edges[a, b] = forgiving.edges[b, a] = min(self.edges[a, b], _POOR * poor)
        if (layout := forgiving.layout_for(graph)) is None:
            return None
        limit = poor if len(edges) >= size else math.inf  # only a graph with loops has other ways round
        return [(a, b) for a, b in edges if self.edges[layout[a], layout[b]] < limit], layout


def _weight_of(graph: networkx.Graph) -> float:
    return sum(weight for _, weight in graph.nodes(data="weight", default=1))
