"""Evolved operators, overlaps and the loss of compression, against dense matrices."""

import itertools
from unittest import mock

import numpy as np
import pennylane as qml
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from qiskit import qasm2
from qiskit.quantum_info import Operator
from scipy.linalg import expm

import torchprop as tp
from tests.support.problems import Problem, value_and_gradient
from tests.support.simulators import dense, state_vector
from torchprop.compression import loss as loss_module
from torchprop.compression.loss import Images, loss_between
from torchprop.training import compress


def unitary_of(problem, theta=None):
    program = problem._bound([*(problem.theta if theta is None else theta), *problem.inputs])
    labels = itertools.product("01", repeat=problem.num_qubits)
    return torch.stack([state_vector(label, program).flatten() for label in labels], 1)


def matrix(operator, size):
    return dense([*operator, (0.0, "")], size)


def exported(circuit, theta=None):
    return Operator(qasm2.loads(circuit.to_qasm(theta))).reverse_qargs().data


def loss_of(ours, target):
    size, both = len(ours).bit_length() - 1, ours @ target.conj().T
    paulis = [dense([(1, f"{letter}{qubit}")], size) for qubit in range(size) for letter in "XYZ"]
    return 0.5 - sum(np.trace(p @ both.conj().T @ p @ both).real for p in paulis) / (6 * size * 2**size)


@given(seed=st.integers(0, 10**6))
def test_evolve(seed):
    problem = Problem(seed, 4, 20)
    gate = unitary_of(problem).numpy()
    expected = gate.conj().T @ matrix(problem.terms, 4) @ gate
    exact, cut = (
        tp.evolve(problem.circuit, problem.observable, problem.theta, inputs=problem.inputs, threshold=t)
        for t in (0, 0.02)
    )
    np.testing.assert_allclose(matrix(exact, 4), expected, atol=1e-10)
    assert exact.dropped_norm == 0
    assert all(abs(value) >= 0.02 for value, _ in cut)
    assert np.linalg.norm(matrix(cut, 4) - expected) / 4 == pytest.approx(cut.dropped_norm, rel=0.5, abs=1e-7)


def test_operators_leave_in_every_form(tmp_path):
    hamiltonian = tp.hamiltonians.xxz(70) + 0.5
    evolved = tp.evolve(tp.ansatz.trotter(hamiltonian, 1, time=0.1), tp.PauliSum([(1, "Y64"), (2, "")]), threshold=1e-3)
    tp.write_observable(tmp_path / "o.txt", evolved)
    assert len(evolved) > 10
    assert tp.read_observable(tmp_path / "o.txt") == tp.from_qiskit(evolved.to_qiskit(70)) == evolved
    small = Problem(1).observable + 1
    np.testing.assert_allclose(qml.matrix(small.to_pennylane(), wire_order=range(4)), matrix(small, 4), atol=1e-14)
    np.testing.assert_allclose(Operator(small.to_qiskit(4)).reverse_qargs().data, matrix(small, 4), atol=1e-14)


@pytest.mark.parametrize("threshold", [None, 0])
@given(seed=st.integers(0, 10**6))
def test_overlaps(threshold, seed):
    problem, other = Problem(seed, 3, 15), Problem(seed + 1, 3, 1).observable
    pairs = [other, problem.observable], [problem.observable, problem.observable]
    module = tp.overlap(problem.circuit, *pairs, threshold=threshold)

    def reference(theta):
        gate, (lefts, rights) = (
            unitary_of(problem, theta),
            ([torch.from_numpy(matrix(o, 3)) for o in side] for side in pairs),
        )
        return torch.stack(
            [(a @ gate.conj().T @ b @ gate).trace().real / 8 for a, b in zip(lefts, rights, strict=True)]
        )

    ours = value_and_gradient(lambda theta: module(problem.inputs, theta=theta), problem.theta)
    torch.testing.assert_close(ours, value_and_gradient(reference, problem.theta), atol=1e-10, rtol=0)


def test_a_truncated_overlap_knows_its_error():
    circuit, word = tp.ansatz.brickwork(8, 4), tp.PauliSum([(1, "Z3")])
    exact, cut = tp.overlap(circuit, word, word), tp.overlap(circuit, word, word, threshold=3e-3)
    theta = 4 * exact.theta.detach()
    assert 0 < abs(exact(theta=theta) - cut(theta=theta)) <= cut.error_estimate(theta=theta) < 0.05


def test_the_loss_is_the_stated_one():
    circuits = [tp.ansatz.trotter(tp.hamiltonians.j1j2(4), steps, time=0.5) for steps in (1, 3)]
    loss = loss_between(*(Images(circuit, 10**9).at(np.zeros(0), 0) for circuit in circuits))
    assert loss == pytest.approx(loss_of(*map(exported, circuits)), abs=1e-10)


