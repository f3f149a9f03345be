"""Excitation gates, in every method and every exporter, against exponentials of dense ladder operators."""

import random

import numpy as np
import pennylane as qml
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from qiskit import qasm2
from qiskit.quantum_info import Operator
from scipy.linalg import expm
from scipy.stats import ortho_group, unitary_group

import torchprop as tp
from tests.methods.test_every_method import WAYS
from tests.support.fermions import lowering
from tests.support.problems import doubles, value_and_gradient
from tests.support.simulators import STATES, dense


def generator(modes, count):
    half, ladders = len(modes) // 2, [lowering(mode, count).toarray() for mode in modes]
    moved = np.linalg.multi_dot([*(ladder.T for ladder in ladders[half:]), *ladders[:half][::-1]])
    return (moved - moved.T) / 2


def excite(circuit, angle, modes):
    (circuit.single_excitation if len(modes) == 2 else circuit.double_excitation)(angle, *modes)


def assert_same_gate(first, second):
    assert abs(np.vdot(first, second)) == pytest.approx(len(first), abs=1e-9)


def as_matrix(circuit):
    return Operator(circuit.to_qiskit()).reverse_qargs().data


@given(modes=st.permutations(range(6)), count=st.sampled_from([2, 4]), angle=st.floats(-7, 7))
def test_exports(modes, count, angle):
    circuit, modes = tp.Circuit(6), modes[:count]
    excite(circuit, circuit.parameter("a"), modes)
    target, written = expm(angle * generator(modes, 6)), qasm2.loads(circuit.to_qasm([angle]))
    assert_same_gate(target, Operator(written).reverse_qargs().data)
    assert_same_gate(target, Operator(circuit.to_qiskit().assign_parameters([angle])).reverse_qargs().data)
    assert_same_gate(target, qml.matrix(circuit.to_pennylane([angle]), wire_order=range(6))())
    ends = sorted(modes)
    string = sum(ends[1::2]) - sum(ends[::2]) - count // 2
    assert written.num_nonlocal_gates() == {2: 2, 4: 13}[count] + 2 * string


@pytest.mark.parametrize("way", ["graph", "state", "state in torch", "scan", "numeric"])
@given(seed=st.integers(0, 10**6))
def test_random_circuits(way, seed):
    rng, size = random.Random(seed), 4 + seed % 4
    labels = "".join(rng.choice("01" if seed % 3 else "0101+r") for _ in range(size))
    circuit, gates = tp.Circuit(size, initial_state=labels), []
    symbols = [circuit.parameter(f"t{k}") for k in range(5)]
    for _ in range(12):
        modes, column, number = rng.sample(range(size), rng.choice([1, 2, 4, 4])), rng.randrange(7), rng.uniform(-9, 9)
        number = rng.choice([number, number, 0.0, np.pi, 4 * np.pi])
        angle = symbols[column] if column < 5 else number
        if len(modes) == 1:
            letter = rng.choice("xyz")
            getattr(circuit, f"r{letter}")(angle, modes[0])
            gates.append((-0.5j * np.asarray(dense([(1, f"{letter.upper()}{modes[0]}")], size)), column, number))
        else:
            excite(circuit, angle, modes)
            gates.append((generator(modes, size) + 0j, column, number))
    terms = [
        (rng.uniform(-1, 1), " ".join(f"{rng.choice('XYZZ')}{q}" for q in rng.sample(range(size), rng.randint(1, 4))))
        for _ in range(20)
    ]

    def reference(theta):
        state = torch.ones(1, dtype=torch.complex128)
        for label in labels:
            state = torch.kron(state, torch.tensor(STATES[label], dtype=torch.complex128))
        for matrix, column, number in gates:
            angle, matrix = theta[column] if column < 5 else doubles(number), 2 * torch.from_numpy(matrix)
            state = state + (angle / 2).sin() * (matrix @ state) + (1 - (angle / 2).cos()) * (matrix @ (matrix @ state))
        return (state.conj() @ torch.as_tensor(dense(terms, size)).to(state) @ state).real / state.norm() ** 2

    module, theta = (
        tp.expectation(circuit, tp.PauliSum(terms), **WAYS[way]),
        doubles([0, *(rng.uniform(-3, 3) for _ in range(4))]),
    )
    torch.testing.assert_close(
        value_and_gradient(lambda t: module(theta=t), theta), value_and_gradient(reference, theta), atol=1e-10, rtol=0
    )


