"""The estimator and its gradient, against Qiskit's state vectors and Aer."""

import copy
import itertools
import pickle

import numpy as np
import pytest
import torch
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import Gate, Parameter, ParameterVector, library
from qiskit.circuit.classical import expr
from qiskit.primitives import BaseEstimatorV2, StatevectorEstimator
from qiskit.primitives.containers.bindings_array import BindingsArray
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.primitives.containers.observables_array import ObservablesArray
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, Pauli, PauliList, SparseObservable, SparsePauliOp, Statevector, random_unitary
from qiskit.transpiler import InstructionProperties
from qiskit_aer.noise import NoiseModel
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_algorithms.gradients import ParamShiftEstimatorGradient
from qiskit_machine_learning.circuit.library import raw_feature_vector

import torchprop as tp
from torchprop.plugins import propagator

RANDOM = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def reseeded():
    """A test's numbers must not depend on which tests its process has run before."""
    RANDOM.bit_generator.state = np.random.default_rng(0).bit_generator.state


def ansatz(num_qubits=3):
    return library.efficient_su2(num_qubits, reps=1)


def evs(estimator, *pub):
    return estimator.run([pub]).result()[0].data.evs


def assert_as_state_vectors(*pub, estimator=None):
    found = evs(estimator or tp.primitives.Estimator(), *pub)
    expected = evs(StatevectorEstimator(), *pub)
    assert found.shape == expected.shape
    np.testing.assert_allclose(found, expected, atol=1e-11)


@pytest.mark.parametrize(
    ("observables", "batch"),
    [
        ("XIZ", ()),
        ("XIZ", (1,)),
        ("XIZ", (0,)),
        (["XIZ", "YYI"], ()),
        (["XIZ", "YYI"], (2,)),
        ([["XIZ"], ["YYI"], ["XIZ"]], (4,)),
        ([["XIZ", "IIY"]], (2, 3, 1)),
    ],
)
def test_broadcasting(observables, batch):
    assert_as_state_vectors(ansatz(), observables, RANDOM.normal(size=(*batch, 12)))


@pytest.mark.parametrize("values", [0.4, [0.4], [[0.4]], [0.4, 0.9], [[0.4], [0.9]], np.ones((2, 1, 1))])
def test_one_parameter_may_lack_its_axis(values):
    circuit = QuantumCircuit(1)
    circuit.ry(Parameter("a"), 0)
    assert_as_state_vectors(circuit, ["X", "Z"], values)


@pytest.mark.parametrize(
    "observable",
    [
        Pauli("-YZI"),
        PauliList(["IZI", "-YIX"]),
        {"IZX": 2, Pauli("-YII"): 0.5, "III": -1},
        {"IZX": 0, "ZZI": 1.5},
        SparsePauliOp(["IZI", "XXY", "IZI"], [1 + 2j, 0.3, 1 - 2j]),
        SparseObservable.from_list([("XIY", 0.5), ("ZZI", 2)]),
        2.5 * SparsePauliOp("III"),
        ObservablesArray([["ZZI"], ["IXI"]]),
    ],
    ids=lambda observable: type(observable).__name__,
)
def test_forms_of_an_observable(observable):
    assert_as_state_vectors(ansatz(), observable, RANDOM.normal(size=12))


def test_projectors_and_weak_terms_are_kept():
    circuit = ansatz(6).assign_parameters(RANDOM.normal(size=24))
    state = Statevector(circuit)
    observable = SparseObservable.from_list([("r1+0lX", 2), ("III-II", 1)])
    expected = state.expectation_value(SparsePauliOp.from_sparse_observable(observable)).real
    assert evs(tp.primitives.Estimator(), circuit, observable) == pytest.approx(expected, abs=1e-12)
    weak = SparsePauliOp(["IIIIIZ", "YIIIII"], [1e-10, 1e-7])
    assert evs(tp.primitives.Estimator(), circuit, weak) == pytest.approx(state.expectation_value(weak).real, abs=1e-19)


