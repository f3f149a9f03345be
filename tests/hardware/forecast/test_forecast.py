"""The forecast of a noisy energy, against Aer and against the exact network."""

import itertools
import math
import time

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit_ibm_runtime.utils.utils import is_isa_circuit

import torchprop as tp
from experiments import aer
from experiments.coverage import forecast as coverage
from tests.support.placing import clean, problem
from torchprop._runtime.budget import Budget
from torchprop.hardware import Hardware, place
from torchprop.hardware.device.noise import noisy_operations
from torchprop.hardware.forecast.exact import ExactForecast
from torchprop.hardware.forecast.propagated import PropagatedForecast
from torchprop.simulators.noisy import small_cones

pytestmark = pytest.mark.filterwarnings("ignore:.*so it is routed")


@pytest.mark.parametrize(
    ("name", "size", "periodic"),
    [("Boston", 10, False), ("Miami", 6, True), ("Sherbrooke", 5, True), ("CairoV2", 7, False)],
)
def test_the_forecast_is_that_of_aer(fake, name, size, periodic):
    backend, device = fake(name)
    placed = place(*(given := problem(size, periodic)), device, retrain=False)
    shift = aer.energy(backend, *placed.to_pub()) - placed.energy
    assert abs(shift) > 1e-2 and placed.noisy_energy - placed.energy == pytest.approx(shift, rel=1e-5)
    assert placed.energy == pytest.approx(clean(*given)) and placed.noisy_uncertainty == 0
    assert clean(placed.circuit, placed.theta, given[2]) == pytest.approx(placed.energy)
    assert is_isa_circuit(placed.to_pub()[0], backend.target) == "" and "delay" in placed.to_pub()[0].count_ops()


@given(
    gates=st.sampled_from([("rz", "rx", "rxx"), ("u", "rzz"), ("rz", "sx", "ecr"), ("ry", "rz", "cx")]),
    seed=st.integers(0, 99),
    parallel=st.booleans(),
)
@settings(max_examples=12)
def test_any_gates_give_the_same_state_and_the_noise_of_propagation(gates, seed, parallel):
    rng = np.random.default_rng(seed)
    circuit = tp.Circuit(4, initial_state="+r1-")
    for name in rng.choice(["rzz", "rxx", "cry", "cp"], 5):
        getattr(circuit, name)(rng.uniform(-7, 7), *rng.permutation(4)[:2].tolist())
    circuit.swap(0, 2)
    hamiltonian = problem(4)[2]
    device = Hardware.uniform(5, gates=gates, parallel=parallel, t1=5e-6, t2=4e-6)
    placed = place(circuit, [], hamiltonian, device, retrain=False)
    native = placed.to_pub()[0]
    expected = clean(circuit, torch.zeros(0, dtype=torch.float64), hamiltonian)
    assert aer.energy(None, *placed.to_pub()) == pytest.approx(expected, abs=1e-9)
    assert set(native.count_ops()) <= {*gates, "delay"}
    assert all(0 < each.params[0] <= math.pi / 2 + 1e-12 for each in native.data if each.name in ("rzz", "rxx"))
    noisy = tp.Circuit(len(placed.layout))._with_operations(noisy_operations(placed._native))
    assert placed.noisy_energy == pytest.approx(tp.propagate(noisy, hamiltonian)().item())


@pytest.mark.parametrize(("size", "periodic"), [(2, False), (5, True), (9, False)])
def test_small_cones_have_the_values_and_slopes_of_plain_torch(size, periodic, monkeypatch):
    placed = place(*problem(size, periodic), Hardware.uniform(size), retrain=False)
    operations = list(noisy_operations(placed._native))

    def slopes():
        forecast = ExactForecast(operations, placed._words, Budget(work=9), 10**9)
        energy, gradients = forecast.slopes(forecast.angles)
        return np.concatenate([[energy], *gradients])

    monkeypatch.setattr(small_cones, "is_small", lambda _: True)
    by_the_kernel = slopes()
    monkeypatch.setattr(small_cones, "is_small", lambda _: False)
    np.testing.assert_allclose(by_the_kernel, slopes(), atol=1e-12)


