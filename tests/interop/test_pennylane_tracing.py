"""A traced function means what it means in Python, or is refused by name."""

import math
import pickle
import random

import numpy as np
import pennylane as qml
import pytest
import torch
from scipy.linalg import expm
from scipy.stats import unitary_group

import torchprop as tp
from tests.support.problems import doubles

X, Y, Z = qml.X, qml.Y, qml.Z
RNG = np.random.default_rng(2)
OBSERVABLE = qml.dot(
    RNG.normal(size=24), [qml.pauli.string_to_pauli_word("".join(RNG.choice(list("IXYZ"), 4))) for _ in range(24)]
)


@pytest.fixture(autouse=True)
def reseeded():
    """A test's numbers must not depend on which tests its process has run before."""
    RNG.bit_generator.state = np.random.default_rng(2).bit_generator.state


def node_of(body, prepared=True):
    def function(w):
        for wire in range(4 * prepared):
            qml.Rot(0.3 + wire, 0.9 * wire + 0.5, 0.2, wires=wire)
        body(w)
        return qml.expval(OBSERVABLE)

    return qml.QNode(function, qml.device("default.qubit"))


def value(circuit, observable=OBSERVABLE, theta=(), inputs=()):
    module = tp.propagate(circuit, tp.from_pennylane(observable))
    return module(doubles(inputs), theta=doubles(theta)).item()


def check(body, kind=np.array, prepared=True):
    """Imported at one point, and compared at another."""
    node, point = node_of(body, prepared), [0.81, -2.3, 4.4]
    circuit = tp.from_pennylane(node, kind([0.0, 0.0, 0.0]), wires=range(5))
    assert value(circuit, theta=point) == pytest.approx(float(node(kind(point))), abs=1e-10)


WEAK = expm(-1j * qml.matrix(1e-5 * X(0) @ X(1) + 3e-4 * Y(0) @ Y(1) + 1e-7 * Z(0) @ Z(1)))
GATES = {
    "rotation": lambda w: qml.RY(w[0], 0),
    "U3": lambda w: qml.U3(*w, 1),
    "Rot": lambda w: qml.Rot(*w, 0),
    "phase": lambda w: qml.PhaseShift(w[1], 1),
    "global phase": lambda w: qml.GlobalPhase(w[2]),
    "IsingXY": lambda w: qml.IsingXY(w[0], [1, 0]),
    "excitation": lambda w: qml.SingleExcitationPlus(w[1], [0, 1]),
    "exp": lambda w: qml.exp(X(0) @ Y(1), -1j * w[0]),
    "exp of a sum": lambda w: qml.exp(0.3j * (Z(0) + 2 * Z(0) @ Z(1) + qml.I(0)), w[1]),
    "evolve": lambda w: qml.evolve(X(0) @ Z(1) + 0.4 * Y(0) + 0.1 * X(1), w[2]),
    "trainable coefficients": lambda w: qml.evolve(qml.dot(w[:2], [X(0), Z(1)]), 0.3),
    "product": lambda w: qml.prod(qml.RX(w[0], 0), qml.CRZ(w[1], [0, 1])),
    "power": lambda w: qml.pow(qml.CRot(*w, [0, 1]), -2),
    "basis change": lambda w: qml.change_op_basis(qml.H(0), qml.RZ(w[0], 0)),
    "weak unitary": lambda w: qml.QubitUnitary(WEAK, [1, 0]),
    "ECR": lambda w: qml.ECR([0, 1]),
    "root": lambda w: qml.pow(qml.SWAP([0, 1]), 0.3),
}
WRAPS = {
    "plain": lambda gate: gate,
    "adjoint": qml.adjoint,
    "controlled": lambda gate: qml.ctrl(gate, 2),
    "controlled adjoint": lambda gate: qml.ctrl(qml.adjoint(gate), [3, 2], [0, 1], work_wires=[4]),
}


@pytest.mark.parametrize("wrap", WRAPS)
@pytest.mark.parametrize("gate", GATES)
def test_gates_under_controls_and_adjoints(gate, wrap):
    check(lambda w: WRAPS[wrap](GATES[gate])(w))


