"""On any qubits: add the rotations or excitations that gain most for their CX gates, and remove weak ones."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from torchprop.growth import options as o
from torchprop.growth.energies.base import Energy, new_gates
from torchprop.growth.gates import Gates
from torchprop.growth.moves.base import Move
from torchprop.growth.stage import Progress, Stage
from torchprop.growth.starts.base import WordStart
from torchprop.pauli.words import set_bits


class Steepest(Move):
    name, pays_at_once = "steepest", True
    start: WordStart

    def propose(self, stage: Stage, energy: Energy, room: float, rng: np.random.Generator) -> Gates:
        gates, found, overhead = stage.gates, energy.candidates(stage), self.start.tuning.overhead
        costs = np.array([gates.cost_of(axes[0]) for axes in found.axes], int)
        merits, count = found.gains / (costs + overhead), new_gates(self.start, gates)
        if not (ranked := np.argsort(-merits, kind="stable").tolist()):
            return gates
        bar, worth = o.WEAK * max(merits[ranked[:count]].min(), o.FAINT * merits.max()), gates.worth()
        weak = [k for members, cost in gates.blocks if worth[members].sum() < bar * (cost + overhead) for k in members]
        weak = [] if energy.progress.idle else weak  # the last move may have failed for what it removed
        gates, places = gates.without(weak), found.places - np.searchsorted(sorted(weak), found.places)
        room, chosen, crowd = room - gates.two_qubit_gates, list[int](), np.zeros(self.start.num_qubits)
        for k in ranked:
            if len(chosen) == count or (chosen and merits[k] < o.FAINT * merits[chosen[0]]):
                break
            flipped, chance = list(set_bits(found.axes[k][0][0])), np.sin(found.angles[k] / 2) ** 2
            if costs[k] <= room and (crowd[flipped].max() + chance <= o.CROWD or not crowd[flipped].any()):
                crowd[flipped] += chance
                room, chosen = room - costs[k], [*chosen, k]

        def gates_with(some: list[int]) -> Gates:
            some = [some[k] for k in _in_layers([x | z for x, z in (found.axes[k][0] for k in some)])]
            sizes = np.array([len(found.axes[k]) for k in some], int)
            columns = (np.repeat(c, sizes) for c in (found.angles[some] / sizes, found.stiffness[some], places[some]))
            return gates.with_gates([axis for k in some for axis in found.axes[k]], *columns)

        chosen = self.shallow_enough(chosen, gates_with)
        energy.resolve(float(found.gains[chosen].min(initial=np.inf)))
        return gates_with(chosen)

    def is_settled(self, progress: Progress, gain: float, energy: Energy) -> bool:
        return not energy.is_held_back


def _in_layers(supports: Sequence[int]) -> list[int]:
    """An order in which neighbours in the list share no qubit, which keeps the circuit shallow."""
    taken, layers = list[int](), []
    for support in supports:
        layer = next((k for k, qubits in enumerate(taken) if not qubits & support), len(taken))
        taken[layer : layer + 1] = [support | (taken[layer] if layer < len(taken) else 0)]
        layers.append(layer)
    return sorted(range(len(supports)), key=lambda k: (layers[k], supports[k]))