def test_forms_of_values_and_of_pubs():
    circuit = ansatz()
    values = RANDOM.normal(size=(2, 12))
    by_name = {parameter.name: values[:, k] for k, parameter in reversed(list(enumerate(circuit.parameters)))}
    bound = circuit.assign_parameters(values[0])
    pubs = [
        (circuit, "ZXI", by_name),
        (bound, "ZXI"),
        (bound, ["YII", "ZXI"], None, 0.0),
        EstimatorPub.coerce((circuit, "IIY", BindingsArray({tuple(circuit.parameters): values}))),
        (circuit, "IIY", values[::-1]),
        (bound, "ZZZ", []),
    ]
    job = tp.primitives.Estimator().run(iter(pubs))
    assert job.done() and isinstance(tp.primitives.Estimator(), BaseEstimatorV2)
    for ours, theirs in zip(job.result(), StatevectorEstimator().run(pubs).result(), strict=True):
        assert ours.data.shape == ours.data.stds.shape == theirs.data.shape
        np.testing.assert_allclose(ours.data.evs, theirs.data.evs, atol=1e-12)


def test_a_precision_is_reported_and_adds_no_noise():
    circuit = ansatz().assign_parameters(RANDOM.normal(size=12))
    own, inherited = (
        tp.primitives.Estimator(seed=1).run([(circuit, "ZXI", None, 0), (circuit, "ZXI")], precision=0.1).result()
    )
    assert (own.metadata["target_precision"], inherited.metadata["target_precision"]) == (0, 0.1)
    assert own.data.evs == inherited.data.evs == pytest.approx(evs(StatevectorEstimator(), circuit, "ZXI"))
    assert inherited.data.stds == 0
    (by_default,) = tp.primitives.Estimator(default_precision=0.2).run([(circuit, "ZXI")]).result()
    assert (by_default.metadata["target_precision"], by_default.data.evs) == (0.2, own.data.evs)


@pytest.mark.parametrize(
    ("pub", "message"),
    [
        ((ansatz(), "ZZ", np.zeros(12)), "number of qubits"),
        ((ansatz(), Pauli("iZZZ"), np.zeros(12)), "non-Hermitian"),
        ((ansatz(), 0 * SparsePauliOp("ZZZ"), np.zeros(12)), "Empty observable"),
        ((ansatz(), {"ZZZ": 0}, np.zeros(12)), "Empty observable"),
        ((ansatz(), "ZZZ", np.full(12, 1j)), "must be real"),
        ((ansatz(), "ZZZ", np.zeros(11)), "number of parameters"),
        ((ansatz(), "ZZZ"), "number of parameters"),
        ((ansatz(), "ZZZ", np.full(12, np.nan)), "finite"),
        ((ansatz(), ["ZZZ", "XXX"], np.zeros((3, 12))), "not broadcastable"),
        ((ansatz(), "ZZZ", np.zeros(12), -1), "precision"),
        ((ansatz().measure_all(inplace=False), "ZZZ", np.zeros(12)), "remove_final_measurements"),
        (ansatz(), "wrap a single pub"),
    ],
)
def test_refusals(pub, message):
    with pytest.raises(ValueError, match=message):
        tp.primitives.Estimator().run([pub])


def test_options_are_checked_at_once():
    with pytest.raises(ValueError, match="takes no threshold"):
        tp.primitives.Estimator(method="graph", threshold=1e-3)
    with pytest.raises(TypeError, match="backend"):
        tp.primitives.Estimator(hardware="boston")
    with pytest.raises(TypeError, match="StatevectorEstimator"):
        tp.primitives.EstimatorGradient(StatevectorEstimator())


def test_a_structure_is_propagated_once(propagations):
    estimator = tp.primitives.Estimator()
    for _ in range(3):
        observable = SparsePauliOp(["ZZI", "IXI"], RANDOM.normal(size=2))
        assert_as_state_vectors(ansatz(), observable, RANDOM.normal(size=12), estimator=estimator)
    assert len(propagations) == 1
    for _ in range(3):
        assert_as_state_vectors(ansatz().assign_parameters(RANDOM.normal(size=12)), "ZZI", estimator=estimator)
    assert len(propagations) == 2


def test_numbers_that_start_as_clifford_angles_cost_few_propagations(propagations):
    estimator = tp.primitives.Estimator()
    for values in [np.zeros(12), *np.eye(12)]:
        assert_as_state_vectors(ansatz().assign_parameters(values), "ZXY", estimator=estimator)
    assert len(propagations) == 3


