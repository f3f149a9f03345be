"""Tuning wins on devices whose errors it is not told, and keeps to its shots. Aer gives the true energies."""

import functools
import itertools
import pickle
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
from qiskit.primitives import StatevectorEstimator, StatevectorSampler
from qiskit.quantum_info import SparsePauliOp

import torchprop as tp
from experiments.hidden_device import HiddenDevice
from experiments.tuning.truth import Truth, best_angles
from experiments.tuning.twin import Twin
from tests.hardware.device.test_targets import ONE_QUBIT, TWO_QUBIT, assert_is_valid, random_circuit, target_with
from tests.hardware.placement.test_placing import near_an_ion
from torchprop._runtime.memory import MemoryLimitError
from torchprop.circuit.gates import Operation
from torchprop.hardware import Hardware, measure, place
from torchprop.hardware.tuning import exact, shares, truncated
from torchprop.hardware.tuning.errors import ErrorModel
from torchprop.hardware.tuning.mirrored import _TO_Z
from torchprop.hardware.tuning.observing import Survey
from torchprop.hardware.tuning.proposing import Retrainer

pytestmark = pytest.mark.filterwarnings("ignore:.*(is routed|states no|are avoided)")
tune = functools.partial(tp.hardware.tune, progress=False)
MEMORY = 10**9


@functools.cache
def trained(width, depth=2):
    ansatz = tp.ansatz.local_entangler(width, depth)
    model = tp.hamiltonians.annni(width)
    options = tp.training.Options(optimizer="lbfgs", steps=150)
    theta = tp.training.train(tp.expectation(ansatz, model), tp.training.product_start(ansatz, model), options)
    return ansatz, theta.best_theta, model


@functools.cache
def chain(width=4, gates=("rz", "sx", "x", "cz")):
    return place(*trained(width), Hardware.uniform(width, gates=gates), max_seconds=10)


@functools.cache
def shallow():
    """What it can win hangs less on where in a flat valley its training has ended."""
    return place(*trained(5, depth=1), Hardware.uniform(5), max_seconds=10)


def energy_on(device, placed):
    return device.energy(*placed.to_pub())


def share_won(device, placed, tuned):
    truth = Truth(placed, device, method="numeric", threshold=1e-7)
    best = truth.energy(best_angles(truth.with_gradient, placed.theta.numpy()))
    return (energy_on(device, placed) - energy_on(device, tuned)) / (energy_on(device, placed) - best)


def median_share():
    placed = shallow()
    devices = [HiddenDevice(placed._native.hardware, seed, scale=3) for seed in (1, 2, 3)]
    return np.median([share_won(device, placed, tune(placed, device, shots=80_000)) for device in devices])


def test_it_wins_back_coherent_errors():
    assert median_share() > 0.85


def test_it_keeps_to_its_shots_and_tells_the_truth_about_the_gain(capsys):
    placed = shallow()
    device = HiddenDevice(placed._native.hardware, 1, scale=3)
    tuned = tp.hardware.tune(placed, device, shots=80_000)
    assert "at most 80,000 shots" in capsys.readouterr().err
    assert 79_500 < device.shots == tuned.tuning.shots <= 80_000
    assert tuned.tuning.is_confirmed is True
    gain = energy_on(device, placed) - energy_on(device, tuned)
    assert tuned.tuning.gain == pytest.approx(gain, abs=3 * tuned.tuning.standard_error)
    assert tuned.noisy_energy == pytest.approx(energy_on(device, tuned), abs=1.5 * tuned.noisy_uncertainty)
    assert tuned.energy == pytest.approx(
        tp.expectation(tuned.circuit, trained(5, depth=1)[2])(theta=tuned.theta).item()
    )
    assert tuned.energy > placed.energy and placed.tuning is None

    copy = pickle.loads(pickle.dumps(tuned))
    assert copy.tuning == tuned.tuning
    assert measure(copy, device, precision=0.01, progress=False).energy < energy_on(device, placed) - gain / 2
    assert energy_on(device, tune(copy, device, shots=10_000)) < energy_on(device, tuned) + 0.05 * gain


@pytest.mark.parametrize("gates", [("rz", "sx", "x", "ecr"), ("rx", "ry", "rxx"), ("u", "cx"), ("r", "rzz")], ids=str)
def test_on_other_gates(gates):
    placed = chain(3, gates)
    device = HiddenDevice(placed._native.hardware, 1, scale=2)
    loss = energy_on(device, placed) - placed.noisy_energy
    tuned = tune(placed, device, shots=100_000)
    assert loss > 0.03 and energy_on(device, tuned) - placed.noisy_energy < 0.3 * loss