@pytest.mark.parametrize(
    "hamiltonian",
    [tp.hamiltonians.ising(tp.lattices.square(2, 3)), tp.hamiltonians.xxz(5, h=0.3), Problem(4).observable],
    ids=["ising", "xxz", "random"],
)
def test_an_evolution(hamiltonian):
    result, size = compress(hamiltonian, 0.4, 2, max_seconds=5), hamiltonian.num_qubits
    target = expm(-0.4j * matrix(hamiltonian, size))
    assert loss_of(exported(result.circuit, result.theta), target) == pytest.approx(
        result.loss, rel=0.02, abs=result.uncertainty
    )
    assert loss_of(exported(result.circuit, result.start_theta), target) == pytest.approx(result.start_loss, rel=0.01)
    assert result.loss < result.start_loss / 2


def test_the_published_example_and_the_steps_that_trotter_needs():
    hamiltonian = -tp.hamiltonians.ising(tp.lattices.square(3, 3))
    result = compress(hamiltonian, 0.42, 2, target_steps=8)
    true = loss_of(exported(result.circuit, result.theta), exported(result.target))
    assert true == pytest.approx(result.loss, abs=result.uncertainty)
    assert round(true, 6) <= 7.8e-5 < result.start_loss / 6
    enough, too_few = (
        compress(hamiltonian, 0.42, result.trotter_steps - less, target_steps=8, max_seconds=0).loss for less in (0, 1)
    )
    assert enough <= result.loss < too_few


def test_a_circuit_into_a_circuit_of_ones_own():
    ansatz = tp.ansatz.hardware_efficient(3, depth=1)
    hidden = 0.3 * torch.randn(len(ansatz.parameter_names), dtype=torch.float64)
    target = tp.from_qiskit(ansatz.to_qiskit(hidden))
    result = compress(target, circuit=ansatz, theta=0 * hidden)
    assert loss_of(exported(result.circuit, result.theta), exported(target)) < 1e-6 < 1e-3 < result.start_loss


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c, o: tp.evolve(c, o), "give theta"),
        (lambda c, o: tp.evolve(c.with_noise(one_qubit=0.1), o), "unitary"),
        (lambda c, o: tp.overlap(c, [o, o], [o]), "of one length"),
        (lambda c, o: compress(c, circuit=c), "no free parameters"),
        (lambda c, o: compress(o, 0.1, circuit=c), "starting values"),
        (lambda c, o: compress(o, 0.1, 0), "steps must be at least 1"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(tp.ansatz.brickwork(3, 1), tp.hamiltonians.ising(3))


@pytest.mark.parametrize("seed", range(6))
def test_neighbourhoods_change_no_number(seed):
    rng = np.random.default_rng(seed)
    size, circuits = 70, []
    labels = rng.permutation(size).tolist()
    for _ in range(2):
        circuit = tp.Circuit(size)
        for place in rng.integers(size - 2, size=150).tolist():
            a, b, c = labels[place : place + 3]
            if rng.random() < 0.1:
                circuit.cx(a, b)
            else:
                circuit.pauli_rotation("".join(rng.choice(list("XYZ"), 2)), rng.normal(0, 0.4), [a, [b, c][place % 2]])
        circuit.single_excitation(0.3, 4, 6)
        circuits.append(circuit)
    chosen = rng.choice(3 * size, 4, replace=False).tolist()
    with mock.patch.object(loss_module, "_FEWEST_QUBITS", 2):
        near = [Images(circuit, 10**9).at(np.zeros(0), 1e-3, chosen) for circuit in circuits]
    with mock.patch.object(loss_module, "_WORTH_A_CUT", 0):
        whole = [Images(circuit, 10**9).at(np.zeros(0), 1e-3, chosen) for circuit in circuits]
    assert len(near[0][0].qubits) < len(whole[0][0].qubits) == size
    assert loss_between(near[0], whole[0]) < 1e-24
    assert loss_between(*near) == pytest.approx(loss_between(*whole), abs=1e-12)


def test_training_in_neighbourhoods_gives_the_loss_of_the_whole(monkeypatch):
    hamiltonian = tp.hamiltonians.ising(24)
    near = compress(hamiltonian, 0.3, 1, target_steps=4)
    monkeypatch.setattr(loss_module, "_WORTH_A_CUT", 0)
    assert near.loss == pytest.approx(compress(hamiltonian, 0.3, 1, target_steps=4).loss, rel=1e-3)
    assert near.loss < near.start_loss / 1.2