@pytest.mark.parametrize(
    "body",
    [
        lambda w: qml.Permute([2, 0, 3, 1], range(4)),
        lambda w: qml.MultiControlledX(range(4), work_wires=["spare"]),
        lambda w: qml.CommutingEvolution(X(0) @ Y(1) - Y(0) @ X(1), w[0]),
        lambda w: qml.Select([qml.RX(w[0], 2), qml.RY(w[1], 3), X(2)], [0, 1]),
        lambda w: qml.ControlledSequence(qml.RX(w[0], 3), [0, 1, 2]),
        lambda w: qml.PCPhase(w[0], 3, [0, 2]),
        lambda w: qml.UCCSD(w[:1], range(4), d_wires=[[[0, 1], [2, 3]]], init_state=np.array([1, 1, 0, 0])),
        lambda w: qml.QubitUnitary(unitary_group.rvs(8, random_state=1), [3, 0, 2]),
        lambda w: qml.DiagonalQubitUnitary(np.exp(1j * np.array([0, 1e-9, 3e-7, 2])), [0, 3]),
        lambda w: qml.StatePrep([math.sqrt(1 - 4e-10), 3e-9j, 0, -2e-5], [2, 0]),
        lambda w: qml.StatePrep(unitary_group.rvs(8, random_state=2)[0], [1, 3, 0]),
    ],
    ids=range(11),
)
def test_templates_and_matrices(body):
    check(lambda w: (body(w), qml.Rot(1, 2, 3, 0), qml.CRY(0.7, [0, 2])), prepared=False)


@pytest.mark.parametrize("library", [np, torch], ids=["numpy", "torch"])
def test_random_functions(library):
    unary = [library.sin, library.arctan, library.tanh, library.square, abs, lambda x: library.exp(-x * x)]
    binary = [lambda a, b: a + b, lambda a, b: 0.3 - a * b, lambda a, b: a / (2 + b**2), lambda a, b: -a + b.sum()]
    arrays = [lambda w: w, lambda w: w[[2, 0, 1]], lambda w: library.stack([w[1], w[0] * w[2], w[..., 0]])]
    arrays += [lambda w: library.cumsum(w, 0), lambda w: w.reshape(3, 1).mean(1), lambda w: library.roll(w, 1)]

    def expression(rng, w, depth):
        if depth == 0:
            return rng.choice(arrays)(w)
        if rng.random() < 0.4:
            return rng.choice(unary)(expression(rng, w, depth - 1))
        return rng.choice(binary)(expression(rng, w, depth - 1), expression(rng, w, depth - 1))

    for seed in range(15):

        def body(w, seed=seed):
            rng = random.Random(seed)
            qml.AngleEmbedding(expression(rng, w, 2), range(3))
            WRAPS[rng.choice(list(WRAPS))](GATES[rng.choice(list(GATES))])(expression(rng, w, 2))

        check(body, np.array if library is np else doubles)


def test_a_list_stays_a_list():
    check(lambda w: [qml.RX(angle, k % 4) for k, angle in enumerate(2 * w + w[:1])], list)
    nested = tp.from_pennylane(lambda w: qml.RX(w[1, 0], 0), [[0.1], [0.2]])  # only an array can be indexed so
    assert value(nested, Z(0), [5, 1]) == pytest.approx(math.cos(1))


def test_flags_texts_wires_and_dicts():
    def function(weights, flip, axis, wires, layers=1):
        for _ in range(layers):
            getattr(qml, axis)(weights["a"] + weights["b"][1], wires[1])
        if flip:
            X(wires[1])

    for flip in (False, True):
        circuit = tp.from_pennylane(function, {"a": 0.0, "b": (0.0, 0.0)}, flip, "RX", [0, 2], layers=2)
        assert circuit.parameter_names == ["weights[a]", "weights[b][0]", "weights[b][1]"]
        assert value(circuit, Z(2), [0.1, 9, 0.3]) == pytest.approx((-1) ** flip * math.cos(0.8))
    assert value(tp.from_pennylane(lambda t, wires: qml.RX(t, wires[1]), 0.0, wires=[0, 1]), Z(1), [1]) == math.cos(1)
    with pytest.raises(ValueError, match="by position"):
        tp.from_pennylane(lambda t, wires: qml.RX(t, wires[1]), 0.0, wires=[2, 1])