@pytest.mark.parametrize(("one_qubit", "two_qubit"), list(zip(ONE_QUBIT, [*TWO_QUBIT] * 2, strict=False)))
def test_free_angles_and_the_model_are_right_on_any_target(one_qubit, two_qubit):
    target = target_with(ONE_QUBIT[one_qubit], TWO_QUBIT[two_qubit])
    observable = tp.PauliSum([(1, "Z0"), (0.5, "Z1 Z2"), (0.3, "Y0 X1")])
    placed = place(random_circuit(0), [], observable, target, retrain=False, max_seconds=2)
    model = ErrorModel(placed._native)
    response = exact.ExactEnergy(model, placed._words, 100, MEMORY)
    assert response.value(model.calibrated) == pytest.approx(placed.noisy_energy, abs=1e-9)

    circuit, words, values = placed.to_pub(free=True)
    assert circuit.assign_parameters(values) == placed.to_pub()[0]
    assert_is_valid(circuit.assign_parameters(values), target)
    move = np.random.default_rng(0).normal(size=len(values))
    moved = tp.expectation(placed.circuit, observable)(theta=placed.theta + placed.theta.new_tensor(move)).item()
    assert StatevectorEstimator().run([(circuit, words, values + move)]).result()[0].data.evs == pytest.approx(moved)


def test_a_grown_result_has_free_angles_and_can_be_tuned():
    hardware = Hardware.uniform(4)
    grown = tp.grow(tp.fermions.molecule("H 0 0 0; H 0 0 1.5"), hardware=hardware, max_rounds=1)
    assert StatevectorEstimator().run([grown.to_pub(free=True)]).result()[0].data.evs == pytest.approx(grown.energy)
    device = HiddenDevice(hardware, 0, scale=3)
    assert share_won(device, grown._placed, tune(grown, device, shots=30_000)) > 0.8


def test_a_device_that_is_as_calibrated_keeps_its_angles():
    placed = chain()
    tuned = tune(placed, HiddenDevice(placed._native.hardware, scale=0), shots=20_000)
    assert not tuned.tuning.is_confirmed and tuned.theta.equal(placed.theta) and tuned.energy == placed.energy
    assert tuned.noisy_energy == pytest.approx(placed.noisy_energy, abs=1.5 * tuned.noisy_uncertainty)


def test_a_gain_that_the_last_shots_do_not_show_is_not_returned():
    class Recalibrated(HiddenDevice):
        def run(self, pubs, *, shots=None):
            self.scale = 0 if self.jobs else self.scale
            return super().run(pubs, shots=shots)

    placed = chain()
    tuned = tune(placed, Recalibrated(placed._native.hardware, 1, scale=2), shots=20_000)
    assert tuned.tuning.gain < -2 * tuned.tuning.standard_error and tuned.theta.equal(placed.theta)


def test_it_fits_incoherent_errors_and_does_not_take_them_for_rotations(monkeypatch):
    fitted_energies = []

    def watched(retrainer, errors, *others):
        fitted_energies.append(retrainer.energy.value(model.slots(model.angles, errors)))
        return proposal(retrainer, errors, *others)

    proposal = Retrainer.proposal
    monkeypatch.setattr(Retrainer, "proposal", watched)
    placed = chain()
    model = ErrorModel(placed._native)
    device = HiddenDevice(Hardware.uniform(4, two_qubit_error=0.03, t1=3e-5, t2=3e-5), scale=0)
    tuned = tune(placed, device, shots=50_000)
    energy = energy_on(device, placed)
    assert energy > placed.noisy_energy + 0.2 and fitted_energies[0] == pytest.approx(energy, abs=0.03)
    assert energy_on(device, tuned) < energy + 1e-3


class WithAStrangeError(HiddenDevice):
    """Its two far ends turn about ZZ and XX together, between two gates."""

    def faulty(self, gates, measured=()):
        operations = super().faulty(gates, measured)
        pairs = [place for place, op in enumerate(operations) if op.name == "cz"]
        if pairs:
            operations[pairs[2] : pairs[2]] = [Operation(name, (0, 2), (0.35,)) for name in ("rzz", "rxx")]
        return operations


def test_the_measured_gradient_makes_up_for_what_the_model_lacks(monkeypatch, capsys):
    placed = chain(3)
    device = WithAStrangeError(placed._native.hardware, 1, scale=0.5)
    with_it = share_won(device, placed, tp.hardware.tune(placed, device, shots=1_000_000))
    assert "to correct the gradient" in capsys.readouterr().err and device.shots <= 1_000_000
    monkeypatch.setattr(shares, "_GRADIENT_RESOLUTION", 0)
    without = share_won(device, placed, tune(placed, device, shots=1_000_000))
    assert with_it > 0.85 and 1 - with_it < (1 - without) / 2


