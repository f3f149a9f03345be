"""Hamiltonians from every source, against dense matrices, PySCF, OpenFermion and ffsim."""

import pickle

import ffsim
import numpy as np
import openfermion
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyscf import cc, fci, gto, mcscf, mp, scf

import torchprop as tp
from tests.support.fermions import expected, exported_state, ground_energy, matrix_of, random_hamiltonian
from tests.support.simulators import dense
from torchprop.fermions import FermionHamiltonian, from_ffsim, from_openfermion, from_pyscf, hubbard, molecule
from torchprop.reference.fermions import coupled_cluster

WATER = "O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59"


def solved(atoms, method=scf.RHF, **options):
    return method(gto.M(atom=atoms, verbose=0, **options)).run(conv_tol=1e-11, chkfile=None)


def exact(hamiltonian):
    return tp.reference.ground_energy(hamiltonian).energy


@pytest.mark.parametrize("order", ["blocked", "interleaved"])
@given(seed=st.integers(0, 10**6), size=st.integers(1, 3), up=st.integers(0, 3), down=st.integers(0, 3))
def test_the_map_the_mean_field_and_the_reference(order, seed, size, up, down):
    hamiltonian = random_hamiltonian(seed, size, (min(up, size), min(down, size)), 0.3, spin_order=order)
    matrix = matrix_of(hamiltonian)
    np.testing.assert_allclose(dense(list(hamiltonian.to_qubits()), 2 * size), matrix, atol=1e-12)
    assert expected(matrix, exported_state(hamiltonian.hartree_fock_state())) == pytest.approx(
        hamiltonian.hartree_fock_energy
    )
    assert exact(hamiltonian) == pytest.approx(ground_energy(hamiltonian))


def test_a_hubbard_model_past_64_qubits_is_openfermions():
    theirs = openfermion.fermi_hubbard(6, 6, 1.5, 4.0)
    terms = [
        (value.real, " ".join(f"{p}{q}" for q, p in word))
        for word, value in openfermion.jordan_wigner(theirs).terms.items()
    ]
    assert hubbard(
        tp.lattices.square(6, 6, periodic=True), 4.0, 1.5, spin_order="interleaved"
    ).to_qubits() == tp.PauliSum(terms)


def test_the_mean_field_of_a_hubbard_model_is_plane_waves():
    model = hubbard(tp.lattices.square(4, 4, periodic=True), electrons=(5, 5))
    assert model.hartree_fock_energy == pytest.approx(2 * (-4 - 4 * 2) + 4 * 25 / 16)


@pytest.mark.parametrize(
    ("atoms", "options"),
    [(WATER, {}), ("O 0 0 0; H 0 0 0.97", {"spin": 1}), ("C 0 0 0; H 0 0 1.1", {"spin": 2, "charge": 1})],
)
def test_molecules(atoms, options):
    field = solved(atoms, **options)
    for hamiltonian in (from_pyscf(field), molecule(atoms, **options)):
        assert hamiltonian.electrons == field.mol.nelec
        assert hamiltonian.hartree_fock_energy == pytest.approx(field.e_tot, abs=1e-8)
        assert not len(hamiltonian.hartree_fock_state())
        assert exact(hamiltonian) == pytest.approx(fci.FCI(field).kernel()[0], abs=1e-7)
    assert coupled_cluster(hamiltonian)[0] == pytest.approx(cc.CCSD(field).run().e_tot, abs=1e-6)


def test_active_spaces():
    field = solved(WATER, basis="6-31g")
    space = mcscf.CASCI(field, 5, 6).run()
    for hamiltonian in (
        from_pyscf(space),
        from_pyscf(field, frozen=2, active=5),
        from_pyscf(field, active=[6, 2, 3, 5, 4]),
        from_pyscf(field, frozen=[0, 1, *range(7, 13)]),
    ):
        assert exact(hamiltonian) == pytest.approx(space.e_tot, abs=1e-8)
        assert hamiltonian.hartree_fock_energy == pytest.approx(field.e_tot, abs=1e-8)
    optimised = mcscf.CASSCF(field, 2, 2).run(chkfile=None)
    assert exact(from_pyscf(optimised)) == pytest.approx(optimised.e_tot, abs=1e-7)
    fitted = field.density_fit().run()
    assert from_pyscf(fitted, frozen=1).hartree_fock_energy == pytest.approx(fitted.e_tot, abs=1e-8)


def test_the_mean_field_is_found_from_any_orbitals():
    field, rotation = solved(WATER), np.linalg.qr(np.random.default_rng(0).normal(size=(7, 7)))[0]
    one_body, two_body, constant = from_pyscf(field)._integrals.rotated(rotation)
    hamiltonian = pickle.loads(pickle.dumps(FermionHamiltonian(one_body, two_body, 10, constant=constant)))
    assert hamiltonian.hartree_fock_energy == pytest.approx(field.e_tot, abs=1e-8)
    assert tp.expectation(hamiltonian.hartree_fock_state(), hamiltonian)().item() == pytest.approx(
        field.e_tot, abs=1e-8
    )


