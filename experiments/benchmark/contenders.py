"""Each library behind one interface. Peers run in environments without torchprop, so imports are local.

A contender takes a workload and does its imports and translation, which are not timed. It returns
`propagate`, which is timed, and which returns `step`: angles [B, P] to values [B] and gradients [B, P].
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from experiments import workloads
from experiments.benchmark import compiled_network
from experiments.workloads import Workload

Step = Callable[[np.ndarray], tuple[Any, Any]]
Propagate = Callable[[], Step]

_TO_Z = {"X": ["h"], "Y": ["sdg", "h"], "Z": []}


def _one_by_one(function: Callable[[np.ndarray], tuple[Any, Any]]) -> Step:
    return lambda angles: tuple(zip(*map(function, angles), strict=True))  # type: ignore[return-value]


def torchprop(workload: Workload, device: str, **choices: str) -> Propagate:
    import torch

    import torchprop as tp

    circuit, hamiltonian = workload.for_torchprop()
    if not choices and workload.num_qubits < 10:  # the warm-up is too small to load the kernels for tiles
        tp.propagate(*workloads.paper(24).for_torchprop())().backward()
    if choices.get("method") == "scan" and workload.num_qubits < 10:  # and for a ring, which is scanned word by word
        ring = tp.lattices.chain(4, periodic=True)
        tp.expectation(tp.ansatz.hardware_efficient(ring, 1), tp.hamiltonians.ising(ring), method="scan")().backward()

    def propagate() -> Step:
        options: Any = {
            **choices,
            "device": device,
            "progress": False,
            "max_memory": "2GB" if "method" in choices else "8GB",
        }
        surrogate = (tp.expectation if "method" in choices else tp.propagate)(
            circuit, hamiltonian, **options, **workload.cutoffs
        )

        def step(angles: np.ndarray) -> tuple[Any, Any]:
            # One sample has no batch axis, as in a training loop.
            theta = torch.from_numpy(angles[0] if len(angles) == 1 else angles).to(device).requires_grad_()
            values = surrogate(theta=theta)
            (values.sum() if values.dim() else values).backward()
            gradients = theta.grad.numpy(force=True)  # type: ignore[union-attr]
            return values.numpy(force=True).reshape(-1), gradients.reshape(angles.shape)

        step.nodes = getattr(surrogate, "num_nodes", None)  # type: ignore[attr-defined]
        return step

    return propagate


def _pennylane_problem(workload: Workload, has_rotations: bool) -> tuple[Callable[[Any], Any], Any]:
    import pennylane as qml

    def circuit(angles: Any) -> Any:
        index = 0
        for name, qubits in workload.gates:
            if name.islower():
                (qml.CZ if name == "cz" else qml.CNOT)(qubits)
                continue
            if len(name) == 1:
                getattr(qml, f"R{name}")(angles[index], qubits[0])
            elif has_rotations:
                qml.PauliRot(angles[index], name, qubits)
            else:  # through Cliffords, inside which a weight cutoff also acts
                for forward in (True, False):
                    for letter, qubit in zip(name, qubits, strict=True):
                        for _ in range({"X": 1, "Y": 1 if forward else 3, "Z": 0}[letter]):
                            (qml.Hadamard if letter == "X" else qml.SX)(qubit)
                    for gate in (qml.CNOT, qml.RZ, qml.CNOT) if forward else ():
                        gate(qubits) if gate is qml.CNOT else gate(angles[index], qubits[1])
            index += 1
        return qml.expval(hamiltonian)

    words = [qml.pauli.PauliWord(dict(zip(qs, letters, strict=True))).operation() for _, letters, qs in workload.terms]
    hamiltonian = qml.dot([value for value, _, _ in workload.terms], words)
    return circuit, qml


def pauli_propagator(workload: Workload, _device: str) -> Propagate:
    from pprop.propagator import Propagator

    circuit, cutoffs = _pennylane_problem(workload, has_rotations=False)[0], workload.cutoffs
    propagator = Propagator(lambda angles: [circuit(angles)], cutoffs.get("max_weight"), cutoffs.get("max_frequency"))

    def propagate() -> Step:
        propagator.propagate(use_dead_qubit_pruner=True, use_xy_weight_pruner=True, eval_n_jobs=2, n_threads=2)
        return _one_by_one(lambda angles: tuple(part[0] for part in propagator.eval_and_grad(angles)))

    return propagate


def _absorb_cliffords(workload: Workload) -> tuple[list[tuple[float, Any, Any]], list[tuple[float, Any, Any]]]:
    """The rotations and the terms, with each Clifford gate moved in front of all rotations.

    That would change weights, so under a weight cutoff only the one-qubit parts of a gate move,
    and its entangling part stays as a rotation by π/2, marked by a sign of ±2.
    """
    images = {
        (letter, q): (1 << q if letter == "X" else 0, 1 << q if letter == "Z" else 0, 0)
        for q in range(workload.num_qubits)
        for letter in "XZ"
    }

    def times(a: tuple[int, ...], b: tuple[int, ...]) -> tuple[int, int, int]:  # of i^k X^x Z^z
        return a[0] ^ b[0], a[1] ^ b[1], a[2] + b[2] + 2 * (a[1] & b[0]).bit_count()

    def image(value: float, letters: str, qubits: tuple[int, ...]) -> tuple[float, Any, Any]:
        parts = [
            images[part, q] for letter, q in zip(letters, qubits, strict=True) for part in letter.replace("Y", "XZ")
        ]
        x, z, k = functools.reduce(times, parts, (0, 0, letters.count("Y")))
        support = [q for q in range((x | z).bit_length()) if (x | z) >> q & 1]
        word = "".join("IXZY"[(x >> q & 1) + 2 * (z >> q & 1)] for q in support)
        return value * (1 - (k - word.count("Y")) % 4), word, support

    rotations = []
    for name, qubits in workload.gates:
        if name.isupper():
            rotations.append(image(1.0, name, qubits))
            continue
        (a, b), (acts, other) = qubits, "ZX" if name == "cz" else "XZ"
        if "max_weight" in workload.cutoffs:
            for letter, q, turned in (("Z", a, "X"), (acts, b, other)):
                images[turned, q] = times(times((0, 0, 1), images[letter, q]), images[turned, q])
            rotations.append(image(-2.0, "Z" + acts, qubits))
            continue
        images["X", a], images[other, b] = (
            times(images["X", a], images[acts, b]),
            times(images["Z", a], images[other, b]),
        )
    return rotations, [image(*term) for term in workload.terms]


def monoprop(workload: Workload, _device: str) -> Propagate:
    from monoprop import Circuit, ExpGate, Pauli, PauliOperator, PauliPropagator

    if "max_frequency" in workload.cutoffs:
        raise NotImplementedError("no frequency cutoff")
    size, (rotations, terms) = workload.num_qubits, _absorb_cliffords(workload)
    free = [index for index, (sign, _, _) in enumerate(rotations) if abs(sign) == 1]
    numbers, fixed = {index: k for k, index in enumerate(free)}, [np.pi / 4] * (len(free) < len(rotations))
    gates = [
        ExpGate(PauliOperator({Pauli(word, qubits): -sign / 2}, size), numbers.get(index, len(free)))
        for index, (sign, word, qubits) in enumerate(rotations)
    ]
    circuit = Circuit(gates, size, workload.angles()[0].tolist() + fixed)
    operator = PauliOperator({Pauli(word, qubits): value for value, word, qubits in terms}, size)

    def propagate() -> Step:
        # The tolerance removes the cosines of the fixed quarter turns.
        cutoff, tolerance = workload.cutoffs.get("max_weight", size), 1e-14 if fixed else None
        propagator = PauliPropagator(operator, [], cutoff=cutoff, lower_atol=tolerance)
        propagator.build_graph(circuit)
        function = propagator.expectation_value_and_gradient_functional(pare_threshold=1e-14)

        def one(angles: np.ndarray) -> tuple[Any, Any]:
            value, gradient = function(np.concatenate([angles, fixed]))
            return value, gradient[: len(free)]

        return _one_by_one(one)

    return propagate


def tencirpauli(workload: Workload, _device: str) -> Propagate:
    """It propagates numbers, so it does all its work again in each step."""
    import tencirpauli as tcp
    from tencirpauli.advanced import GateTape, PropagationEngine

    if "max_frequency" in workload.cutoffs:
        raise NotImplementedError("no frequency cutoff")
    size, count = workload.num_qubits, itertools.count()
    tape = GateTape(size)
    for name, qubits in workload.gates:
        if name.islower():
            (tape.cz if name == "cz" else tape.cnot)(*qubits)
        elif len(set(name)) == 1:
            getattr(tape, f"r{name.lower()}")(*qubits, parameter=next(count))
        else:  # through one-qubit Cliffords, which change no weight
            for gate, qubit in [(g, q) for p, q in zip(name, qubits, strict=True) for g in _TO_Z[p]]:
                getattr(tape, gate)(qubit)
            tape.rzz(*qubits, parameter=next(count))
            for gate, qubit in [(g, q) for p, q in zip(name, qubits, strict=True) for g in _TO_Z[p][::-1]]:
                getattr(tape, gate.removesuffix("dg"))(qubit)
    labels = [
        ("".join(dict(zip(qs, word, strict=True)).get(q, "I") for q in range(size)), c)
        for c, word, qs in workload.terms
    ]
    operator = tcp.PauliOperator.from_terms(size, labels)

    def propagate() -> Step:
        engine = PropagationEngine(tape, operator, max_weight=workload.cutoffs.get("max_weight"), max_bytes=8 * 10**9)
        return _one_by_one(lambda angles: ((found := engine.value_and_grad(angles)).value, found.gradient))

    return propagate


def tensorcircuit(workload: Workload, _device: str) -> Propagate:
    return compiled_network.value_and_gradient(workload)


def lightning(workload: Workload, _device: str) -> Propagate:
    circuit, qml = _pennylane_problem(workload, has_rotations=True)

    def propagate() -> Step:
        gradient = qml.grad(
            qml.QNode(circuit, qml.device("lightning.qubit", workload.num_qubits), diff_method="adjoint")
        )

        def one(angles: np.ndarray) -> tuple[Any, Any]:
            result = gradient(qml.numpy.array(angles))
            return gradient.forward, result

        return _one_by_one(one)

    return propagate


def quimb(workload: Workload, device: str) -> Propagate:
    """One contraction of bra, operator and ket, on a path found once, differentiated by torch."""
    import torch
    from quimb import pauli
    from quimb.tensor.contraction import array_contract_expression

    from torchprop.reference.dmrg import trimmed_arrays

    def tensor(array: Any) -> Any:
        return torch.tensor(np.asarray(array), dtype=torch.complex128, device=device)

    size = workload.num_qubits
    wires = [f"{q}.start" for q in range(size)]
    indices: list[tuple[str, ...]] = [(wire,) for wire in wires]
    fixed = {q: tensor([1, 0]) for q in range(size)}
    places: dict[str, list[tuple[int, int]]] = {}  # for each axis: the tensor's place, and its angle's
    for number, (name, qubits) in enumerate(workload.gates):
        old, new = [wires[q] for q in qubits], [f"{q}.{number}" for q in qubits]
        if name.isupper():
            places.setdefault(name, []).append((len(indices), sum(map(len, places.values()))))
            indices.append((*new, *old))
        else:  # split in two, joined by a bond of size 2
            halves = [np.diag([1, 0]), np.diag([0, 1])], [np.eye(2), pauli(name[1])]
            for half, out, into in zip(halves, new, old, strict=True):
                fixed[len(indices)] = tensor(half)
                indices.append((f"bond{number}", out, into))
        for q, wire in zip(qubits, new, strict=True):
            wires[q] = wire
    operator = [tensor(array) for array in trimmed_arrays(workload.for_torchprop()[1])]
    links = [(*(f"link{k}" for k in (q - 1, q) if 0 <= k < size - 1), wires[q] + "*", wires[q]) for q in range(size)]
    axes = {name: tensor(functools.reduce(np.kron, map(pauli, name))) for name in places}

    def propagate() -> Step:
        inputs = [*indices, *(tuple(index + "*" for index in term) for term in indices), *links]
        shapes = [(2,) * len(term) for term in indices] * 2 + [tuple(array.shape) for array in operator]
        contract = array_contract_expression(inputs, (), shapes=shapes, optimize="random-greedy", cache=False)

        def one(angles: np.ndarray) -> tuple[Any, Any]:
            theta, ket = torch.tensor(angles, device=device, requires_grad=True), dict(fixed)
            for name, pairs in places.items():
                half = theta[[angle for _, angle in pairs], None, None] / 2
                gates = half.cos() * (axes[name] @ axes[name]) - 1j * half.sin() * axes[name]
                ket |= dict(zip((place for place, _ in pairs), gates.view(-1, *[2] * 2 * len(name)), strict=True))
            arrays = [ket[place] for place in range(len(indices))]
            value = contract(*arrays, *(array.conj() for array in arrays), *operator).real
            return value.item(), torch.autograd.grad(value, theta)[0].cpu().numpy()

        return _one_by_one(one)

    return propagate


CONTENDERS: dict[str, Callable[[Workload, str], Propagate]] = {
    "torchprop": torchprop,
    "torchprop scan": functools.partial(torchprop, method="scan"),
    "torchprop tensor": functools.partial(torchprop, evaluator="tensor", frontier="tensor"),
    "pauli-propagator": pauli_propagator,
    "monoprop": monoprop,
    "TenCirPauli": tencirpauli,
    "TensorCircuit-NG": tensorcircuit,
    "quimb": quimb,
    "lightning.qubit": lightning,
}
