"""Growth for fermions. Every energy is compared with that of the exported file, in Qiskit."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchprop as tp
from tests.support.fermions import (
    expected,
    exported_state,
    ground_energy,
    hopping,
    in_the_sector,
    matrix_of,
    random_hamiltonian,
)
from torchprop.fermions import hubbard, molecule
from torchprop.fermions.determinants import sector
from torchprop.fermions.determinants.selection import Selection
from torchprop.fermions.determinants.space import Space, moves_at
from torchprop.fermions.determinants.strings import all_strings, excitations_of
from torchprop.training import grow
from torchprop.training.growth.fermions.problem import ExcitationDraft


def assert_properties(hamiltonian, state, density_matrix, spin_squared, tolerance=1e-9):
    orbitals = range(hamiltonian.num_orbitals)
    density = [
        [[expected(hopping(hamiltonian, p, q, spin), state) for q in orbitals] for p in orbitals] for spin in (0, 1)
    ]
    np.testing.assert_allclose(density_matrix, density, atol=tolerance)
    raised, projection = (
        sum(hopping(hamiltonian, p, p, 0, 1) for p in orbitals) @ state,
        np.subtract(*hamiltonian.electrons) / 2,
    )
    assert spin_squared == pytest.approx(np.vdot(raised, raised).real + projection * (projection + 1), abs=tolerance)


@given(seed=st.integers(0, 10**6), electrons=st.sampled_from([(2, 2), (1, 3), (2, 0), (3, 2)]))
def test_both_simulators_of_determinants(seed, electrons):
    hamiltonian, rng = random_hamiltonian(seed % 3, 4, electrons), np.random.default_rng(seed)
    integrals, strings = hamiltonian._integrals, [all_strings(4, count).tolist() for count in electrons]
    whole = Space(integrals, np.array(list(itertools.product(*strings))), math.inf)
    moves, angles, start = (
        moves_at(rng.choice(whole.labels, 8), 4),
        rng.uniform(-3, 3, 8),
        (strings[0][-1], strings[1][0]),
    )
    draft = ExcitationDraft(tuple(excitations_of(moves[::-1], 4)), angles[::-1], angles, tuple(range(8)))
    labels = "".join(f"{string:04b}"[::-1] for string in start)
    circuit, theta = draft.finished(tp.Circuit(8, initial_state=labels), False)
    module, theta = tp.expectation(circuit, hamiltonian, method="state"), torch.from_numpy(theta).requires_grad_()
    (energy := module(theta=theta) - hamiltonian.constant).backward()

    selection, dense = (
        Selection(start, moves, angles, 0.0, 1e9, math.inf),
        sector.Sector(4, electrons, start, moves, angles),
    )
    space = Space(integrals, selection.determinants, math.inf)
    state = space.state(start, space.gates(moves), angles)
    value, cells = space.energy_and_cells(state)
    assert selection.lost == 0
    assert (value, dense.energy(integrals)) == pytest.approx((energy.item(),) * 2)
    np.testing.assert_allclose(space.undo(space.gates(moves), angles, cells), theta.grad, atol=1e-10)
    if seed % 4 == 0:
        for properties in (space.properties(state), dense.properties()):
            assert_properties(hamiltonian, exported_state(circuit, theta), *properties)


MODELS = {
    "a stretched chain": lambda: molecule("H 0 0 0; H 0 0 1; H 0 0 2; H 0 0 3", stretch=2),
    "a radical": lambda: molecule("H 0 0 0; H 0 0 1; H 0 1 1.5", spin_order="interleaved"),
    "a ring with an open shell": lambda: hubbard(tp.lattices.chain(4, periodic=True), electrons=(1, 2)),
    "random integrals": lambda: random_hamiltonian(2, 4, (2, 2), spin_order="interleaved"),
    "no interaction": lambda: hubbard(3, U=0, electrons=2),
    "one electron": lambda: hubbard(3, electrons=1),
    "a full shell": lambda: hubbard(2, electrons=4),
}


@pytest.mark.parametrize("method", ["auto", "numeric"])
@pytest.mark.parametrize("name", MODELS)
def test_small_models(name, method):
    hamiltonian = MODELS[name]()
    result = grow(hamiltonian, method=method, max_seconds=20 if method == "auto" else 1)
    state, lowest = exported_state(result.circuit, result.theta), ground_energy(hamiltonian)
    energy = expected(matrix_of(hamiltonian), state)
    assert np.linalg.norm(state[~in_the_sector(hamiltonian)]) < 1e-9
    assert result.energy == pytest.approx(energy, abs=result.uncertainty + 1e-9)
    assert energy - lowest <= (1e-3 if method == "auto" else 0.1) * (hamiltonian.hartree_fock_energy - lowest) + 1e-9
    assert method == "numeric" or result.uncertainty == 0
    assert_properties(
        hamiltonian, state, result.density_matrix, result.spin_squared, 1e-9 if method == "auto" else 1e-3
    )
    assert result.two_qubit_gates == sum(
        line.startswith(("cx ", "cz ")) for line in result.circuit.to_qasm(result.theta).splitlines()
    )


@pytest.fixture(scope="module")
def chain():
    return molecule([("H", (0, 0, 1.3 * k)) for k in range(8)])


@pytest.mark.parametrize("method", ["auto", "numeric"])
def test_the_uncertainty_covers_the_error(chain, method, monkeypatch):
    monkeypatch.setattr(sector, "memory_needed", lambda *_: math.inf)
    monkeypatch.setattr("torchprop.training.growth.fermions.determinants._FEW_PAIRS", 0)
    result = grow(chain, method=method, max_seconds=3)
    assert any(stage.uncertainty for stage in result.stages)
    for stage in result.stages[::-3]:
        energy = tp.expectation(stage.circuit, chain, method="state")(theta=stage.theta).item()
        assert stage.energy == pytest.approx(energy, abs=stage.uncertainty + 1e-9)


def test_a_budget_and_a_checkpoint(chain, tmp_path):
    class Stop(Exception):
        pass

    def stop(gates, energy):
        seen.append(energy)
        if len(seen) == 3:
            raise Stop

    seen, options = [], {"max_two_qubit_gates": 700, "checkpoint": tmp_path / "growth.json", "max_seconds": 5}
    with pytest.raises(Stop):
        grow(chain, callback=stop, **options)
    result = grow(chain, callback=stop, **options)
    assert seen[3] == seen[2] > result.energy
    assert 600 < result.two_qubit_gates <= 700
    assert tp.expectation(result.circuit, chain)(theta=result.theta).item() == pytest.approx(result.energy)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"edges": [(0, 1)]}, "no edges"),
        ({"max_two_qubit_gates": 3}, "the mean field alone"),
        ({"num_qubits": 9}, "8 qubits"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        grow(hubbard(4), **options)
