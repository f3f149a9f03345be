"""Which rotations a draft gets next, and which it loses. Each gain is weighed against its CX gates."""

from __future__ import annotations

from collections.abc import Sequence

import networkx
import numpy as np

from torchprop.lattices import Edge
from torchprop.methods.numeric.steps import unpack
from torchprop.pauli.words import set_bits
from torchprop.training.growth.draft import Axis, Draft, cost_of
from torchprop.training.growth.patterns import Patterns
from torchprop.training.growth.problem import Problem

_GROWTH = 1 / 3  # new rotations in a round, as a share of those there are
_CROWD = 0.15  # the chance to be flipped that one round may give a qubit; the gains of neighbours do not add
_WEAK = 0.1  # a rotation goes when it is worth less than this share of what a new one would gain
_NOISE = 0.03
_COMMUTING = "XX YY ZZ", "XY YX ZZ", "ZY YZ XX", "ZX XZ YY", "ZY YX XZ", "YZ XY ZX"


def batch_size(problem: Problem, draft: Draft) -> int:
    return max(int(_GROWTH * len(draft.axes)), problem.num_qubits // 2, 1)


def with_best_rotations(problem: Problem, draft: Draft, patterns: Patterns, room: float) -> tuple[Draft, float]:
    """Rotations on any qubits, within `room` CX gates in all. Also returns the least gain among the new ones."""
    gains, angles, words = patterns.gains(), patterns.angles(), unpack(patterns.words)
    if not problem.has_strings:
        words = [(x, z & x) for x, z in words]
    merits = gains / np.array([cost_of(word) + 2 for word in words])
    ranked, count = np.argsort(-merits, kind="stable"), batch_size(problem, draft)
    if len(ranked):
        bar = _WEAK * merits[ranked[:count]].min()
        worth = draft.worth()
        draft = draft.without(
            [k for members, cost in draft.blocks if worth[members].sum() < bar * (cost + 2) for k in members]
        )
    room -= draft.two_qubit_gates
    chosen, crowd = [], np.zeros(problem.num_qubits)
    for index in ranked.tolist():
        if len(chosen) == count or (chosen and merits[index] < 0.02 * merits[chosen[0]]):
            break
        flipped, chance = list(set_bits(words[index][0])), np.sin(angles[index] / 2) ** 2
        if cost_of(words[index]) <= room and (crowd[flipped].max() + chance <= _CROWD or not crowd[flipped].any()):
            crowd[flipped] += chance
            room -= cost_of(words[index])
            chosen.append(index)
    chosen = [chosen[k] for k in _in_layers([words[k][0] | words[k][1] for k in chosen])]
    # With one X and Y exchanged, the axis anticommutes with the pattern's leading word, and turns it away.
    axes = [(x, z ^ (x & -x)) for x, z in (words[k] for k in chosen)]
    stiffness = np.maximum(np.hypot(patterns.gaps / 2, patterns.slopes)[chosen], problem.scale / 4)
    # On a pair, the axis with X and Y exchanged costs no CX more. Together they can leave |01> and |10> alone.
    twins = np.array([1 + (cost_of(axis) == 2 == axis[0].bit_count()) for axis in axes], int)
    axes = [(x, z ^ x * twin) for (x, z), count in zip(axes, twins.tolist(), strict=True) for twin in range(count)]
    return draft.with_rotations(axes, np.repeat(angles[chosen] / twins, twins), np.repeat(stiffness, twins)), float(
        gains[chosen].min(initial=np.inf)
    )


def _in_layers(supports: Sequence[int]) -> list[int]:
    """An order in which neighbours in the list share no qubit, which keeps the circuit shallow."""
    taken: list[int] = []
    layers = []
    for support in supports:
        layer = next((k for k, qubits in enumerate(taken) if not qubits & support), len(taken))
        taken[layer : layer + 1] = [support | (taken[layer] if layer < len(taken) else 0)]
        layers.append(layer)
    return sorted(range(len(supports)), key=lambda k: (layers[k], supports[k]))


def layer_on(problem: Problem, edges: Sequence[Edge]) -> list[Axis]:
    """A block on every edge, in rounds that share no qubit."""
    colours = networkx.greedy_color(networkx.line_graph(networkx.Graph(edges)), _by_direction)
    ordered = sorted(colours, key=lambda edge: (colours[edge], sorted(edge)))
    # Among singlets no real gate on two qubits keeps the symmetries, and the exchange gate is needed.
    for edge in [edge for edge in ordered if not any(map(cost_of, _block(problem, edge)))]:
        for letters in ("XX", "YY", "ZZ"):
            problem.allows(_axis(letters, edge), widen=True)
    return [axis for edge in ordered for axis in _block(problem, edge)]


def _axis(letters: str, qubits: Sequence[int]) -> Axis:
    x, z = (sum(1 << q for q, letter in zip(qubits, letters, strict=True) if letter in "Y" + kind) for kind in "XZ")
    return x, z


def _block(problem: Problem, edge: Edge) -> list[Axis]:
    """The widest two-qubit gate that keeps the symmetries, but for the one-qubit rotations of the next block."""
    pair = max(([w for w in words.split() if problem.allows(_axis(w, edge))] for words in _COMMUTING), key=len)
    singles = [word for word in ("YI", "IY", "XI", "IX", "ZI", "IZ") if problem.allows(_axis(word, edge))]
    return [_axis(word, edge) for word in (*singles, *pair)]


def with_layer(problem: Problem, draft: Draft, layer: Sequence[Axis], rng: np.random.Generator) -> Draft:
    """Next to the state most blocks would do nothing at first, so the layer goes to the other end."""
    axes = list(layer)
    if not draft.axes:
        singles = (_axis(letter, [qubit]) for qubit in range(problem.num_qubits) for letter in "YXZ")
        axes += filter(problem.allows, singles)
    # A little noise, since zeros are often a saddle point.
    angles = _NOISE * rng.standard_normal(len(axes))
    return draft.with_rotations(axes, angles, np.full(len(axes), problem.scale), 0)


def _by_direction(graph: networkx.Graph, _colours: object) -> list[Edge]:
    """Edges that span the same distance in the numbering are parallel on a lattice, and take few colours."""
    return sorted(graph, key=lambda edge: (abs(edge[0] - edge[1]), min(edge)))


def within(draft: Draft, room: float) -> Draft:
    """Without the blocks that are worth least for their CX gates, until `room` of those are enough."""
    worth, excess, gone = draft.worth(), draft.two_qubit_gates - room, []
    costly = [(members, cost) for members, cost in draft.blocks if cost]
    for members, cost in sorted(costly, key=lambda block: worth[block[0]].sum() / block[1]):
        if excess > 0:
            gone += members
            excess -= cost
    return draft.without(gone)
