"""Public files, which are not part of this project; TORCHPROP_CORPUS names their folder."""

import json
import os
from pathlib import Path

import pytest

import torchprop as tp
from tests.support.problems import doubles, z

pytestmark = pytest.mark.skipif(not os.environ.get("TORCHPROP_CORPUS"), reason="TORCHPROP_CORPUS is not set")
CORPUS = Path(os.environ.get("TORCHPROP_CORPUS", ""))
REFUSED = {
    "vqe_uccsd_n4.qasm": r"line \d+: .*not declared",
    "inverseqft_n4.qasm": "line 13: classical control",
    "spec_adder.qasm": r"line \d+: classical control",
}


def files(folder):
    return sorted(path.name for path in CORPUS.glob(f"{folder}/*")) or ["none found"]


def expected(name):
    return json.loads((CORPUS / "expected.json").read_text(encoding="utf-8"))[name]


@pytest.mark.parametrize("name", files("qasm"))
def test_circuits(name):
    if name in REFUSED:
        with pytest.raises(ValueError, match=REFUSED[name]):
            tp.read_circuit(CORPUS / "qasm" / name)
        return
    circuit, values = tp.read_circuit(CORPUS / "qasm" / name), expected(name)
    qubits = range(values["qubits"])
    observables = [tp.PauliSum([(1, f"{p}{q}")]) for p in "XYZ" for q in qubits] + [z(q, q + 1) for q in qubits[:-1]]
    surrogate = tp.propagate(circuit, observables, max_memory="1.5GB")
    result = surrogate(theta=doubles([values["inputs"][parameter] for parameter in circuit.parameter_names]))
    assert result.tolist() == pytest.approx(values["X"] + values["Y"] + values["Z"] + values["ZZ_next"], abs=1e-9)
    assert circuit.parameter_names or surrogate.num_nodes == 0


@pytest.mark.parametrize("name", files("observables"))
def test_observables(name):
    hamiltonian = tp.read_observable(CORPUS / "observables" / name, "right" if "qiskit" in name else "left")
    values = {"qubits": 127, "terms": 144} if name.startswith("heavyhex") else expected(name)
    assert (hamiltonian.num_qubits, len(hamiltonian)) == (values["qubits"], values["terms"])
    if values.get("lowest_eigenvalue") is not None:
        assert tp.reference.ground_energy(hamiltonian).energy == pytest.approx(values["lowest_eigenvalue"], abs=1e-9)
