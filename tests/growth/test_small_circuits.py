"""Circuits within a device's limits. Qiskit reads each exported file, and the integrals are mapped by the tests."""

import json
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import StabilizerState, random_clifford

import torchprop as tp
from tests.growth.test_fermions import assert_properties
from tests.support.fermions import expected, ground_energy, in_the_sector, lowering, matrix_of, random_hamiltonian
from tests.support.fermions import exported_state as state_of
from tests.support.grown import assert_is_a_front, exported, pairs_of, true_energy
from torchprop import grow
from torchprop.fermions import FermionHamiltonian, hubbard, molecule
from torchprop.growth.front import Allowance, result_of
from torchprop.growth.options import Limits
from torchprop.growth.problems import FreeOrbitalProblem, SpinProblem
from torchprop.growth.starts.plans import Plan
from torchprop.growth.starts.stabilisers import stabiliser_state
from torchprop.hamiltonians import xxz
from torchprop.lattices import chain, square

pytestmark = pytest.mark.filterwarnings("ignore:the state has")


def hydrogen(count, distance=1.5, **options):
    return molecule([("H", (0, 0, distance * k)) for k in range(count)], **options)


def in_its_orbitals(hamiltonian, stage):
    """The Hamiltonian in the stage's orbitals, and its state with the modes moved to the usual qubits."""
    orbitals, size = stage.orbitals, hamiltonian.num_orbitals
    np.testing.assert_allclose(orbitals.T @ orbitals, np.eye(size), atol=1e-12)
    two_body = np.einsum("pqrs,pa,qb,rc,sd->abcd", hamiltonian.two_body, *[orbitals] * 4, optimize=True)
    one_body = orbitals.T @ hamiltonian.one_body @ orbitals
    state, raising = np.eye(4**size, 1), [lowering(p + spin * size, 2 * size).T for p, spin in stage.modes]
    for operator in reversed(raising):  # a column for each basis state of the circuit's qubits
        state = np.hstack([state, operator @ state])
    turned = FermionHamiltonian(one_body, two_body, hamiltonian.electrons, constant=hamiltonian.constant)
    return turned, state @ state_of(stage.circuit, stage.theta).real


def assert_is_honest(hamiltonian, result, edges=None, gates=np.inf, depth=np.inf):
    assert_is_a_front(result.stages)
    for stage in result.stages[::-3]:
        (turned, state), circuit = in_its_orbitals(hamiltonian, stage), exported(stage)
        matrix, inside = matrix_of(turned), state * in_the_sector(turned)
        assert [expected(matrix, state), true_energy(stage, stage.hamiltonian)] == pytest.approx(
            [stage.energy] * 2, abs=1e-9
        )
        assert stage.leakage == pytest.approx(1 - inside @ inside, abs=1e-10)
        assert stage.energy + stage.uncertainty >= ground_energy(hamiltonian) - 1e-9
        assert stage.two_qubit_gates == len(pairs_of(stage)) <= gates
        assert stage.two_qubit_depth == circuit.depth(lambda gate: len(gate.qubits) == 2) <= depth
        assert edges is None or set(pairs_of(stage)) <= set(map(frozenset, edges.edges))
    (turned, state), orbitals = in_its_orbitals(hamiltonian, result), result.orbitals
    assert_properties(turned, state, orbitals.T @ result.density_matrix @ orbitals, result.spin_squared, 1e-8)


def test_chemical_accuracy_for_h4_on_a_line(tmp_path):
    hamiltonian, line = hydrogen(4), chain(8)
    options = {"edges": line, "max_two_qubit_gates": 44, "max_two_qubit_depth": 18, "checkpoint": tmp_path / "growth"}
    for rounds in range(3, 60, 3):  # which restart succeeds depends on how the machine rounds
        if (result := grow(hamiltonian, max_rounds=rounds, **options)).energy - ground_energy(hamiltonian) < 1.6e-3:
            break
    assert_is_honest(hamiltonian, result, line, 44, 18)
    assert result.energy - ground_energy(hamiltonian) < 1.6e-3 and result.leakage < 1e-3
    pairs = next(stage for stage in result.stages if (stage.two_qubit_gates, stage.two_qubit_depth) == (6, 2))
    assert pairs.energy - ground_energy(hamiltonian) == pytest.approx(16.3e-3, abs=1e-4)
    assert list(pickle.loads(pickle.dumps(result)).hamiltonian) == list(result.hamiltonian)