def swallowing(n):
    try:
        n > 0 and X(0)
    except TypeError:
        Y(1)


@pytest.mark.parametrize(
    "function",
    [
        lambda n: n == 1 and X(0),
        lambda n: n != 1 and X(0),
        lambda n: n and X(0),
        lambda n: n in {1, 2} and X(0),
        lambda n: [X(k) for k in range(n)],
        lambda n: X(n),
        lambda n: qml.RX(max(n, 0), 0),
        lambda n: qml.RX(n % 2, 0),
        lambda n: qml.RX(math.sin(n), 0),
        lambda n: qml.RX(np.round(n), 0),
        lambda n: qml.RX(np.where(n, 1.0, 2.0), 0),
        lambda n: qml.cond(n, X)(0),
        lambda n: qml.BasisEmbedding([n], [0]),
        lambda n: isinstance(n, int) and X(0),
        lambda n: qml.RX(len(str(n * 100)), 0),
        swallowing,
    ],
    ids=range(16),
)
def test_what_needs_a_value_is_refused(function):
    with pytest.raises(ValueError, match=r"\bn\b.*by keyword"):
        tp.from_pennylane(function, 1)


def test_refusals_name_the_gate_or_the_function():
    with pytest.raises(ValueError, match="AmplitudeEmbedding"):
        tp.from_pennylane(lambda x: qml.AmplitudeEmbedding(x, [0, 1], normalize=True), np.ones(4))
    with pytest.raises(ValueError, match="relu"):
        tp.from_pennylane(lambda x: qml.RX(torch.relu(x)[0], 0), torch.ones(1))
    with pytest.raises(ValueError, match="Exp is not unitary"):
        tp.from_pennylane(lambda t: qml.exp(X(0), t), 1.0)


def test_a_torch_layer():
    mix = torch.linspace(-1, 1, 6, dtype=torch.float64).view(3, 2)

    @qml.qnode(qml.device("default.qubit", wires=4))
    def node(inputs, weights, **more):
        features = torch.atan(inputs @ mix) * more["gain"]
        for wire in range(features.size(-1)):
            qml.RY(features[:, wire], wire)
        qml.StronglyEntanglingLayers(weights, range(4))
        return qml.expval(OBSERVABLE)

    layer, x = qml.qnn.TorchLayer(node, {"weights": (1, 4, 3), "gain": ()}).double(), doubles([[0.3, -1, 2]])
    theta = torch.nn.utils.parameters_to_vector(layer.parameters()).tolist()
    for circuit in (tp.from_pennylane(layer, 0 * x), tp.from_pennylane(node, inputs=0 * x, **layer.qnode_weights)):
        assert value(circuit, theta=theta, inputs=x[0].tolist()) == pytest.approx(layer(x).item(), abs=1e-10)


@pytest.mark.parametrize("wires", [[1, 0], [1, 2, 3], [2, 0, 1], ["spare", 1, 2]])
def test_a_circuit_and_its_observable_agree_on_the_wires(wires):
    observable = Z(1) + 0.5 * X(wires[-1])

    @qml.qnode(qml.device("default.qubit", wires=wires))
    def node(t):
        qml.RX(t, 1)
        qml.RY(2 * t, wires[-1])
        return qml.expval(observable)

    for circuit in (tp.from_pennylane(node, 0.0), tp.from_pennylane(node, 0.0, wires=wires[::-1])):
        for ours in (tp.from_pennylane(observable), tp.from_pennylane(observable, wires=wires)):
            module = tp.propagate(circuit.with_noise(), 2 * ours + 1)
            assert module(theta=doubles([1.0])).item() == pytest.approx(2 * node(1.0) + 1)


