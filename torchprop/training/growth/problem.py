"""A Hamiltonian seen through a start: what both ways of computing a draft's energy need."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import torch

from torchprop.circuit.circuit import Circuit
from torchprop.circuit.gates import preparation
from torchprop.circuit.records import to_record
from torchprop.interop.elementary import elementary, two_qubit_size
from torchprop.lowering.basis import Basis
from torchprop.lowering.steps import lower
from torchprop.methods.arguments import ArgumentMap
from torchprop.methods.numeric.steps import pack
from torchprop.methods.state.cones import real_rotation, real_word
from torchprop.pauli.sums import PauliSum
from torchprop.pauli.words import Packed, multiply, set_bits, sign_of
from torchprop.training.growth.draft import Axis, Draft


class Setting(ABC):
    """What a search and a numeric propagation must know of a Hamiltonian and a start."""

    num_qubits: int
    start: Circuit
    start_first: bool  # whether it acts before the draft
    start_gates: int  # of two qubits
    constant: float  # which the energies of a search leave out
    scale: float  # about the energy that flipping a qubit costs
    axes: tuple[Axis, ...] = ()  # the start's own rotations
    decay: ClassVar[float]  # see `numeric.steps.Rule`

    @abstractmethod
    def terms(self) -> tuple[np.ndarray, np.ndarray]:
        """The packed words in the frame of the state, and their coefficients."""

    @abstractmethod
    def rotations(self, draft: Draft) -> tuple[list[Packed], np.ndarray | None]:
        """The axes as they are propagated, with their signs, and the sizes of their bundles if they have any."""

    @abstractmethod
    def angles_of(self, draft: Draft, angles: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """From a draft's angles, one for each of those axes; and the way back for a gradient."""

    @abstractmethod
    def empty(self, theta: np.ndarray) -> Draft:
        """The start alone, at its parameters."""

    def to_save(self) -> dict[str, Any]:
        """What a checkpoint holds to make this again."""
        return {"start": to_record(self.start)}


class Problem(Setting):
    """Cliffords of the start are absorbed into the words. Its other rotations stay, before those of a draft.

    A draft acts on all zeros, and the start after it. But gates on a device's edges must act on
    its own qubits, so with `native` a start of Cliffords alone goes first.
    """

    decay = 0.8  # 0.65 gives a value more cheaply, but leaves training too much error to find in an antiferromagnet

    def __init__(self, hamiltonian: PauliSum, start: Circuit, native: bool) -> None:
        self.hamiltonian = hamiltonian
        self.num_qubits = size = start.num_qubits
        self.start = Circuit(size)._with_operations(elementary(preparation(start.initial_state) + start._operations))
        self.start._parameters = dict(start._parameters)
        self.start_gates = two_qubit_size(self.start._operations)[0]
        terms = {word: value for word, value in hamiltonian._terms.items() if word and value}
        self.constant = hamiltonian._terms.get((), 0.0)
        singles = [((qubit, letter),) for qubit in range(size) for letter in "XZ"]
        lowered = lower(self.start, [*terms, *singles], keep_numbers=True)
        self.start_first = native and not lowered.steps
        lowered.words, self._images = lowered.words[: len(terms)], lowered.words[len(terms) :]
        self.words = [(x, z) for x, z, _ in lowered.words]
        self.values = np.array(
            [value * sign_of(word) for value, word in zip(terms.values(), lowered.words, strict=True)]
        )
        self.axes = tuple(step.flip[:2] for step in lowered.steps)

        rows = np.array([step.row + 1 for step in lowered.steps], int)
        free, (keep, flip) = np.array([step.counted for step in lowered.steps], bool), lowered.row_scales[rows].T
        self._fixed, self._signs = np.where(free, 0, np.arctan2(flip, keep)), np.where(free, flip, 0)
        self._columns = np.where(free, lowered.row_primitives[rows, 0], 0)  # 0 reads a spare entry
        self._map = ArgumentMap(lowered.arguments.table.rows, list(lowered.arguments.angles))

        # Nothing outside the span of these flips is ever reached. Bit 0 is the imaginary unit.
        self.basis = Basis()
        for term in [real_word((*w, 0), 0) for w in self.words] + [real_rotation((*a, 0), 1, 0) for a in self.axes]:
            self.basis.x_part(term.x, extend=True)
        # Where flips of the Hamiltonian itself come with Z on other qubits, rotations may need that too.
        self.has_strings = any(x and z & ~x for x, z in self.words)
        # The root mean square of the field on a qubit, doubled.
        weights = np.array([(x | z).bit_count() for x, z in self.words])
        self.scale = float(2 * np.sqrt(np.square(self.values) @ weights / size)) or 1.0

    @property
    def rank(self) -> int:
        return len(self.basis.by_pivot)

    def _lowered(self, axis: Axis) -> Packed:
        x, z = axis
        word = x, z, (x & z).bit_count() % 2
        if not self.start_first:
            return word
        images = [self._images[2 * qubit + kind] for kind, bits in enumerate(axis) for qubit in set_bits(bits)]
        return functools.reduce(multiply, images, (0, 0, word[2]))

    def allows(self, axis: Axis, widen: bool = False) -> bool:
        """Whether a rotation keeps the symmetries that the Hamiltonian and the start share. `widen` gives them up."""
        return self.basis.x_part(real_rotation(self._lowered(axis), 1, 0).x, extend=widen) is not None

    def terms(self) -> tuple[np.ndarray, np.ndarray]:
        return pack(((*word, 0) for word in self.words), self.num_qubits), self.values

    def rotations(self, draft: Draft) -> tuple[list[Packed], None]:
        return [*((*axis, 0) for axis in self.axes), *map(self._lowered, draft.axes)], None

    def empty(self, theta: np.ndarray) -> Draft:
        return Draft((), theta, np.full(len(theta), self.scale))

    def angles_of(self, draft: Draft, angles: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        count = len(self.start._parameters)
        theta = torch.from_numpy(angles[:count].copy()).requires_grad_()
        with torch.enable_grad():
            arguments = self._map.compute(theta)
        ours = self._fixed + self._signs * np.append(0, arguments.detach().numpy())[self._columns]

        def back(gradient: np.ndarray) -> np.ndarray:
            part = np.bincount(self._columns, self._signs * gradient[: len(ours)], 1 + len(arguments))[1:]
            if not self._map.is_identity:
                part = torch.autograd.grad(arguments, theta, torch.from_numpy(part))[0].numpy()
            return np.concatenate([part, gradient[len(ours) :]])

        return np.concatenate([ours, angles[count:]]), back