@given(gates=st.sampled_from([("rz", "sx", "cz"), ("u", "cx"), ("r", "rxx")]), seed=st.integers(0, 99))
@settings(max_examples=15)
def test_a_small_network_has_the_energy_and_gradient_of_autograd(gates, seed):
    """Few gates leave lone qubits and several parts, and a pair that repeats makes a long block."""
    rng = np.random.default_rng(seed)
    circuit = tp.Circuit(8)
    for first in rng.integers(7, size=seed % 12).tolist():
        circuit.ry(rng.normal(), first)
        circuit.crx(rng.normal(), first, first + 1)
    for qubit in range(seed % 9):
        circuit.rx(rng.normal(), qubit)
    hamiltonian = problem(8)[2] + tp.PauliSum([(0.7, "Z0 Z3 Z7"), (-0.4, "Y1 Z4 Z5 Z6")])
    placed = place(circuit, [], hamiltonian, Hardware.uniform(8, gates=gates, t1=5e-6, t2=4e-6), retrain=False)
    forecast = ExactForecast(list(noisy_operations(placed._native)), placed._words, Budget(work=9), 10**9)
    for angles in (forecast.angles, rng.normal(size=len(forecast.angles))):
        energy, gradient = forecast._network.small.energy_and_gradient(angles, placed._words.coefficients)
        expected, (by_angle, *_) = forecast.slopes(angles)
        np.testing.assert_allclose([energy, *gradient], [expected, *by_angle], atol=1e-12)


def test_a_constant_is_its_own_forecast():
    circuit, theta, _ = problem(3)
    placed = place(circuit, theta, tp.PauliSum([(2.5, "")]), Hardware.uniform(3))
    assert placed.noisy_energy == placed.energy == 2.5


@pytest.mark.parametrize("gates", [("rz", "sx", "cz"), ("u", "cx")])
def test_a_truncated_forecast_covers_the_exact_one_and_retrains(gates):
    placed = place(*problem(12, depth=3), Hardware.uniform(12, gates=gates), retrain=False)
    operations = list(noisy_operations(placed._native))
    exact = ExactForecast(operations, placed._words, Budget(work=9), 10**9)
    truncated = PropagatedForecast(operations, placed._words, Budget(work=0.2), 10**9)
    assert abs(truncated.value - exact.value) <= truncated.uncertainty < 0.3 * abs(exact.value - placed.energy)
    angles, value, uncertainty = truncated.retrained(Budget(work=1))
    assert exact.at(angles) == pytest.approx(value, abs=uncertainty) and value < exact.value - 0.1


def test_a_truncated_forecast_sees_decays_that_are_each_below_its_threshold():
    hamiltonian = tp.hamiltonians.ising(8)
    device = Hardware.uniform(8)
    placed = place(tp.ansatz.trotter(hamiltonian, 8, time=0.3), [], hamiltonian, device, retrain=False)
    budget = Budget(work=0.035)  # The ladder then ends at a threshold of 4e-4.
    truncated = PropagatedForecast(list(noisy_operations(placed._native)), placed._words, budget, 10**9)
    assert abs(truncated.value - placed.noisy_energy) < min(truncated.uncertainty, 0.02)


def fine_steps(size=14):
    """No network is tried for so long a word. Its value is cos(0.5), since only qubit 0 leaves the state 0."""
    circuit = tp.Circuit(size)
    for qubit in range(1, size - 1):
        circuit.cz(qubit, qubit + 1)
    for _ in range(100):
        circuit.rx(0.005, 0)
        circuit.cz(1, 0)
        circuit.cx(2, 1)  # It keeps the translation from merging the steps.
    return circuit, [], tp.PauliSum([(1, " ".join(f"Z{qubit}" for qubit in range(size)))]), Hardware.uniform(size)


@pytest.mark.filterwarnings("ignore:an uncertainty spans")
def test_thresholds_that_all_drop_the_same_fine_steps_prove_nothing(monkeypatch):
    monkeypatch.setattr(time, "monotonic", lambda: 0.0)
    rough, fine = (place(*fine_steps(), retrain=False, max_seconds=seconds) for seconds in (0, 10))
    assert 0.1 < abs(rough.energy - math.cos(0.5)) <= rough.uncertainty
    assert abs(fine.energy - math.cos(0.5)) <= fine.uncertainty < 1e-6


def test_the_uncertainty_of_a_propagated_forecast_covers_nine_cases_of_ten():
    cases = [coverage.case_of(kind, seed) for kind in coverage.KINDS for seed in range(3)]
    assert np.mean([case.is_covered for case in cases]) >= 0.9
    assert np.median([case.uncertainty / case.size for case in cases]) < 0.1


def test_a_forecast_that_has_no_time_at_all_says_so_in_its_uncertainty(monkeypatch):
    with_time = place(*fine_steps(), retrain=False, max_seconds=10)
    minutes = itertools.count()
    monkeypatch.setattr(time, "monotonic", lambda: 60.0 * next(minutes))
    with pytest.warns(UserWarning, match="spans the whole range of the energy; raise max_seconds"):
        placed = place(*fine_steps(), max_seconds=0)
    assert abs(placed.noisy_energy - with_time.noisy_energy) < placed.noisy_uncertainty