def test_noise_on_a_device_is_refused_and_noise_in_the_function_is_kept():
    def function(t):
        qml.RX(t, 0)
        return qml.expval(Z(0))

    mixed = qml.device("default.mixed", wires=1)
    for device in (qml.noise.insert(mixed, qml.BitFlip, 0.2), qml.device("default.mixed", wires=1, readout_prob=0.1)):
        with pytest.raises(ValueError, match="device has noise"):
            tp.from_pennylane(qml.QNode(function, device), 1.0)
    circuit = tp.from_pennylane(qml.QNode(qml.noise.insert(function, qml.BitFlip, 0.2), mixed), 0.0)
    assert value(circuit, Z(0), [1.0]) == pytest.approx(0.6 * math.cos(1))


def test_the_trainable_positions_of_a_tape_may_count_its_measurement():
    observable = qml.Hamiltonian([2.0, 0.5], [Z(0), X(0)])
    tape = qml.tape.QuantumScript([qml.RX(0.0, 0)], [qml.expval(observable)])
    assert value(tp.from_pennylane(tape, parameters=tape.trainable_params), observable, [1]) == 2 * math.cos(1)


def test_operators_are_expanded_part_by_part_and_keep_weak_terms():
    pairs = qml.sum(
        *(qml.Hermitian(np.diag([1, 0, 0, 1]), [k, k + 1]) @ qml.Projector([1], [k + 2]) for k in range(40))
    )
    circuit = tp.Circuit(42, initial_state="001" * 14)
    assert value(circuit, pairs) == pytest.approx(14)
    weak = tp.from_pennylane(qml.Hermitian(qml.matrix(Z(0) @ Z(1) + 1e-10 * Y(0) @ X(1)), [0, 1]))
    assert {word: c for c, word in weak} == pytest.approx({"Z0 Z1": 1, "Y0 X1": 1e-10}, rel=1e-5, abs=0)
    with pytest.raises(ValueError, match="limit of 2,000,000"):
        list(tp.from_pennylane(qml.Projector([0] * 32, range(32))))


def two_rotations(inputs, late, early):
    qml.RX(early[0] * inputs[..., 0], 0)
    qml.RY(late + early[1], 0)
    return qml.expval(Z(0))


def test_a_torch_layer_brings_its_weights(monkeypatch):
    def renamed(data, late, early):
        return two_rotations(data, late, early)

    monkeypatch.setattr(qml.qnn.TorchLayer, "_input_arg", "data")
    layer = qml.qnn.TorchLayer(qml.QNode(renamed, qml.device("default.qubit")), {"early": 2, "late": 1}).double()
    circuit = pickle.loads(pickle.dumps(tp.from_pennylane(layer, doubles([0]))))
    for method in ("graph", "state"):
        module = tp.expectation(circuit.with_noise(), tp.from_pennylane(Z(0)), method=method)
        assert module(doubles([0.7])).item() == pytest.approx(layer(doubles([0.7])).item())


def test_a_pickled_circuit_remembers_its_wires():
    circuit = pickle.loads(pickle.dumps(tp.from_pennylane(lambda: X(1), wires=[1, 0])))
    assert value(circuit, Z(1)) == -1


def test_what_an_import_would_lose_is_refused():
    class Doubled(qml.qnn.TorchLayer):
        def forward(self, inputs):
            return super().forward(2 * inputs)

    class Remote(qml.devices.DefaultQubit):
        name = "vendor.simulator"

    node, arguments = qml.QNode(two_rotations, qml.device("default.qubit")), (np.zeros(1), 0.1, np.zeros(2))
    for make, message in [
        (lambda: tp.from_pennylane(Doubled(node, {"early": 2, "late": 1}), doubles([0])), "forward of its own"),
        (lambda: tp.from_pennylane(lambda: node(*arguments)), "calls a QNode"),
        (lambda: tp.from_pennylane(qml.QNode(two_rotations, Remote()), *arguments), "may have noise"),
        (lambda: tp.from_pennylane(lambda wires=(0, 1): qml.CNOT(wires), wires=[1, 0]), "could be the function's"),
        (lambda: tp.from_pennylane(qml.RX(0.1, 0), 0.3), "arguments are for a function"),
    ]:
        with pytest.raises(ValueError, match=message):
            make()