MODELS = {
    "a cation": (lambda: hydrogen(4, 1.0, charge=1), chain(8), 20),
    "a Hubbard model that would lose electrons": (lambda: hubbard(4, 8), square(2, 4), 24),
    "a doped one that would gain some": (lambda: hubbard(4, 1, electrons=(0, 1)), chain(8), 4),
    "no interaction": (lambda: hubbard(3, 0, electrons=2), chain(6), 6),
    "a full shell": (lambda: hubbard(2, electrons=4), chain(4), 6),
    "one orbital": (lambda: hubbard(1), chain(2), 6),
    "random integrals on a star": (
        lambda: random_hamiltonian(0, 3, 3),
        tp.lattices.from_edges([(2, k) for k in (0, 1, 3, 4, 5)]),
        9,
    ),
    "no gates": (lambda: hydrogen(2), chain(4), 0),
}


@pytest.mark.parametrize("name", MODELS)
def test_no_energy_profits_from_a_leak(name):
    hamiltonian, edges, gates = MODELS[name][0](), *MODELS[name][1:]
    result = grow(hamiltonian, edges=edges, max_two_qubit_gates=gates, max_rounds=2)
    assert_is_honest(hamiltonian, result, edges, gates)
    assert ground_energy(hamiltonian) - 1e-9 <= result.energy <= hamiltonian.hartree_fock_energy + 1e-9


def test_fragments_that_leak_into_each_other():
    hamiltonian, rng = hydrogen(5), np.random.default_rng(0)
    search = FreeOrbitalProblem(hamiltonian, Limits(free_orbitals=True))._new(0, Plan(3, "sites", "zigzag", 4), np.inf)
    search.begin()
    gates = search.move.propose(search.best, search.energy, np.inf, rng)
    stage = search.energy.judge(gates.at(gates.angles + rng.normal(0, 0.3, len(gates.angles))), [])
    result = result_of([(search, stage)], -np.inf, Allowance(np.inf, 0), 0)
    assert result.leakage > 0.05 and len(set(pairs_of(result))) == 8  # all edges of the line but one
    assert_is_honest(hamiltonian, result)


@pytest.mark.parametrize("spin", [0, 1, 2])
def test_a_total_spin(spin):
    hamiltonian = hubbard(square(2, 2), 4)
    result = grow(hamiltonian, edges=chain(8), total_spin=spin, max_two_qubit_depth=24, max_rounds=1)
    assert result.spin_squared == pytest.approx(spin * (spin + 1), abs=0.05)
    assert result.energy == pytest.approx(tp.reference.ground_energy(hamiltonian, total_spin=spin).energy, abs=0.02)


@pytest.mark.parametrize("method", ["auto", "numeric"])
def test_free_orbitals_save_the_way_back(method):
    hamiltonian = hubbard(3, electrons=2, spin_order="interleaved")
    bound, free = (grow(hamiltonian, free_orbitals=each, max_rounds=3, method=method) for each in (False, True))
    assert free.stages[0].two_qubit_gates == 0 and free.energy < hamiltonian.hartree_fock_energy
    assert true_energy(free, free.hamiltonian) == pytest.approx(free.energy, abs=free.uncertainty + 1e-9)
    assert list(bound.hamiltonian) == list(hamiltonian.to_qubits()) and bound.leakage == 0
    assert bound.modes == [(orbital, spin) for orbital in range(3) for spin in (0, 1)]


def test_a_target_is_reached_with_few_gates():
    hamiltonian = hydrogen(4)
    result = grow(hamiltonian, edges=chain(8), target_energy=ground_energy(hamiltonian) + 0.017, max_rounds=3)
    assert (result.stopped, result.two_qubit_gates <= 6) == ("target_energy", True)


def test_fragments_resume_and_refuse_a_damaged_checkpoint(tmp_path):
    hamiltonian, path = hubbard(3), tmp_path / "growth.json"
    options = {"edges": chain(6), "max_two_qubit_gates": 8, "checkpoint": path}
    first = grow(hamiltonian, max_rounds=1, **options)
    assert grow(hamiltonian, max_rounds=1, **options).energy == first.energy
    later = grow(hamiltonian, max_rounds=2, **options)
    assert_is_honest(hamiltonian, later, chain(6), 8)
    assert later.energy <= first.energy + first.uncertainty
    content = json.loads(path.read_text())
    content["searches"][0]["layout"]["qubits"][0][0] = 7
    path.write_text(json.dumps(content))
    with pytest.raises(ValueError, match="its fragments do not fit"):
        grow(hamiltonian, max_rounds=3, **options)


def test_electron_pairs_past_the_state_vector():
    hamiltonian = hydrogen(16, 1.0)
    result = grow(hamiltonian, edges=chain(32), max_two_qubit_depth=2, max_rounds=1)
    assert (result.two_qubit_gates, result.two_qubit_depth) == (24, 2)
    assert result.energy < hamiltonian.hartree_fock_energy - 8 * 0.015


def cluster(lattice, letters):
    words = [{q: letters[0]} for q in range(lattice.num_qubits)]
    for a, b in lattice.edges:
        words[a][b] = words[b][a] = letters[1]
    return tp.PauliSum(((-1) ** k, " ".join(f"{p}{q}" for q, p in word.items())) for k, word in enumerate(words))