@pytest.mark.parametrize("order", ["blocked", "interleaved"])
def test_uccsd_starts_at_mp2(order):
    field = solved("H 0 0 0; H 0 0 0.9; H 0 0.3 1.9; H 0 0 2.7")
    hamiltonian = from_pyscf(field, spin_order=order)
    circuit, theta = tp.fermions.uccsd(hamiltonian)
    module = tp.expectation(circuit, hamiltonian)
    # The slope of the energy along the MP2 amplitudes is twice MP2's correlation energy.
    slope = (module(theta=1e-4 * theta) - module(theta=-1e-4 * theta)).item() / 2e-4
    assert len(theta) == 26
    assert slope / 2 == pytest.approx(mp.MP2(field).run().e_corr, abs=1e-6)
    trained = tp.training.train(module, theta, tp.training.Options(optimizer="lbfgs", steps=40))
    assert trained.loss.item() == pytest.approx(exact(hamiltonian), abs=2e-4)


def test_openfermion_and_ffsim(tmp_path):
    ours = random_hamiltonian(1, 3, (2, 1), spin_order="interleaved")
    data = openfermion.MolecularData([("H", (0, 0, k)) for k in range(3)], "sto-3g", 2, filename=str(tmp_path / "h3"))
    data.one_body_integrals, data.two_body_integrals = ours.one_body, ours.two_body.transpose(0, 2, 3, 1)
    data.nuclear_repulsion = ours.constant
    interaction, theirs = (
        data.get_molecular_hamiltonian(),
        ffsim.MolecularHamiltonian(ours.one_body, ours.two_body, ours.constant),
    )
    np.testing.assert_allclose(openfermion.get_sparse_operator(interaction).toarray(), matrix_of(ours), atol=1e-7)
    operator = openfermion.normal_ordered(openfermion.get_fermion_operator(interaction))
    copies = [from_openfermion(data), *(from_openfermion(each, 3) for each in (interaction, operator))]
    copies += [from_ffsim(each, (2, 1)) for each in (theirs, ffsim.fermion_operator(theirs))]
    for copy in copies:
        assert copy.electrons == (2, 1)
        np.testing.assert_allclose(copy.one_body, ours.one_body, atol=1e-7)
        np.testing.assert_allclose(copy.two_body, ours.two_body, atol=1e-7)
    for model in (
        from_openfermion(openfermion.fermi_hubbard(4, 1, 1, 3), 4),
        from_ffsim(ffsim.fermi_hubbard_1d(4, 1, 3, periodic=True), 4),
    ):
        assert model.to_qubits() == hubbard(tp.lattices.chain(4, periodic=True), 3).to_qubits()


@pytest.mark.parametrize("local", [False, True])
def test_circuits_from_ffsim(local):
    field = solved("H 0 0 0; H 0 0 1; H 0 0 2.2; H 0 0 3.1")
    data, amplitudes = ffsim.MolecularData.from_scf(field), cc.CCSD(field).run()
    pairs = ([(p, p + 1) for p in range(3)], [(p, p) for p in range(4)]) if local else None
    operator = ffsim.UCJOpSpinBalanced.from_t_amplitudes(
        amplitudes.t2, t1=amplitudes.t1, n_reps=2, interaction_pairs=pairs
    )
    state = ffsim.apply_unitary(ffsim.hartree_fock_state(4, (2, 2)), operator, norb=4, nelec=(2, 2))
    energy = tp.expectation(from_ffsim(operator, (2, 2)), from_ffsim(data))().item()
    assert energy == pytest.approx(expected(ffsim.linear_operator(data.hamiltonian, 4, (2, 2)), state), abs=1e-9)


GOOD = random_hamiltonian(0, 2, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FermionHamiltonian(GOOD.one_body, GOOD.two_body.transpose(0, 2, 1, 3), 2), "chemists' order"),
        (lambda: FermionHamiltonian(1j * GOOD.one_body, GOOD.two_body, 2), "complex"),
        (lambda: FermionHamiltonian(np.triu(GOOD.one_body), GOOD.two_body, 2), "symmetric"),
        (lambda: FermionHamiltonian(GOOD.one_body, GOOD.two_body, (3, 0)), "do not fit"),
        (lambda: hubbard(101), "at most 100"),
        (lambda: from_pyscf(solved("Li 0 0 0", scf.UHF, spin=1)), "unrestricted"),
        (lambda: from_pyscf(scf.RHF(gto.M(atom="He 0 0 0"))), "no orbitals yet"),
        (lambda: from_pyscf(solved("Li 0 0 0", spin=1), frozen=2), "singly occupied"),
        (lambda: molecule("H 0 0 0; H 0 0 __import__('os').getpid()"), "three coordinates"),
        (lambda: molecule("H 0 0 0; H 0 0 0"), "two atoms"),
        (lambda: molecule("H 0 0 0; H 0 0 1", spin=1), "cannot have spin=1"),
        (lambda: molecule("H 0 0 0; H 0 0 1", "sto-99g"), "sto-99g"),
        (lambda: from_openfermion(openfermion.fermi_hubbard(2, 1, 1, 3, magnetic_field=0.1), 2), "unrestricted"),
        (lambda: from_openfermion(openfermion.FermionOperator("0^ 1^"), 2), "particle number"),
        (lambda: from_openfermion(openfermion.fermi_hubbard(2, 1, 1, 3)), "does not know its electrons"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
