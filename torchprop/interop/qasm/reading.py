"""Read OpenQASM 2 and 3. docs/interop.md lists what is supported, ignored and refused."""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from torchprop import _checks
from torchprop._files import PathLike
from torchprop.circuit.angles import Angle, AngleLike, as_angle
from torchprop.circuit.circuit import Circuit
from torchprop.interop.assembler import MAX_GATES, Assembler
from torchprop.interop.qasm import gates as qasm_gates
from torchprop.interop.qasm import syntax as qasm_syntax
from torchprop.interop.qasm.gates import Call, Definition
from torchprop.interop.qasm.library import PRELUDE
from torchprop.interop.qasm.syntax import CONSTANTS, LineError
from torchprop.interop.text import read_text
from torchprop.pauli.words import MAX_QUBITS

_IGNORED = {"QuantumBarrier", "DelayInstruction", "CalibrationGrammarDeclaration"}
_CONTROL = {"BranchingStatement": "if", "ForInLoop": "for", "WhileLoop": "while", "SwitchStatement": "switch"}


def read_circuit(path: PathLike, *, inputs: Collection[str] = ()) -> Circuit:
    """Read an OpenQASM 2 or 3 file. Qubits are numbered in order of declaration.

    Each `input` of the file becomes a trainable parameter, or a data input if `inputs` names it.

    Raises:
        ValueError: With the path and the line, for a fault, classical control, or a measurement before a gate.

    >>> import torchprop as tp
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, 'file')
    ...     _ = path.write_text('OPENQASM 3; input float a; qubit[2] q; rx(2 * a) q[0];')
    ...     print(tp.read_circuit(path).parameter_names)
    ['a']
    """
    text = read_text(path)
    try:
        code, version = qasm_syntax.prepare(text)
        reader = _Reader(version)
        for line, statement in qasm_syntax.statements(code):
            with _at_line(line):
                reader.read(statement, line)
        return reader.circuit([inputs] if isinstance(inputs, str) else inputs)
    except RecursionError:
        raise ValueError(f"{path}: an expression or a block is nested too deeply") from None
    except ValueError as error:
        raise ValueError(f"{path}: {str(error).replace(qasm_syntax.NAME_MARK, '')}") from None


@contextmanager
def _at_line(line: int) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, ArithmeticError) as error:
        raise LineError(f"line {line}: {error}") from None


@functools.cache
def _standard_gates() -> dict[str, Definition]:
    gates = qasm_gates.native_gates()
    for _, node in qasm_syntax.statements(PRELUDE):
        gates[node.name.name] = qasm_gates.define(node, gates, CONSTANTS)
    return gates