@pytest.mark.parametrize(
    ("lattice", "letters", "depth"), [(chain(60), "XZ", 2), (chain(9), "ZY", 2), (square(5, 5), "YX", 4)]
)
@pytest.mark.parametrize("is_native", [False, True])
def test_a_cluster_state_at_its_least_depth(lattice, letters, depth, is_native):
    hamiltonian = cluster(lattice, letters)
    result = grow(hamiltonian, edges=lattice if is_native else None, max_rounds=1)
    assert (result.two_qubit_gates, result.two_qubit_depth, result.stopped) == (
        len(lattice.edges),
        depth,
        "ground_state",
    )
    assert StabilizerState(exported(result)).expectation_value(hamiltonian.to_qiskit()) == -lattice.num_qubits


@given(st.integers(0, 10**6))
@settings(max_examples=15)
def test_any_stabiliser_state(seed):
    labels = random_clifford(6, seed).to_labels(mode="S")
    words = (" ".join(f"{p}{q}" for q, p in enumerate(label[1:]) if p != "I") for label in labels)
    hamiltonian = tp.PauliSum((float(f"{label[0]}1"), word) for label, word in zip(labels, words, strict=True))
    assert tp.expectation(stabiliser_state(hamiltonian, 6, None), hamiltonian)().item() == pytest.approx(-6)


def test_tied_rounds_on_a_ring():
    ring = chain(10, periodic=True)
    result = grow(xxz(ring), edges=ring, max_two_qubit_depth=19, max_rounds=4)
    assert result.energy == pytest.approx(true_energy(result, xxz(ring)), abs=1e-10)
    assert result.energy < 0.995 * tp.reference.ground_energy(xxz(ring)).energy and result.two_qubit_depth <= 19


def test_light_cones_give_the_exact_energy_of_a_long_chain():
    result = grow(xxz(40), edges=chain(40), max_two_qubit_depth=7, max_rounds=3)
    assert result.energy == pytest.approx(tp.expectation(result.circuit, xxz(40))(theta=result.theta).item(), abs=1e-9)
    assert result.energy < -68 and result.uncertainty == 0  # singlets have -60, and the ground state -70.2


def test_a_generous_limit_on_a_wide_lattice_is_not_filled_with_tied_rounds():
    hamiltonian = tp.hamiltonians.ising(tp.lattices.square(6, 6), 3.0)
    result = tp.grow(hamiltonian, max_two_qubit_gates=5000, max_rounds=3)
    assert result.uncertainty < 0.1 and result.energy < tp.training.best_product_state(hamiltonian)[0] - 1


@pytest.mark.parametrize("gates", [450, 700])
def test_tied_rounds_bring_a_tape_no_angles_that_it_cannot_follow(gates):
    """With large angles, truncated energies fall far below the ground energy, and would win the race."""
    lattice, seen = tp.lattices.square(8, 8), []
    limits = {"edges": lattice, "max_two_qubit_gates": gates, "max_rounds": 3}
    result = grow(tp.hamiltonians.ising(lattice, 3.0), **limits, callback=lambda _, energy: seen.append(energy))
    assert min(seen) > -202.5077  # the ground energy
    assert result.energy + result.uncertainty < -201  # the mean field has -195.5


def test_tied_rounds_end_where_a_tape_cannot_tell_their_gain():
    """From the couplings' own ground state, small angles are enough for an uncertainty of 250."""
    hamiltonian = tp.hamiltonians.ising(tp.lattices.square(6, 6), 2.0)
    problem = SpinProblem(hamiltonian, Limits(gates=300), 36, None, None)
    searches = [make(number) for number, make in enumerate(problem.first_searches())]
    for search in (tied := [each for each in searches if each.move.name == "tied"]):
        search.begin()
        search.step(may_grow=True)
    ends = {round(each.stages[0].score): (bool(each.progress.ended), bool(each.best.gates.axes)) for each in tied}
    assert ends[-60] == (True, False) and ends[-72] == (False, True)  # the couplings' state, and the field's


def test_a_leader_that_fails_its_check_gives_way_to_the_surest_search(monkeypatch):
    monkeypatch.setattr("torchprop.growth.options.TAPE_ANGLE", np.inf)
    monkeypatch.setattr("torchprop.growth.moves.tied.Tied.is_lost", lambda *_: False)
    lattice, seen = tp.lattices.square(8, 8), []
    limits = {"edges": lattice, "max_two_qubit_gates": 700, "max_rounds": 3}
    result = grow(tp.hamiltonians.ising(lattice, 3.0), **limits, callback=lambda _, energy: seen.append(energy))
    assert seen[-1] < -203  # below the ground energy
    assert -202.5077 < result.energy < -200.5 and result.uncertainty < 0.5