@pytest.fixture(scope="module")
def chain():
    hamiltonian = tp.fermions.hubbard(7, U=3, electrons=(3, 3))
    circuit, theta = tp.fermions.uccsd(hamiltonian, min_amplitude=0.02)
    return circuit, hamiltonian.to_qubits(), theta


def test_an_excitation_is_one_step(chain):
    circuit, hamiltonian, _ = chain
    gates = sum(operation.name == "excitation" for operation in circuit._operations)
    assert (
        tp.expectation(circuit, hamiltonian, method="numeric", threshold=1e-3)._model.regions[0].steps.sizes.size
        == gates
    )
    from torchprop.methods.costs import Survey

    assert all(len(cone.rotations) <= gates for cone in Survey(circuit, hamiltonian, 10**9).cones)


@pytest.mark.parametrize("threads", [1, 2])
def test_a_long_state_and_many_words(chain, threads):
    circuit, hamiltonian, theta = chain
    batch = theta * doubles([[-0.5], [0]])
    spelled = tp.expectation(tp.from_qiskit(circuit.to_qiskit()), hamiltonian, method="state")
    expected = value_and_gradient(lambda t: spelled(theta=t), batch)
    torch.set_num_threads(threads)
    try:
        for options, tolerance in (({"method": "state"}, 1e-10), ({"method": "numeric", "threshold": 3e-7}, 3e-3)):
            module = tp.expectation(circuit, hamiltonian, **options)
            torch.testing.assert_close(
                value_and_gradient(lambda t, m=module: m(theta=t), batch), expected, atol=tolerance, rtol=0
            )
    finally:
        torch.set_num_threads(1)


@pytest.mark.parametrize("group", [ortho_group, unitary_group])
@given(modes=st.permutations(range(5)), seed=st.integers(0, 1000))
def test_orbital_rotations(group, modes, seed):
    circuit, modes = tp.Circuit(5), modes[:4]
    matrix = group.rvs(4, random_state=seed) if seed % 4 else np.eye(4)[np.random.default_rng(seed).permutation(4)]
    circuit.orbital_rotation(matrix, modes)
    gate, raising = as_matrix(circuit), [lowering(mode, 5).T.toarray() for mode in modes]
    for column in range(4):
        np.testing.assert_allclose(
            gate @ raising[column] @ gate.conj().T, np.tensordot(matrix[:, column], raising, 1), atol=1e-10
        )
    assert sum(operation.name == "excitation" for operation in circuit._operations) <= 6


def test_noise_files_and_pennylanes_own_gates(tmp_path):
    def function(theta):
        qml.BasisState(np.array([1, 1, 0, 0]), range(4))
        qml.DoubleExcitation(theta[0], range(4))
        qml.ctrl(qml.SingleExcitation, 0)(theta[1], [1, 3])
        qml.adjoint(qml.SingleExcitation)(theta[1], [2, 1])
        return qml.expval(qml.Z(1) + qml.X(1) @ qml.X(3))

    theta, observable = doubles([0.7, -1.1]), tp.PauliSum([(1, "Z1"), (1, "X1 X3")])
    circuit = tp.from_pennylane(function, theta)
    tp.propagate(circuit, observable).save(tmp_path / "saved")
    assert tp.load(tmp_path / "saved")(theta=theta).item() == pytest.approx(
        qml.QNode(function, qml.device("default.qubit"))(theta).item()
    )
    noisy = circuit.with_noise("amplitude_damp", one_qubit=0.1, two_qubit=0.2)
    values = [tp.expectation(noisy, observable, **WAYS[way])(theta=theta).item() for way in ("graph", "numeric")]
    assert values[0] == pytest.approx(values[1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: c.single_excitation(0.1, 1, 1), "single_excitation: a qubit is repeated"),
        (lambda c: c.double_excitation(0.1, 0, 1, 2, 4), "double_excitation: qubit 4 is out of range"),
        (lambda c: c.orbital_rotation(np.ones((2, 2)), [0, 1]), "must be unitary"),
        (lambda c: c.orbital_rotation(np.eye(3), [0, 1]), "2 × 2"),
    ],
)
def test_refusals(call, message):
    circuit = tp.Circuit(4)
    with pytest.raises(ValueError, match=message):
        call(circuit)
    assert not len(circuit)