def test_wide_clifford_circuits_that_change_stay_cheap(monkeypatch):
    monkeypatch.setattr("torchprop.methods.choice.memory_limit", lambda _: 20_000_000)
    estimator = tp.primitives.Estimator(method="state")
    wide = library.real_amplitudes(40, reps=1)
    for _ in range(2):
        circuit = wide.assign_parameters(np.pi * RANDOM.integers(2, size=80))
        expected = tp.expectation(tp.from_qiskit(circuit), tp.from_qiskit(Pauli("Z" * 40)))().item()
        assert evs(estimator, circuit, "Z" * 40) == expected != 0


def test_a_changed_circuit_is_never_served_from_the_cache():
    estimator = tp.primitives.Estimator()
    a = Parameter("a")
    inner = QuantumCircuit(2, name="block")
    inner.ry(0.3, 0)
    circuit = QuantumCircuit(2)
    circuit.ry(2 * a, 0)
    circuit.append(inner.to_gate(), [0, 1])
    circuit.unitary(random_unitary(2, seed=0), [1])
    observable = SparsePauliOp(["ZX", "XZ", "IY"], [1, 0.5, 2])
    nearly = library.RYGate(1e-8).to_matrix() @ random_unitary(2, seed=0).data
    changes = [
        lambda: None,
        lambda: circuit.x(0),
        lambda: circuit.data.__setitem__(3, circuit.data[3].replace(qubits=[circuit.qubits[1]])),
        lambda: circuit.data.__setitem__(0, circuit.data[0].replace(params=[2.000001 * a])),
        lambda: circuit.data[1].operation.definition.cx(0, 1),
        lambda: circuit.data.__setitem__(2, circuit.data[2].replace(operation=library.UnitaryGate(nearly))),
        lambda: observable.coeffs.__setitem__(0, -3),
        lambda: observable.paulis.__setitem__(1, "YY"),
    ]
    seen = set()
    for change in changes:
        change()
        expected = Statevector(circuit.assign_parameters([0.7])).expectation_value(observable).real
        assert evs(estimator, circuit, observable, [0.7]) == pytest.approx(expected, abs=1e-11)
        seen.add(expected)
    assert len(seen) == len(changes)
    observable.paulis[1] = "-YY"
    with pytest.raises(ValueError, match="has a phase"):
        evs(estimator, circuit, observable, [0.7])


def test_a_gate_that_cannot_be_pickled_is_read_on_every_call():
    class Turn(Gate):
        def _define(self):
            self.definition = QuantumCircuit(1)
            self.definition.ry(self.params[0], 0)

    estimator = tp.primitives.Estimator()
    for angle in (0.3, 0.9):
        circuit = QuantumCircuit(1)
        circuit.append(Turn("turn", 1, [angle]), [0])
        assert evs(estimator, circuit, "Z") == pytest.approx(np.cos(angle))


def test_the_cache_is_bounded_and_copies_start_empty(monkeypatch, propagations):
    monkeypatch.setattr(propagator, "MAX_STRUCTURES", 3)
    estimator = tp.primitives.Estimator()
    values = RANDOM.normal(size=12)
    for label in ("ZII", "IZI", "IIZ", "ZII", "XII", "ZII", "IZI"):
        evs(estimator, ansatz(), label, values)
    assert len(propagations) == 5 and sum(module() is not None for module in propagations) == 3
    for other in (copy.deepcopy(estimator), pickle.loads(pickle.dumps(estimator))):
        assert_as_state_vectors(ansatz(), "ZII", values, estimator=other)
    assert len(propagations) == 7

    monkeypatch.setattr(propagator, "MAX_BYTES", 1)
    small = tp.primitives.Estimator()
    for label in ("ZII", "IZI", "IIZ"):
        evs(small, ansatz(), label, values)
    assert len(small._propagator._entries) == 2


def test_a_threshold_reports_its_error():
    circuit = library.efficient_su2(6, reps=3)
    pub = circuit, ["IIZZII", "XIIIII"], 0.3 * RANDOM.normal(size=(2, 1, circuit.num_parameters))
    (result,) = tp.primitives.Estimator(method="numeric", threshold=1e-2).run([pub]).result()
    errors = abs(result.data.evs - evs(StatevectorEstimator(), *pub))
    assert result.metadata["method"] == "numeric" and errors.max() > 1e-6
    assert (errors <= result.data.stds).all() and result.data.stds.max() < 0.2


