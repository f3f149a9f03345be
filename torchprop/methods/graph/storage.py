"""A surrogate as one safetensors file. docs/file-format.md states the format."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save as serialize

from torchprop import _checks
from torchprop._devices import host_doubles
from torchprop._files import PathLike, atomic_path
from torchprop.circuit.angles import BINARY, UNARY, ExpressionTable
from torchprop.circuit.records import from_record, to_record
from torchprop.lowering.steps import Arguments
from torchprop.methods.graph.module import Surrogate
from torchprop.methods.graph.nodes import FACTOR_LENGTH, Graph
from torchprop.methods.graph.truncation import Cutoffs, Truncation
from torchprop.pauli.sums import PauliSum

FORMAT = "torchprop.surrogate"
FORMAT_VERSION = 1

_DTYPES = {
    str(dtype).removeprefix("torch."): dtype for dtype in (torch.float64, torch.float32, torch.float16, torch.bfloat16)
}
# The type and the trailing shape of each array.
_ARRAYS: dict[str, tuple[str, tuple[int, ...]]] = {
    "description": ("U8", ()),
    "theta": ("F64", ()),
    "nodes": ("I32", (4,)),
    "scales": ("F64", ()),
    "primitives": ("I32", (FACTOR_LENGTH,)),
    "roots": ("I32", (2,)),
    "levels": ("I64", ()),
}


def _digest(arrays: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(f"{name}:{len(arrays[name])}:".encode())
        digest.update(arrays[name].reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def save(surrogate: Surrogate, path: PathLike) -> None:
    observables = surrogate.observables
    description = {
        "circuit": to_record(surrogate._circuit),
        "observables": [list(o) for o in ([observables] if isinstance(observables, PauliSum) else observables)],
        "single": surrogate._single,
        "expressions": surrogate._rows,
        "angles": surrogate._angles,
        "gains": surrogate._gains,
        "cutoffs": surrogate.truncation.cutoffs,
        "dropped": surrogate.truncation.dropped,
        "dtype": str(surrogate.theta.dtype).removeprefix("torch."),
        "evaluator": surrogate.evaluator,
    }
    arrays = {
        "description": np.frombuffer(json.dumps(description).encode(), np.uint8),
        "theta": host_doubles(surrogate.theta).contiguous().numpy(),
        **surrogate._graph()._asdict(),
    }
    _assemble(arrays)  # so that no file is written which would not load
    metadata = {"format": FORMAT, "version": str(FORMAT_VERSION), "sha256": _digest(arrays)}
    with atomic_path(path) as scratch:
        scratch.write_bytes(serialize(arrays, metadata))


def load(path: PathLike) -> Surrogate:
    """Read a file written by `Surrogate.save`, onto the CPU. Nothing in it is unpickled or run.

    Raises:
        ValueError: The file at `path` is damaged, or from a later release.

    >>> import torchprop as tp
    >>> import tempfile
    >>> circuit, hamiltonian = tp.ansatz.local_entangler(4, 1), tp.hamiltonians.annni(4)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     tp.propagate(circuit, hamiltonian).save(f'{folder}/energy.safetensors')
    ...     print(tp.load(f'{folder}/energy.safetensors').is_exact)
    True
    """
    if not Path(path).is_file():
        raise FileNotFoundError(f"there is no file {path}")
    try:
        with safe_open(path, "numpy") as file:
            metadata = file.metadata() or {}
            _check_header(path, metadata)
            return _read(path, file, metadata)
    except SafetensorError as error:
        raise ValueError(f"{path} is not a torchprop surrogate file, or is cut off or damaged ({error})") from None


def _check_header(path: PathLike, metadata: Mapping[str, str]) -> None:
    if metadata.get("format") != FORMAT:
        raise ValueError(f"{path} is a safetensors file, but not a torchprop surrogate")
    version = metadata.get("version", "")
    if version != str(FORMAT_VERSION):
        newer = version.isdecimal() and int(version[:9]) > FORMAT_VERSION
        cause = "it is from a newer torchprop, so upgrade" if newer else "it is damaged"
        raise ValueError(f"{path} has format version {version[:20]!r} and this release reads {FORMAT_VERSION}: {cause}")


def _read(path: PathLike, file: Any, metadata: Mapping[str, str]) -> Surrogate:
    try:
        _require(set(file.keys()) == set(_ARRAYS), "its arrays are not those of a surrogate")
        for name, (dtype, trailing) in _ARRAYS.items():
            shape = file.get_slice(name).get_shape()
            fits = file.get_slice(name).get_dtype() == dtype and len(shape) > 0 and tuple(shape[1:]) == trailing
            _require(fits, f"{name} has the wrong type or shape")
        arrays = {name: file.get_tensor(name) for name in _ARRAYS}
        _require(_digest(arrays) == metadata.get("sha256"), "its checksum does not match")
        return _assemble(arrays)
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError) as error:
        raise ValueError(f"{path} is damaged or was altered: {error}") from None


def _require(condition: Any, problem: str) -> None:
    if not condition:
        raise ValueError(problem)


def _assemble(arrays: Mapping[str, np.ndarray]) -> Surrogate:
    description = json.loads(arrays["description"].tobytes())
    circuit = from_record(description["circuit"])
    observables = [PauliSum(terms) for terms in description["observables"]]
    _require(len(observables) == 1 if description["single"] else observables, "the observables are missing")
    _require(all(o.num_qubits <= circuit.num_qubits for o in observables), "an observable is wider than the circuit")
    _require(len(arrays["theta"]) == len(circuit.parameter_names), "theta does not fit the circuit")
    arguments = _arguments(description, (*circuit.parameter_names, *circuit.input_names))
    graph = Graph(*(arrays[name] for name in Graph._fields))
    _check_graph(graph, arguments.num_primitives, sum(map(len, observables)))
    cutoffs = Cutoffs(**description["cutoffs"]).given()
    dropped = {_checks.choice(k, "a cutoff", cutoffs): _checks.integer(n, k) for k, n in description["dropped"].items()}
    surrogate = Surrogate(
        circuit,
        observables[0] if description["single"] else observables,
        graph,
        arguments,
        Truncation(cutoffs, dropped),
        torch.from_numpy(arrays["theta"]),
    )
    surrogate.evaluator = description["evaluator"]
    return surrogate.to(_DTYPES[description["dtype"]])


def _arguments(description: Mapping[str, Any], names: tuple[str, ...]) -> Arguments:
    table = ExpressionTable(names)
    rows = [tuple(row) for row in description["expressions"]]
    _require(rows[: len(names)] == table.rows, "the expressions do not start with the circuit's angles")
    for operation, *operands in rows[len(names) :]:
        if operation == "number":
            operands = [_checks.real(operands[0], "a number")]
        else:
            _require(
                len(operands) == (2 if operation in BINARY else 1 if operation in UNARY else -1), "a bad expression"
            )
            operands = [_checks.integer(operand, "an expression index", 0, len(table.rows) - 1) for operand in operands]
            _require(any(table.rows[operand][0] != "number" for operand in operands), "an expression of numbers alone")
        table.rows.append((operation, *operands))
    angles, gains = (
        {_checks.integer(row, "an expression index", 0, len(rows) - 1): k for k, row in enumerate(description[key])}
        for key in ("angles", "gains")
    )
    _require(all(rows[row][0] != "number" for row in (*angles, *gains)), "an angle or a gain is a number")
    return Arguments(table, angles, gains)


def _check_graph(graph: Graph, num_primitives: int, num_words: int) -> None:
    """The kernels check no bounds, so every index is checked here."""
    nodes, scales, primitives, roots, levels = graph

    def within(indices: np.ndarray, bound: Any) -> bool:
        return bool(((indices >= 0) & (indices < bound)).all())

    _require(len(levels) and levels[0] == 1 and levels[-1] == len(nodes), "the levels do not cover the nodes")
    _require(within(levels, len(nodes) + 1) and (np.diff(levels) > 0).all(), "the levels are out of order")
    _require(len(scales) == len(primitives) > 0 and np.isfinite(scales).all(), "the factors are malformed")
    _require(scales[0] == 0 and not primitives[0].any() and not nodes[0].any(), "node 0 or factor 0 is wrong")
    _require(within(primitives, num_primitives), "a primitive index is out of range")
    _require(not ((primitives[:, :-1] == 0) & (primitives[:, 1:] != 0)).any(), "a factor is padded in the middle")
    _require(within(nodes[:, ::2], len(scales)) and within(roots[:, 0], len(scales)), "a factor index is out of range")
    below = np.repeat(levels[:-1].astype(np.int32), np.diff(levels))[:, None]
    _require(within(nodes[1:, 1::2], below) and within(roots[:, 1], len(nodes)), "a node index is out of range")
    _require(len(roots) == num_words, "the roots do not fit the observables")
