import numpy as np
import pennylane as qml
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchprop as tp
from tests.support.problems import Problem, doubles, z
from tests.support.simulators import pure_expectation

WIRES = ["b", 7, "a", "aux"]
RNG = np.random.default_rng(0)
OBSERVABLE = sum(
    RNG.normal() * qml.pauli.string_to_pauli_word(word, {wire: k for k, wire in enumerate(WIRES)})
    for word in ["".join(RNG.choice(list("IIXYZ"), 4)) for _ in range(20)]
)
GATES = """Hadamard PauliX PauliY PauliZ S T SX CNOT CY CZ CH SWAP ISWAP SISWAP ECR CSWAP Toffoli CCZ RX RY RZ
PhaseShift Rot U1 U2 U3 CRX CRY CRZ CRot ControlledPhaseShift CPhaseShift00 CPhaseShift01 CPhaseShift10 IsingXX
IsingYY IsingZZ IsingXY PSWAP SingleExcitation SingleExcitationPlus SingleExcitationMinus
DoubleExcitation OrbitalRotation FermionicSWAP QubitCarry QubitSum""".split()  # noqa: SIM905


@pytest.fixture(autouse=True)
def reseeded():
    """A test's numbers must not depend on which tests its process has run before."""
    RNG.bit_generator.state = np.random.default_rng(0).bit_generator.state


def check(body, *args, device="default.qubit"):
    @qml.qnode(qml.device(device, wires=WIRES))
    def node(weights, x):
        for k, wire in enumerate(WIRES):
            qml.Rot(0.3 + k, 0.9 * k + 0.5, 0.2, wires=wire)
        body(weights, x)
        return qml.expval(OBSERVABLE)

    circuit = tp.from_pennylane(node, *args, inputs=["x"])
    surrogate = tp.propagate(circuit, tp.from_pennylane(OBSERVABLE, wires=WIRES))
    theta, data = (doubles(np.ravel(values)) for values in args)
    assert surrogate(data, theta=theta).item() == pytest.approx(node(*args), abs=1e-10)


@pytest.mark.parametrize("name", GATES)
@pytest.mark.parametrize("wrap", [lambda gate: gate, qml.adjoint], ids=["plain", "adjoint"])
def test_every_standard_gate(name, wrap):
    gate = getattr(qml, name)
    check(
        lambda w, x: wrap(gate)(*[w[0], x * w[1], 0.4][: gate.num_params], wires=WIRES[::-1][: gate.num_wires]),
        [0.7, -1.3],
        0.5,
    )


@pytest.mark.parametrize(
    ("body", "shape"),
    [
        (lambda w, x: (qml.AngleEmbedding(x, WIRES), qml.StronglyEntanglingLayers(w, WIRES)), (1, 4, 3)),
        (lambda w, x: (qml.IQPEmbedding(x, WIRES), qml.BasicEntanglerLayers(w, WIRES)), (2, 4)),
        (lambda w, x: qml.QAOAEmbedding(x, w, WIRES), (1, 8)),
        (lambda w, x: qml.SimplifiedTwoDesign(x, w, WIRES), (1, 3, 2)),
        (
            lambda w, x: (
                qml.QFT(WIRES),
                qml.PauliRot(np.sin(x[0]) * w[0], "XIY", WIRES[1:]),
                qml.MultiRZ(w[1], WIRES),
            ),
            (2,),
        ),
        (lambda w, x: (qml.ctrl(qml.RY, "a", 0)(w[0], 7), qml.MultiControlledX(WIRES), qml.Barrier(WIRES)), (1,)),
        (lambda w, x: qml.ApproxTimeEvolution(qml.X("a") @ qml.Z(7) + 0.5 * qml.Y("a"), w[0], 2), (1,)),
        (lambda w, x: qml.TrotterProduct(qml.X("a") @ qml.Z(7) + 0.5 * qml.Y("a"), w[0], 2, 2), (1,)),
        (lambda w, x: qml.evolve(0.3 * qml.X("a") @ qml.Z(7), w[0]), (1,)),
        (lambda w, x: qml.RX(qml.math.cos(w[0]) + qml.numpy.arctan(x[1]), "a"), (1,)),
        (lambda w, x: qml.QubitUnitary(qml.matrix(qml.CRot(0.3, 1, 2, [0, 1])), ["a", 7]), (1,)),
    ],
)
def test_templates_and_compositions(body, shape):
    rng = np.random.default_rng(1)
    check(body, rng.normal(size=shape), rng.normal(size=4))


def test_noise_channels():
    channels = qml.BitFlip, qml.PhaseFlip, qml.DepolarizingChannel, qml.AmplitudeDamping
    check(
        lambda w, x: [c(0.2, wire) for c, wire in zip(channels, WIRES, strict=True)], [0.1], 0.0, device="default.mixed"
    )


def test_a_tape_keeps_its_numbers_unless_they_are_named():
    tape = qml.tape.QuantumScript([qml.BasisState([1], 2), qml.RX(0.3, 0), qml.RY(0.5, 0), qml.RX(0.1, 2)])
    assert tp.propagate(tp.from_pennylane(tape), z(0, 2))().item() == pytest.approx(-np.cos([0.3, 0.5, 0.1]).prod())
    surrogate = tp.propagate(tp.from_pennylane(tape, parameters=[2], inputs=[3]), z(0, 2))
    assert surrogate(doubles([1]), theta=doubles([2])).item() == pytest.approx(-np.cos([0.3, 2, 1]).prod())


def test_operators():
    assert tp.from_pennylane(qml.Hamiltonian([2, -1], [qml.X(3) @ qml.Z(0), qml.I(1)])) == tp.PauliSum(
        [(2, "Z0 X3"), (-1, "")]
    )
    assert tp.from_pennylane(qml.Z(2)) == z(2)
    assert tp.from_pennylane(qml.Hermitian(np.diag([1, 1, -1, -1]), [5, 2])) == z(5)


@given(st.integers(0, 10**6))
def test_export_and_back(seed):
    problem = Problem(seed, 4, 15)
    expected, point = problem.reference(pure_expectation).item(), (problem.theta.numpy(), problem.inputs.numpy())
    words = [qml.prod(qml.I(0), *(getattr(qml, f[0])(int(f[1:])) for f in word.split())) for _, word in problem.terms]
    free, bound = problem.circuit.to_pennylane(), problem.circuit.to_pennylane(point[0], inputs=point[1])
    for apply in (bound, lambda: free(*point)):
        tape = qml.tape.make_qscript(apply)().copy(
            measurements=[qml.expval(qml.dot([c for c, _ in problem.terms], words))]
        )
        assert qml.execute([tape], qml.device("default.qubit"))[0] == pytest.approx(expected, abs=1e-10)
    back = tp.from_pennylane(free, *point, inputs="inputs", wires=range(4))
    problem.assert_matches(tp.propagate(back, problem.observable), pure_expectation)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda: qml.X("left"), r"wires=\[\.\.\.\]"),
        (lambda: qml.measure(0, postselect=1), "postselection"),
        (lambda: qml.cond(qml.measure(0), qml.BitFlip)(0.1, 1), "noise channel under classical control"),
        (lambda: (qml.H(0), qml.BasisState([1], 0)), "already used"),
        (lambda: qml.RX([0.1, 0.2], 0), "batch"),
    ],
)
def test_refusals(function, message):
    with pytest.raises(ValueError, match=message):
        tp.from_pennylane(function)