class WithAnyStrayRotation(HiddenDevice):
    """Each CZ is followed by turns about all fifteen words, of which the model knows three."""

    def __init__(self, hardware, seed, radians):
        super().__init__(hardware, seed, scale=0)
        self.angles = radians * np.random.default_rng(seed).normal(size=15)

    def _turned(self, gate):
        operations = [gate]
        if gate.name == "cz":
            words = list(itertools.product("IXYZ", repeat=2))[1:]
            for word, angle in zip(words, self.angles.tolist(), strict=True):
                letters = {site: letter for site, letter in zip(gate.qubits, word, strict=True) if letter != "I"}
                to_z = [(_TO_Z[letter], site) for site, letter in letters.items() if letter != "Z"]
                operations += [Operation(name, (site,), (turn,)) for (name, turn), site in to_z]
                operations.append(Operation("r" + "z" * len(letters), tuple(letters), (angle,)))
                operations += [Operation(name, (site,), (-turn,)) for (name, turn), site in to_z]
        return operations


def test_its_error_bars_hold_on_devices_that_the_model_does_not_fit():
    placed = chain(3)
    confirmed = 0
    for seed in range(12):
        device = WithAnyStrayRotation(placed._native.hardware, seed, radians=0.15)
        tuned = tune(placed, device, shots=30_000)
        energy = energy_on(device, tuned)
        assert tuned.noisy_energy == pytest.approx(energy, abs=1.5 * tuned.noisy_uncertainty)
        if tuned.tuning.is_confirmed:
            confirmed += 1
            gain = energy_on(device, placed) - energy
            assert gain > 0 and tuned.tuning.gain == pytest.approx(gain, abs=3 * tuned.tuning.standard_error)
    assert confirmed >= 6


def test_truncated_responses_are_the_exact_ones():
    placed = chain(4, ("rz", "sx", "x", "ecr"))
    model = ErrorModel(placed._native)
    letters = Survey(placed._native).letters
    slots = model.slots(model.angles + 0.02, np.random.default_rng(0).uniform(-1, 1, len(model.kinds)))
    ours, theirs = (kind(model, letters, 100, MEMORY) for kind in (truncated.TruncatedWords, exact.ExactWords))
    np.testing.assert_allclose(ours.values(slots), theirs.values(slots), atol=1e-3)
    np.testing.assert_allclose(ours.jacobian(slots).toarray(), theirs.jacobian(slots).toarray(), atol=2e-4)
    ours, theirs = (kind(model, placed._words, 100, MEMORY) for kind in (truncated.TruncatedEnergy, exact.ExactEnergy))
    np.testing.assert_allclose(ours.objective_near(slots)(slots)[1], theirs.objective_near(slots)(slots)[1], atol=1e-2)


def test_it_wins_where_the_model_is_truncated(monkeypatch):
    def too_large(*_):
        raise MemoryLimitError("the light cones are too large to contract")

    monkeypatch.setattr(exact, "Network", too_large)
    assert median_share() > 0.85


def test_it_keeps_the_electrons():
    circuit, ion = near_an_ion()
    hardware = Hardware.uniform(4)
    device = HiddenDevice(hardware, 2)
    ground = tp.reference.ground_energy(ion).energy
    kept, free = (place(circuit, [], each, hardware, retrain=False) for each in (ion, ion.to_qubits()))
    assert energy_on(device, tune(kept, device, shots=50_000)) == pytest.approx(ground, abs=0.03)
    assert energy_on(device, tune(free, device, shots=50_000)) < ground - 0.3


