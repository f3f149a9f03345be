"""A grown circuit as Qiskit reads its exported file."""

import itertools

from qiskit import qasm2
from qiskit.quantum_info import SparsePauliOp, Statevector


def exported(result):
    return qasm2.loads(result.circuit.to_qasm(result.theta)).decompose(gates_to_decompose=["tp_*"])


def true_energy(result, hamiltonian):
    circuit = exported(result)
    terms = [("".join(f[0] for f in w.split()), [int(f[1:]) for f in w.split()], c) for c, w in hamiltonian]
    return Statevector(circuit).expectation_value(SparsePauliOp.from_sparse_list(terms, circuit.num_qubits)).real


def pairs_of(result):
    circuit = exported(result)
    return [frozenset(circuit.find_bit(q).index for q in gate.qubits) for gate in circuit.data if len(gate.qubits) > 1]


def assert_is_a_front(stages):
    """The energies fall, so a later stage must pay for that in gates or in depth."""
    for higher, lower in itertools.combinations(stages, 2):
        assert higher.energy > lower.energy - 1e-11 * abs(lower.energy)
        assert higher.two_qubit_gates < lower.two_qubit_gates or higher.two_qubit_depth < lower.two_qubit_depth
