"""Growth for spins, checked as it is exported: by Qiskit's reader and its state vector."""

import random

import numpy as np
import pytest

import torchprop as tp
from tests.support.grown import assert_is_a_front, exported, pairs_of, true_energy
from torchprop import grow
from torchprop.growth.limits import Limits
from torchprop.growth.spins.problem import SpinProblem
from torchprop.hamiltonians import xxz
from torchprop.lattices import square
from torchprop.methods.numeric.fused import FusedKernel

GRID = square(2, 3)


def random_model(seed, size=5):
    rng = random.Random(seed)
    return tp.PauliSum(
        (rng.gauss(0, 1), " ".join(f"{rng.choice('XYZ')}{q}" for q in rng.sample(range(size), rng.randint(0, 3))))
        for _ in range(20)
    )


@pytest.mark.parametrize(
    "hamiltonian",
    [
        tp.hamiltonians.j1j2(GRID),
        tp.hamiltonians.ising(GRID, 1.5),
        1e-6 * tp.hamiltonians.xxz(5) + 3,
        random_model(0),
        random_model(1),
    ],
    ids=["frustrated", "ising", "tiny units", "complex", "another complex"],
)
def test_small_models_are_solved(hamiltonian):
    result = grow(hamiltonian, max_rounds=200)
    ground = tp.reference.ground_energy(hamiltonian).energy
    assert (result.uncertainty, result.stopped) == (0, "ground_state")
    assert result.energy == pytest.approx(true_energy(result, hamiltonian), abs=1e-11)
    assert result.energy - ground < 1e-4 * abs(ground - hamiltonian._terms.get((), 0))
    assert result.two_qubit_gates == len(pairs_of(result))
    assert result.two_qubit_depth == exported(result).depth(lambda gate: len(gate.qubits) == 2)
    assert result.stages[-1].energy == result.energy
    assert_is_a_front(result.stages)
    assert result.hamiltonian is hamiltonian and result.orbitals is result.modes is result.leakage is None
    for smaller in result.stages[:-1]:
        assert smaller.energy == pytest.approx(true_energy(smaller, hamiltonian), abs=1e-11)


@pytest.mark.parametrize(
    "hamiltonian", [tp.PauliSum([(2, "")]), tp.PauliSum([(1, "Y0")]), tp.hamiltonians.maxcut(GRID)], ids=range(3)
)
def test_a_product_state_needs_no_two_qubit_gate(hamiltonian):
    result = grow(hamiltonian)
    assert result.energy == pytest.approx(tp.reference.ground_energy(hamiltonian).energy)
    assert result.two_qubit_gates == 0


@pytest.mark.parametrize("method", ["auto", "numeric"])
@pytest.mark.parametrize(
    "hamiltonian", [tp.hamiltonians.xxz(GRID), tp.hamiltonians.ising(GRID, 2), random_model(2, 6)], ids=range(3)
)
def test_native_gates_within_a_budget(hamiltonian, method):
    result = grow(hamiltonian, edges=GRID, max_two_qubit_gates=30, max_rounds=25, method=method)
    assert 0 < len(pairs_of(result)) <= 30
    assert set(pairs_of(result)) <= set(map(frozenset, GRID.edges))
    assert abs(result.energy - true_energy(result, hamiltonian)) <= result.uncertainty + 1e-11
    assert result.energy < tp.training.best_product_state(hamiltonian)[0] - 0.01


@pytest.mark.parametrize(
    ("hamiltonian", "gates"),
    [
        (tp.hamiltonians.xxz(tp.lattices.square(3, 4)), 150),
        (tp.hamiltonians.annni(12, 0.6, 0.4), 150),
        (random_model(3, 9), 100),
    ],
    ids=range(3),
)
def test_the_uncertainty_of_the_numeric_method_covers_the_true_error(hamiltonian, gates):
    result = grow(hamiltonian, method="numeric", max_two_qubit_gates=gates, max_rounds=14)
    assert 0 < result.uncertainty < 0.01 * abs(result.energy)
    assert result.two_qubit_gates <= gates
    for stage in result.stages:
        assert abs(stage.energy - true_energy(stage, hamiltonian)) <= stage.uncertainty + 1e-11


@pytest.mark.parametrize("seconds", [None, 1e6])
def test_the_check_counts_on_a_sample_only_where_the_clock_may_change_the_result(seconds, monkeypatch):
    is_sampled = []
    propagate = FusedKernel.propagate

    def watched(kernel, job):
        is_sampled.append(job.sampled)
        return propagate(kernel, job)

    monkeypatch.setattr(FusedKernel, "propagate", watched)
    hamiltonian = tp.hamiltonians.xxz(tp.lattices.square(3, 4))
    result = grow(hamiltonian, method="numeric", max_rounds=8, max_seconds=seconds)
    assert any(is_sampled) == (seconds is not None)
    assert abs(result.energy - true_energy(result, hamiltonian)) <= result.uncertainty < 0.02 * abs(result.energy)


@pytest.mark.parametrize(
    "labels", [[3, 9, 0, 7, 12, 1, 10, 5, 2, 11, 6, 13, 4, 8], np.random.default_rng(4).permutation(14).tolist()]
)
def test_sweeps_win_on_a_frustrated_chain_in_any_numbering(labels):
    terms = [
        (c, " ".join(f"{f[0]}{labels[int(f[1:])]}" for f in w.split())) for c, w in tp.hamiltonians.annni(14, 0.6, 0.4)
    ]
    hamiltonian = tp.PauliSum(terms)
    result = grow(hamiltonian, max_two_qubit_gates=130, max_rounds=30)
    assert result.energy == pytest.approx(true_energy(result, hamiltonian), abs=1e-10)
    assert result.energy < 0.998 * tp.reference.ground_energy(hamiltonian).energy


@pytest.mark.parametrize(("seconds", "is_there"), [(2, False), (200, True)])
def test_a_move_that_takes_long_to_set_up_is_left_out_of_a_short_run(seconds, is_there):
    problem = SpinProblem(xxz(600), Limits(depth=19, seconds=seconds), 600)
    kinds = {name for name, recipe in problem.recipes.items() if recipe.suits()}
    assert ("tied" in kinds, "sweeps" in kinds) == (is_there, is_there) and kinds