def test_a_transpiled_circuit_with_its_layout():
    source = ansatz()
    circuit = transpile(source, GenericBackendV2(5, seed=0), initial_layout=[4, 0, 2], seed_transpiler=0)
    observable = SparsePauliOp(["XIZ", "YYI"])
    values = RANDOM.normal(size=12)
    found = evs(tp.primitives.Estimator(), circuit, observable.apply_layout(circuit.layout), values)
    assert found == pytest.approx(evs(StatevectorEstimator(), source, observable, values))


@pytest.fixture(scope="module")
def backend():
    device = GenericBackendV2(4, coupling_map=[[0, 1], [1, 2], [2, 3]], seed=1)
    device.target["cx"][1, 2].error = 0.05
    device.target["cx"][2, 3].error = 1.0
    for site in range(4):  # Qiskit 2.3 gives a reset no duration, which scheduling needs.
        device.target.update_instruction_properties("reset", (site,), InstructionProperties(4000 * device.dt))
    return device


def aer(backend):
    options = {"method": "density_matrix", "noise_model": NoiseModel.from_backend(backend)}
    return AerEstimator(options={"backend_options": options})


@pytest.mark.parametrize("layout", [[0, 1, 2], [1, 2, 3]], ids=["working", "broken"])
def test_a_backends_noise_is_aers(backend, layout):
    source = ansatz()
    source.delay(20_000, 0)
    source.reset(1)
    source.id(2)
    circuit = transpile(source, backend, initial_layout=layout, optimization_level=0, scheduling_method="alap")
    observable = SparsePauliOp(["XIZ", "YZI", "IIX"]).apply_layout(circuit.layout)
    values = RANDOM.normal(size=12)
    estimator = tp.primitives.Estimator(hardware=backend)
    found = evs(estimator, circuit, observable, values)
    assert found == pytest.approx(evs(aer(backend), circuit.assign_parameters(values), observable), abs=1e-9)
    assert abs(found - evs(tp.primitives.Estimator(), circuit, observable, values)) > 1e-3

    (gradient,) = tp.primitives.EstimatorGradient(estimator).run([circuit], [observable], [values]).result().gradients
    shifts = np.pi / 2 * np.eye(12)
    plus, minus = evs(estimator, circuit, observable, [values + shifts, values - shifts])
    np.testing.assert_allclose(gradient, (plus - minus) / 2, atol=1e-12)


def test_a_calibration_is_read_once():
    device = GenericBackendV2(2, seed=1)
    circuit = QuantumCircuit(2)
    circuit.x(0)
    expected = evs(aer(device), circuit, "IZ")
    estimator = tp.primitives.Estimator(hardware=device)
    device.target["x"][0,].error = 0.2
    assert evs(estimator, circuit, "IZ") == pytest.approx(expected, abs=1e-9)
    assert evs(tp.primitives.Estimator(hardware=device), circuit, "IZ") == pytest.approx(-0.6, abs=1e-3)


def test_a_circuit_is_transpiled_for_the_device_if_it_must_be(backend):
    source = library.real_amplitudes(3, reps=1, entanglement="full")
    observable = SparsePauliOp(["XIZ", "IZI"])
    values = RANDOM.normal(size=6)
    circuit = transpile(source, target=backend.target, seed_transpiler=5)
    expected = evs(aer(backend), circuit.assign_parameters(values), observable.apply_layout(circuit.layout))
    assert evs(tp.primitives.Estimator(hardware=backend, seed=5), source, observable, values) == pytest.approx(expected)

    described = tp.primitives.Estimator(hardware=tp.hardware.Hardware.uniform(tp.lattices.chain(3)))
    assert (
        1e-4
        < abs(evs(described, source, observable, values) - evs(StatevectorEstimator(), source, observable, values))
        < 0.05
    )
    with pytest.raises(ValueError, match="the device only 3"):
        evs(described, circuit, "ZZZZ", values)
    line = transpile(source, coupling_map=[[0, 2], [2, 1]], basis_gates=["u", "cx"], seed_transpiler=0)
    with pytest.raises(ValueError, match="transpiled for another device"):
        evs(described, line, observable, values)


