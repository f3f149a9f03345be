"""The gate and channel methods of Circuit, spelled out for editors and type checkers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torchprop.circuit import excitations
from torchprop.circuit.angles import AngleLike


class GateMethods(ABC):
    @abstractmethod
    def _append(self, name: str, qubits: Iterable[int], angles: Iterable[Any] = (), words: Iterable[str] = ()) -> None:
        """Check an operation and add it to the circuit."""

    @abstractmethod
    def _checked_qubits(self, name: str, qubits: Iterable[int]) -> tuple[int, ...]:
        """Distinct qubits of the circuit."""

    def x(self, qubit: int) -> None:
        self._append("x", [qubit])

    def y(self, qubit: int) -> None:
        self._append("y", [qubit])

    def z(self, qubit: int) -> None:
        self._append("z", [qubit])

    def h(self, qubit: int) -> None:
        self._append("h", [qubit])

    def s(self, qubit: int) -> None:
        self._append("s", [qubit])

    def sdg(self, qubit: int) -> None:
        self._append("sdg", [qubit])

    def sx(self, qubit: int) -> None:
        self._append("sx", [qubit])

    def sxdg(self, qubit: int) -> None:
        self._append("sxdg", [qubit])

    def t(self, qubit: int) -> None:
        self._append("t", [qubit])

    def tdg(self, qubit: int) -> None:
        self._append("tdg", [qubit])

    def cx(self, control_qubit: int, target_qubit: int) -> None:
        self._append("cx", [control_qubit, target_qubit])

    def cy(self, control_qubit: int, target_qubit: int) -> None:
        self._append("cy", [control_qubit, target_qubit])

    def cz(self, control_qubit: int, target_qubit: int) -> None:
        self._append("cz", [control_qubit, target_qubit])

    def swap(self, qubit1: int, qubit2: int) -> None:
        self._append("swap", [qubit1, qubit2])

    def iswap(self, qubit1: int, qubit2: int) -> None:
        self._append("iswap", [qubit1, qubit2])

    def ecr(self, qubit1: int, qubit2: int) -> None:
        self._append("ecr", [qubit1, qubit2])

    def ccx(self, control_qubit1: int, control_qubit2: int, target_qubit: int) -> None:
        self._append("ccx", [control_qubit1, control_qubit2, target_qubit])

    def cswap(self, control_qubit: int, target_qubit1: int, target_qubit2: int) -> None:
        self._append("cswap", [control_qubit, target_qubit1, target_qubit2])

    def rx(self, theta: AngleLike, qubit: int) -> None:
        self._append("rx", [qubit], [theta])

    def ry(self, theta: AngleLike, qubit: int) -> None:
        self._append("ry", [qubit], [theta])

    def rz(self, phi: AngleLike, qubit: int) -> None:
        self._append("rz", [qubit], [phi])

    def p(self, theta: AngleLike, qubit: int) -> None:
        self._append("p", [qubit], [theta])

    def u(self, theta: AngleLike, phi: AngleLike, lam: AngleLike, qubit: int) -> None:
        self._append("u", [qubit], [theta, phi, lam])

    def rxx(self, theta: AngleLike, qubit1: int, qubit2: int) -> None:
        self._append("rxx", [qubit1, qubit2], [theta])

    def ryy(self, theta: AngleLike, qubit1: int, qubit2: int) -> None:
        self._append("ryy", [qubit1, qubit2], [theta])

    def rzz(self, theta: AngleLike, qubit1: int, qubit2: int) -> None:
        self._append("rzz", [qubit1, qubit2], [theta])

    def rzx(self, theta: AngleLike, qubit1: int, qubit2: int) -> None:
        self._append("rzx", [qubit1, qubit2], [theta])

    def crx(self, theta: AngleLike, control_qubit: int, target_qubit: int) -> None:
        self._append("crx", [control_qubit, target_qubit], [theta])

    def cry(self, theta: AngleLike, control_qubit: int, target_qubit: int) -> None:
        self._append("cry", [control_qubit, target_qubit], [theta])

    def crz(self, theta: AngleLike, control_qubit: int, target_qubit: int) -> None:
        self._append("crz", [control_qubit, target_qubit], [theta])

    def cp(self, theta: AngleLike, control_qubit: int, target_qubit: int) -> None:
        self._append("cp", [control_qubit, target_qubit], [theta])

    def pauli_rotation(self, word: str, angle: AngleLike, qubits: Sequence[int]) -> None:
        """exp(-i angle P / 2), where letter k of `word` acts on `qubits[k]`."""
        self._append("pauli_rotation", qubits, [angle], [word])

    def single_excitation(self, theta: AngleLike, source: int, target: int) -> None:
        """exp(theta (T - T†) / 2) with T = a†(target) a(source), under the Jordan-Wigner map.

        Mode k is qubit k, and 1 means occupied. The gate also reads the qubits between the two.
        """
        self._excite("single_excitation", theta, [source, target])

    def double_excitation(self, theta: AngleLike, source1: int, source2: int, target1: int, target2: int) -> None:
        """As `single_excitation`, with T = a†(target1) a†(target2) a(source2) a(source1)."""
        self._excite("double_excitation", theta, [source1, source2, target1, target2])

    def _excite(self, name: str, theta: AngleLike, modes: list[int]) -> None:
        checked = self._checked_qubits(name, modes)
        qubits, word = excitations.spelled(checked[: len(modes) // 2], checked[len(modes) // 2 :])
        self._append("excitation", qubits, [theta], [word])

    def orbital_rotation(self, matrix: Any, modes: Sequence[int]) -> None:
        """Turn a†(modes[i]) into the sum over j of matrix[j, i] a†(modes[j]), for a fixed unitary matrix.

        It becomes single excitations between neighbours in `modes`, and phases. Call it once for each spin.
        """
        checked = self._checked_qubits("orbital_rotation", modes)
        for first, second, angle in excitations.givens_network(excitations.checked_unitary(matrix, len(checked))):
            if second is None:
                self.p(angle, checked[first])
            else:
                self.single_excitation(angle, checked[first], checked[second])

    def depolarize(self, p: AngleLike, qubit: int, qubit2: int | None = None) -> None:
        """rho -> (1 - p) rho + p I / d, on one qubit (d = 2) or two (d = 4)."""
        self._append("depolarize", [qubit] if qubit2 is None else [qubit, qubit2], [p])

    def dephase(self, p: AngleLike, qubit: int) -> None:
        """rho -> (1 - p) rho + p Z rho Z."""
        self._append("dephase", [qubit], [p])

    def pauli_channel(self, probabilities: Mapping[str, AngleLike], qubits: Sequence[int]) -> None:
        """Apply each word with its probability, as in `pauli_channel({"XI": 0.1, "ZZ": p}, [0, 1])`."""
        if not isinstance(probabilities, Mapping):
            raise TypeError(f"pauli_channel takes a map from words to probabilities, got {probabilities!r}")
        self._append("pauli_channel", qubits, probabilities.values(), probabilities.keys())

    def amplitude_damp(self, gamma: AngleLike, qubit: int) -> None:
        """Let |1> decay to |0> with probability `gamma`."""
        self._append("amplitude_damp", [qubit], [gamma])
