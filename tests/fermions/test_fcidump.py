import itertools
import os
import random
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyscf.tools import fcidump

from tests.support.fermions import random_hamiltonian
from torchprop.fermions import FermionHamiltonian, read_fcidump

SOURCE = random_hamiltonian(3, 3, (2, 1))
HEADERS = [
    " &FCI NORB=  3,NELEC= 3,MS2=1,\n  ORBSYM=1,1,\n1,\n  ISYM=1,\n &END",
    "&fci norb=3, nelec=3, ms2=1, orbsym=3*1, isym=1 /",
    "\n&FCI\nNORB=3,\nNELEC=3,\nMS2=1,\nUHF=.FALSE.,\nPNTGRP=C1,\n&end",
    " $FCI NELEC = 3 NORB = 3 ! a comment / with a slash\n IUHF=0\n $END",
]


def text_of(seed):
    rng, lines = random.Random(seed), []

    def add(value, copies):
        for indices in rng.sample(sorted(copies), rng.randint(1, len(copies))):
            number = rng.choice([repr(float(value)), f"{value:.16E}".replace("E", rng.choice("DdE"))])
            lines.append(rng.choice([" ", "\t", "   "]).join([number, *map(str, indices)]))

    pairs = list(itertools.combinations_with_replacement((1, 2, 3), 2))
    for (p, q), (r, s) in itertools.combinations_with_replacement(pairs, 2):
        copies = {(*a, *b)[::way] for a in ((p, q), (q, p)) for b in ((r, s), (s, r)) for way in (1, -1)}
        add(SOURCE.two_body[p - 1, q - 1, r - 1, s - 1], copies)
    for p, q in pairs:
        add(SOURCE.one_body[p - 1, q - 1], {(p, q, 0, 0), (q, p, 0, 0)})
    for p in (1, 2, 3):
        add(rng.random(), {(p, 0, 0, 0)})
    rng.shuffle(lines)
    add(SOURCE.constant, {(0, 0, 0, 0)})
    return "\n".join([rng.choice(HEADERS), *lines, ""])


def read(folder, text):
    (folder / "FCIDUMP").write_bytes(text.encode())
    return read_fcidump(folder / "FCIDUMP")


def assert_is_the_source(hamiltonian):
    assert hamiltonian.electrons == (2, 1)
    for name in ("one_body", "two_body", "constant"):
        np.testing.assert_allclose(getattr(hamiltonian, name), getattr(SOURCE, name), atol=1e-14)


@given(seed=st.integers(0, 10**6), newline=st.sampled_from(["\n", "\r\n"]))
def test_dialects(tmp_path_factory, seed, newline):
    assert_is_the_source(read(tmp_path_factory.getbasetemp(), text_of(seed).replace("\n", newline)))


def test_what_pyscf_writes(tmp_path):
    fcidump.from_integrals(tmp_path / "dump", SOURCE.one_body, SOURCE.two_body, 3, (2, 1), SOURCE.constant)
    assert_is_the_source(read_fcidump(tmp_path / "dump"))


def test_a_file_that_is_cut_anywhere_is_refused_with_a_line(tmp_path):
    text = text_of(0).rstrip()
    for end in [*range(0, len(text), 7), len(text) - 1]:
        with pytest.raises(ValueError, match=r"line \d+"):
            read(tmp_path, text[:end])


SMALL = "&FCI NORB=2,NELEC=2,MS2=0,\n&END\n0.5 1 1 2 2\n-1.0-101 1 2 0 0\n0.7 0 0 0 0\n"


def test_fortran_leaves_out_the_letter_of_a_long_exponent(tmp_path):
    assert read(tmp_path, SMALL).one_body[1, 0] == -1e-101


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1 1 2 2", "1 1 2 3", "line 3: .* past NORB=2"),
        ("1 1 2 2", "1 0 2 2", "line 3: .* 0 in the wrong place"),
        ("1 1 2 2", "1 1 2 -2", "line 3: .* four indices"),
        ("0.5", "nan", "line 3"),
        ("0.5", "1D999", "line 3"),
        ("0.5", "(0.5,0.1)", "complex"),
        ("0.7 0", "0.4 2 2 1 1\n0.7 0", "line 5: .* earlier copy"),
        ("0.7 0", "0.0 0 0 0 0\n0.7 0", "unrestricted"),
        ("MS2=0", "MS2=0,IUHF=1", "unrestricted"),
        ("MS2=0", "MS2=0,uhf=.true.", "unrestricted"),
        ("MS2=0", "MS2=0,TREL=T", "relativistic"),
        ("MS2=0", "MS2=1", "cannot have MS2=1"),
        ("NORB=2", "NORB=5000", "100 orbitals"),
        ("NORB=2,", "", "no NORB"),
        ("NELEC=2", "NELEC=6", "do not fit"),
    ],
)
def test_refusals(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, SMALL.replace(old, new))


@pytest.mark.skipif("TORCHPROP_CORPUS" not in os.environ, reason="TORCHPROP_CORPUS is unset")
def test_public_files():
    folder = Path(os.environ["TORCHPROP_CORPUS"], "fcidump")
    chromium, order = read_fcidump(folder / "Cr2_CASCI.FCIDUMP"), np.random.default_rng(0).permutation(12)
    assert chromium.hartree_fock_energy == pytest.approx(-2085.598386793, abs=1e-8)
    integrals = chromium.one_body[np.ix_(order, order)], chromium.two_body[np.ix_(*[order] * 4)]
    shuffled = FermionHamiltonian(*integrals, constant=chromium.constant, electrons=chromium.electrons)
    assert chromium.hartree_fock_energy + 1e-8 > shuffled.hartree_fock_energy > -2086.121576239  # the exact energy
    (impurity,) = folder.glob("anderson*")
    theirs = fcidump.read(impurity, verbose=False)
    assert read_fcidump(impurity).electrons == (16, 16)
    np.testing.assert_allclose(read_fcidump(impurity).one_body, theirs["H1"], atol=1e-12)