def test_what_cannot_be_tuned_is_refused_before_any_shot(tmp_path):
    hydrogen = tp.fermions.molecule("H 0 0 0; H 0 0 0.74")
    stated = {"constant": hydrogen.constant, "symmetry": ([0, 5], 5), "total_spin": 0}
    singlet = tp.fermions.FermionHamiltonian(hydrogen.one_body, hydrogen.two_body, (1, 1), **stated)
    hardware = Hardware.uniform(4)
    device = HiddenDevice(hardware)
    guarded = place(tp.Circuit(4, initial_state="0110"), [], singlet, hardware, retrain=False)
    for result, shots, message in [
        (guarded, 10**5, "cannot keep the spin or symmetry"),
        (tp.grow(hydrogen, hardware=hardware, max_rounds=1, total_spin=0), 10**5, "cannot keep the spin or symmetry"),
        (replace(guarded, _kept=None), 10**5, "place it again"),
        (chain(), 1000, "too few: tuning this circuit takes at least 1,500"),
        (chain(), 0, "shots must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            tune(result, device, shots=shots, checkpoint=tmp_path / "shots")
    with pytest.raises(TypeError, match="lies on a device"):
        tune(trained(4)[0], device, shots=10**5)
    with pytest.raises(IsADirectoryError, match="must be a file"):
        tune(chain(), device, shots=10**5, checkpoint=tmp_path)
    assert device.shots == 0 and not (tmp_path / "shots").exists()
    assert tune(chain(), device, shots=1500).tuning.shots == device.shots <= 1500


@pytest.mark.parametrize("terms", [[(2, "")], [(1, "Z1")], [(1, "X0 Z1")]], ids=str)
def test_a_circuit_without_gates_stays_as_it_is(terms):
    placed = place(tp.Circuit(2), [], tp.PauliSum(terms), Hardware.uniform(2), retrain=False)
    tuned = tune(placed, StatevectorSampler(seed=np.random.default_rng(0)), shots=3000)
    assert not tuned.tuning.is_confirmed and tuned.noisy_energy == pytest.approx(placed.energy, abs=0.15)
    assert len(placed.to_pub(free=True)[2]) == 0


@pytest.mark.parametrize("failing_job", [0, 1])
def test_after_a_failure_no_shot_is_lost_or_paid_twice(failing_job):
    class Failing(HiddenDevice):
        has_failed = False

        def run(self, pubs, *, shots=None):
            if self.jobs == failing_job and not self.has_failed:
                self.has_failed = True
                raise ConnectionError("the connection was lost")
            return super().run(pubs, shots=shots)

    placed = chain(3)
    device, unbroken = (kind(placed._native.hardware, 1, scale=2) for kind in (Failing, HiddenDevice))
    with pytest.raises(ConnectionError):
        tune(placed, device, shots=10_000)
    tuned, expected = (tune(placed, each, shots=10_000) for each in (device, unbroken))
    assert device.shots == unbroken.shots and tuned.tuning == expected.tuning and tuned.theta.equal(expected.theta)


@pytest.mark.parametrize("failing_job", [1, 2])
def test_a_job_whose_result_did_not_arrive_is_fetched_and_not_submitted_again(failing_job):
    class Failing(HiddenDevice):
        def run(self, pubs, *, shots=None):
            job = super().run(pubs, shots=shots)
            if self.jobs == failing_job:
                job.result = Mock(side_effect=[ConnectionError("the connection was lost"), job.result()])
            return job

    placed = chain(3)
    device, unbroken = (kind(placed._native.hardware, 1, scale=2) for kind in (Failing, HiddenDevice))
    with pytest.raises(ConnectionError):
        tune(placed, device, shots=10_000)
    assert device.jobs == failing_job and device.shots > 0
    tuned, expected = (tune(placed, each, shots=10_000) for each in (device, unbroken))
    assert device.jobs == unbroken.jobs == 2 and device.shots == unbroken.shots
    assert tuned.tuning == expected.tuning and tuned.theta.equal(expected.theta)


def test_it_goes_on_under_a_calibration_with_other_channels(tmp_path):
    """A qubit whose T2 reaches twice its T1 has no dephasing of its own, so the model has one error fewer."""
    first, later = (place(*trained(3), Hardware.uniform(3, t1=1e-4, t2=t2), retrain=False) for t2 in (1e-4, 2e-4))
    device = HiddenDevice(first._native.hardware, 1, scale=2)
    expected, tuned = (tune(each, device, shots=10_000, checkpoint=tmp_path / "shots") for each in (first, later))
    assert device.shots == tuned.tuning.shots and tuned.tuning == expected.tuning and tuned.theta.equal(expected.theta)
    assert tuned.noisy_uncertainty == pytest.approx(expected.noisy_uncertainty, rel=0.05)


def test_the_stand_ins_of_the_benchmark_agree_with_aer():
    placed = chain()
    device = HiddenDevice(placed._native.hardware, 5)
    truth = Truth(placed, device, method="numeric", threshold=1e-7)
    twin = Twin(placed, device, truth)
    circuit, observable, start = placed.to_pub(free=True)
    rng = np.random.default_rng(0)
    for move, tolerance in ((0.1 * rng.normal(size=len(start)), 3e-3), (np.pi / 2 * np.eye(len(start))[9], 2e-2)):
        bound = circuit.assign_parameters(start + move)
        assert truth.energy(start + move) == pytest.approx(device.energy(bound, observable), abs=1e-5)
        energy, spread = twin.energy(start + move)
        assert energy == pytest.approx(device.energy(bound, observable), abs=tolerance)
        groups = observable.group_commuting(qubit_wise=True)
        variances = [device.energy(bound, SparsePauliOp.simplify(g @ g)) - device.energy(bound, g) ** 2 for g in groups]
        assert spread == pytest.approx(np.sqrt(variances).sum(), rel=0.1)
