import pickle

import pytest

import torchprop as tp
from experiments import aer
from torchprop.hardware import Hardware


def test_h4_on_boston_with_a_fifth_of_the_shots(fake):
    backend, device = fake("Boston")
    molecule = tp.fermions.molecule([("H", (0, 0, 1.5 * k)) for k in range(4)])
    result = tp.grow(molecule, hardware=device, max_rounds=1, max_two_qubit_gates=8)
    circuit, observable = pickle.loads(pickle.dumps(result)).to_pub()
    assert aer.energy(backend, circuit, observable) == pytest.approx(result.noisy_energy)
    assert result.noisy_energy - tp.reference.ground_energy(molecule).energy < 0.020
    assert result.noisy_energy == min(stage.noisy_energy for stage in result.stages)
    assert tp.expectation(result.circuit, result.hamiltonian)(theta=result.theta).item() == pytest.approx(result.energy)
    assert result.two_qubit_gates == circuit.num_nonlocal_gates() == 6 and result.density_matrix.shape == (2, 4, 4)

    own = aer.restricted(observable, qubits := aer.support_of(observable))
    state, groups = aer.density_matrix(backend, circuit, qubits), own.group_commuting(qubit_wise=True)
    variance = sum((state.expectation_value(g @ g) - state.expectation_value(g) ** 2).real for g in groups)
    assert tp.hardware.shots_for(result, precision=2e-3) < len(groups) * variance / 2e-3**2 / 5


def test_more_noise_gets_fewer_gates_and_a_seed_the_same_circuit(tmp_path):
    def grown(error, **options):
        device = Hardware.uniform(5, two_qubit_error=error)
        return tp.grow(tp.hamiltonians.xxz(4), hardware=device, max_rounds=3, **options)

    quiet, loud = grown(1e-4), grown(0.05, checkpoint=tmp_path / "growth.json")
    assert quiet.two_qubit_gates > loud.two_qubit_gates == 2 and quiet.energy < -6.45
    assert grown(0.05).to_pub() == loud.to_pub() and (tmp_path / "growth.json").exists()
    assert grown(1e-4, target_energy=-5.9).two_qubit_gates == 2


def test_it_says_when_nothing_beats_the_mean_field():
    with pytest.warns(UserWarning, match="no circuit beats the mean field"):
        result = tp.grow(tp.hamiltonians.ising(4, 0.2), hardware=Hardware.uniform(4, two_qubit_error=0.1), max_rounds=1)
    assert result.two_qubit_gates == 0


def test_a_model_that_does_not_embed():
    ring, device = tp.hamiltonians.xxz(tp.lattices.chain(4, periodic=True)), Hardware.uniform(4)
    with pytest.warns(UserWarning, match="does not embed in uniform.* two-qubit gates"):
        result = tp.grow(ring, hardware=device, max_rounds=2, max_two_qubit_gates=12)
    assert aer.energy(None, *result.to_pub()) == pytest.approx(result.energy) and result.two_qubit_gates <= 12
    assert result.energy < -7


def test_a_result_without_a_device():
    result = tp.grow(tp.hamiltonians.xxz(2))
    assert result.noisy_energy is None
    with pytest.raises(ValueError, match="lies on no device"):
        result.to_pub()