class _Reader:
    """Checks and sizes every statement before any gate is expanded, so that refusals are quick."""

    def __init__(self, version: int) -> None:
        self.version = version
        self.gates = dict(_standard_gates())
        self.constants: dict[str, AngleLike] = dict(CONSTANTS)
        self.scope: dict[str, AngleLike] = dict(CONSTANTS)  # the constants and the inputs
        self.registers: dict[str, range | int] = {}
        self.declared: set[str] = set()
        self.free: list[str] = []
        self.num_qubits = self.size = 0
        self.actions: list[tuple[int, Call | str, list[AngleLike], list[Sequence[int] | int], int]] = []

    def read(self, node: Any, line: int) -> None:
        kind = type(node).__name__
        if kind in ("QuantumGate", "QuantumPhase"):
            call, arguments = qasm_gates.resolve(node, self.gates, self.scope)
            self._act(line, call, [self._value(argument) for argument in arguments], node.qubits)
        elif kind == "QuantumReset":
            self._act(line, "reset", [], [node.qubits])
        elif kind == "QuantumMeasurementStatement":
            self._act(line, "measure", [], [node.measure.qubit])
        elif kind == "QuantumGateDefinition":
            self.gates[self._declare(node.name.name)] = qasm_gates.define(node, self.gates, self.constants)
        elif kind == "Include":
            if node.filename not in ("qelib1.inc", "stdgates.inc"):
                raise ValueError(f"only qelib1.inc and stdgates.inc can be included; paste in {node.filename!r}")
        elif kind in _CONTROL:
            raise ValueError(f"classical control ({_CONTROL[kind]}) is not supported")
        elif kind == "Box":
            for statement in node.body:
                self.read(statement, line)
        elif kind.startswith("Calibration") and kind not in _IGNORED:
            raise ValueError("pulse-level code (cal and defcal) is not supported")
        elif kind in ("QubitDeclaration", "ClassicalDeclaration", "ConstantDeclaration", "IODeclaration"):
            self._read_declaration(kind, node, line)
        elif kind not in _IGNORED:
            raise ValueError(f"classical code and other statements of the kind {kind} are not supported")

    def _declare(self, name: str) -> str:
        if name in self.declared or name in ("pi", "π"):
            raise ValueError(f"{name!r} is declared twice")
        self.declared.add(name)
        return name

    def _read_declaration(self, kind: str, node: Any, line: int) -> None:
        if kind == "QubitDeclaration":
            first = self.num_qubits
            self.num_qubits += 1 if node.size is None else _checks.integer(self._value(node.size), "a register's size")
            _checks.integer(self.num_qubits, "the number of qubits", 0, MAX_QUBITS)
            self.registers[self._declare(node.qubit.name)] = (
                first if node.size is None else range(first, self.num_qubits)
            )
            return
        name, type_name = self._declare(node.identifier.name), type(node.type).__name__
        initial = getattr(node, "init_expression", None)
        if kind == "IODeclaration" and node.io_identifier.name == "input":
            if type_name not in ("FloatType", "AngleType"):
                raise ValueError(f"the input {name!r} must be a float or an angle")
            self.free.append(name)
            self.scope[name] = Angle("symbol", name=name)
        elif type(initial).__name__ == "QuantumMeasurement":
            self._act(line, "measure", [], [initial.qubit])  # type: ignore[union-attr]
        elif initial is not None and type_name in ("FloatType", "IntType", "UintType"):
            # Assignments are refused, so a variable keeps its first value.
            value = self._value(initial)
            value = as_angle(value) if type_name == "FloatType" else _checks.integer(value, name, -(2**63))
            self.scope[name] = self.constants[name] = value
        elif initial is not None and type_name == "AngleType":
            bits = None if node.type.size is None else _checks.integer(self._value(node.type.size), "a size", 1)
            value = self._value(initial)
            self.scope[name] = self.constants[name] = (
                value if isinstance(value, Angle) else qasm_syntax.Turn(value, bits)
            )
        elif initial is not None and type_name not in ("BitType", "BoolType", "DurationType", "StretchType"):
            raise ValueError(f"classical code with a value of {type_name} is not supported")

    def _value(self, node: Any) -> AngleLike:
        return qasm_syntax.evaluate(node, self.scope, self.version)

    def _act(self, line: int, action: Call | str, angles: list[AngleLike], nodes: list[Any]) -> None:
        operands = [self._operand(node) for node in nodes]
        lengths = {len(operand) for operand in operands if not isinstance(operand, int)}
        if len(lengths) > 1:
            raise ValueError(f"registers of different sizes {sorted(lengths)} cannot be broadcast")
        count = lengths.pop() if lengths else 1
        self.size += count * (1 if isinstance(action, str) else action.size())
        if self.size > MAX_GATES:
            raise ValueError(f"the circuit expands to more than the limit of {MAX_GATES:,} gates")
        self.actions.append((line, action, angles, operands, count))

    def _operand(self, node: Any) -> Sequence[int] | int:
        name = node.name if isinstance(node.name, str) else node.name.name
        if name.startswith("$") and not self.registers:  # a hardware qubit
            self.num_qubits = max(self.num_qubits, _checks.integer(int(name[1:]), "a qubit", 0, MAX_QUBITS - 1) + 1)
            return int(name[1:])
        if name not in self.registers:
            raise ValueError(f"the qubit register {name!r} is not declared")
        register = self.registers[name]
        if not hasattr(node, "indices"):
            return register
        index = node.indices[0]
        if isinstance(register, int) or len(node.indices) > 1 or (isinstance(index, list) and len(index) > 1):
            raise ValueError(f"{name} has too many indices")

        def at(expression: Any) -> int:
            position = self._value(expression)
            if type(position) is not int or not (0 if self.version == 2 else -len(register)) <= position < len(
                register
            ):
                raise ValueError(f"the index {position} is out of range for {name}[{len(register)}]")
            return register[position]

        if not isinstance(index, list):
            return [at(value) for value in index.values]
        part = index[0]
        if type(part).__name__ != "RangeDefinition":
            return at(part)
        step = 1 if part.step is None else _checks.integer(self._value(part.step), "a step", -MAX_QUBITS)
        ends = [
            at(end) if end is not None else register[k if step > 0 else -1 - k]
            for end, k in ((part.start, 0), (part.end, -1))
        ]
        return range(ends[0], ends[1] + (1 if step > 0 else -1), step)

    def circuit(self, inputs: Collection[str]) -> Circuit:
        if not self.num_qubits:
            raise ValueError("the file declares no qubits")
        if unknown := set(inputs) - set(self.free):
            raise ValueError(f"the file has no input called {min(unknown)!r}")
        assembler = Assembler(Circuit(self.num_qubits))
        for name in self.free:
            (assembler.circuit.input if name in inputs else assembler.circuit.parameter)(name)
        for line, action, angles, operands, count in self.actions:
            with _at_line(line):
                for turn in range(count):
                    qubits = [operand if isinstance(operand, int) else operand[turn] for operand in operands]
                    self._apply(assembler, action, angles, qubits, line)
        return assembler.circuit

    def _apply(
        self, assembler: Assembler, action: Call | str, angles: list[AngleLike], qubits: list[int], line: int
    ) -> None:
        if len(set(qubits)) != len(qubits):
            raise ValueError(f"a qubit is repeated in {qubits}")
        if isinstance(action, Call):
            for operation in qasm_gates.expand(action, angles, qubits, self.constants, self.version):
                assembler.gate(*operation)
        elif action == "measure":
            assembler.measure(qubits[0], f" on line {line}")
        else:
            assembler.reset(qubits[0])