def test_teleportation_with_an_active_reset():
    qubits = QuantumRegister(3)
    bits = ClassicalRegister(2)
    circuit = QuantumCircuit(qubits, bits)
    circuit.ry(Parameter("a"), 0)
    circuit.h(1)
    circuit.cx(1, 2)
    circuit.cx(0, 1)
    circuit.h(0)
    circuit.measure([0, 1], [0, 1])
    with circuit.if_test((bits[0], 1)):
        circuit.x(0)
    with circuit.if_test(expr.logic_not(bits[1])) as otherwise:
        circuit.h(1)
    with otherwise:
        circuit.x(2)
    with circuit.switch(bits) as case:
        with case(0, 2):
            pass
        with case(case.DEFAULT):
            circuit.z(2)
    found = evs(tp.primitives.Estimator(), circuit, ["ZII", "XII", "IIZ", "IXI", "IZI"], 0.7)
    np.testing.assert_allclose(found, [np.cos(0.7), np.sin(0.7), 1, 0.5, -0.5], atol=1e-12)


def test_gradients_of_expressions_subsets_and_idle_parameters():
    a, b, c = ParameterVector("t", 3)
    first = QuantumCircuit(2, global_phase=c)
    first.ry(a * b + a.sin(), 0)
    first.crx(b, 0, 1)
    circuits = [first, ansatz(2), first, first]
    observables = [SparsePauliOp("ZX"), SparsePauliOp("YZ"), SparsePauliOp(["IZ", "YI"], [1, 2]), SparsePauliOp("II")]
    values = [RANDOM.normal(size=circuit.num_parameters) for circuit in circuits]
    parameters = [None, None, [b, a], [c]]
    gradient = tp.primitives.EstimatorGradient(tp.primitives.Estimator())
    with torch.inference_mode():
        result = gradient.run(circuits, observables, values, parameters).result()
    for k, circuit in enumerate(circuits):
        steps = 1e-6 * np.eye(circuit.num_parameters)
        plus, minus = evs(StatevectorEstimator(), circuit, observables[k], [values[k] + steps, values[k] - steps])
        columns = [list(circuit.parameters).index(each) for each in result.metadata[k]["parameters"]]
        assert len(columns) == len(parameters[k] or circuit.parameters)
        np.testing.assert_allclose(result.gradients[k], (plus - minus)[columns] / 2e-6, atol=1e-8)

    with pytest.raises(ValueError, match="not present"):
        gradient.run([first], observables[:1], values[:1], [[Parameter("x")]])
    with pytest.raises(ValueError, match="number of circuits"):
        gradient.run([first], observables, values[:1])


def test_an_operator_that_is_no_sum_of_paulis_is_refused():
    with pytest.raises(TypeError, match="invalid observable type"):
        evs(tp.primitives.Estimator(), ansatz(), Operator(np.eye(8)), np.zeros(12))


def test_pubs_that_share_objects_do_not_share_results():
    circuits = [library.efficient_su2(2, gates, reps=1) for gates in (["rx", "ry"], ["ry", "rz"], ["rx", "ry"])]
    observables = [SparsePauliOp(["XZ", "YI"], [1, 2]), SparsePauliOp(["XZ", "YI"], [3, 1]), SparsePauliOp("ZZ")]
    values = [RANDOM.normal(size=8), RANDOM.normal(size=8), RANDOM.normal(size=(2, 8))]
    pubs = list(itertools.product(circuits, observables, values))
    estimator = tp.primitives.Estimator()
    for found, expected in zip(estimator.run(pubs).result(), StatevectorEstimator().run(pubs).result(), strict=True):
        np.testing.assert_allclose(found.data.evs, expected.data.evs, atol=1e-12)

    entries = list(zip(*itertools.product(circuits, observables, values[:2]), strict=True))
    found = tp.primitives.EstimatorGradient(estimator).run(*entries).result().gradients
    expected = ParamShiftEstimatorGradient(StatevectorEstimator()).run(*entries).result().gradients
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_gate_that_needs_its_values_is_read_for_each_row():
    circuit = raw_feature_vector(4).compose(library.real_amplitudes(2, reps=1))
    rows = RANDOM.uniform(0, 1, (3, 8))
    assert_as_state_vectors(circuit, [["XZ"], ["ZI"]], rows)
    with pytest.raises(ValueError, match="unbound parameters"):
        tp.primitives.EstimatorGradient(tp.primitives.Estimator()).run([circuit], [SparsePauliOp("XZ")], rows[:1])
