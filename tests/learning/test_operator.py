"""`propagate_operator`, and quantum data as rows of means."""

import itertools
import pickle

import numpy as np
import pennylane as qml
import pytest
import torch
from qiskit.quantum_info import Operator, SparsePauliOp

import torchprop as tp
from tests.support.problems import Problem, doubles
from torchprop import learning

GATES = ["h", "cx", "t", "rx", "ry", "rzz", "crz", "s", "iswap", "u", "ccx"]
OBSERVABLES = [tp.PauliSum([(0.7, "Z0"), (-1.2, "Y1 Y3"), (0.3, "")]), tp.PauliSum([(2.0, "Y1 Y3"), (0.5, "X2")])]
EVERY_WORD = ["", *learning.local_words(4, 4, distance=3)]


def problem(seed):
    circuit = Problem(seed, 4, 14, GATES).circuit
    generator = torch.Generator().manual_seed(seed)
    inputs, theta = (torch.rand(len(names), generator=generator).double() for names in angle_names(circuit))
    return circuit, inputs, theta


def angle_names(circuit):
    return circuit.input_names, circuit.parameter_names


def over_every_word(operator, inputs, theta):
    table = torch.zeros(2, len(EVERY_WORD), dtype=torch.float64)
    table[:, [EVERY_WORD.index(word) for word in operator.words]] = operator(inputs, theta=theta)
    return table


@pytest.mark.parametrize("seed", range(4))
def test_the_coefficients_are_those_of_the_matrix(seed):
    circuit, inputs, theta = problem(seed)
    operator = tp.propagate_operator(circuit, OBSERVABLES)
    circuit._initial_state = "0000"
    unitary = Operator(circuit.to_qiskit(theta, inputs=inputs)).data
    for observable, row in zip(OBSERVABLES, operator(inputs, theta=theta).tolist(), strict=True):
        found = tp.PauliSum(zip(row, operator.words, strict=True)).to_qiskit(4).to_matrix()
        np.testing.assert_allclose(found, unitary.conj().T @ observable.to_qiskit(4).to_matrix() @ unitary, atol=1e-12)
    assert operator.is_exact
    assert len(SparsePauliOp.from_operator(found)) <= len(operator.words) == len(set(operator.words))


@pytest.mark.parametrize("channel", [None, "depolarize", "amplitude_damp"])
@pytest.mark.parametrize(
    "cutoffs",
    [{}, {"max_weight": 2}, {"max_frequency": 3}, {"max_sines": 1}, {"max_weight": 3, "max_sines": 2}],
    ids=str,
)
def test_cutoffs_mean_what_they_mean_for_a_value_from_either_end(cutoffs, channel):
    for seed in range(3):
        circuit, inputs, theta = problem(seed)
        circuit._initial_state = "0000"
        if channel:
            circuit = circuit.with_noise(channel, one_qubit=0.05, two_qubit=0.1)
        whole = over_every_word(tp.propagate_operator(circuit, OBSERVABLES, **cutoffs), inputs, theta)
        is_diagonal = doubles([not set(word) & set("XY") for word in EVERY_WORD])
        torch.testing.assert_close(
            whole @ is_diagonal, tp.propagate(circuit, OBSERVABLES, **cutoffs)(inputs, theta=theta)
        )
        chosen = tp.propagate_operator(circuit, OBSERVABLES, words=EVERY_WORD[::-2], **cutoffs)
        assert chosen.words == EVERY_WORD[::-2]
        torch.testing.assert_close(chosen(inputs, theta=theta), whole.flip(1)[:, ::2])


def test_cutoffs_by_size_keep_the_large_coefficients():
    circuit = tp.ansatz.brickwork(4, 2)
    theta = tp.training.random_start(circuit, spread=0.1)[0]
    exact = tp.propagate_operator(circuit, OBSERVABLES)
    for cutoff in ({"min_coefficient": 0.003}, {"max_nodes": exact.num_nodes // 4}):
        cut = tp.propagate_operator(circuit, OBSERVABLES, around=theta, radius=0, **cutoff)
        assert not cut.is_exact and len(cut.words) < len(exact.words)
        assert cut.num_nodes <= cutoff.get("max_nodes", exact.num_nodes - 1)
        assert (over_every_word(cut, None, None) - over_every_word(exact, None, theta)).abs().max() < 0.02


def test_regions_of_a_wide_circuit_add_up():
    circuit = tp.ansatz.hardware_efficient(70, 1)
    hamiltonian = tp.hamiltonians.ising(70)
    theta = tp.training.random_start(circuit, spread=1)[0]
    operator = tp.propagate_operator(circuit, hamiltonian)
    expected = {word: value for value, word in tp.evolve(circuit, hamiltonian, theta)}
    assert dict(zip(operator.words, operator(theta=theta).tolist(), strict=True)) == pytest.approx(expected)

    circuit = tp.ansatz.qcnn(37, shared=False)
    theta = tp.training.random_start(circuit, spread=1)[0]
    whole = tp.propagate_operator(circuit, tp.PauliSum([(1, "Z0")]), max_weight=2)
    nearby = tp.propagate_operator(circuit, whole.observables, max_weight=2, words=learning.local_words(37))
    expected = dict(zip(whole.words, whole(theta=theta).tolist(), strict=True))
    assert nearby(theta=theta).tolist() == pytest.approx([expected.get(word, 0) for word in nearby.words], abs=1e-14)
    assert nearby.num_nodes < whole.num_nodes / 2


@pytest.mark.parametrize("options", [{}, {"max_weight": 3, "words": ["Z0", "X1 Y2", "Y1 Y3"], "evaluator": "tensor"}])
def test_it_is_a_module_like_the_others(options, tmp_path):
    circuit, inputs, theta = problem(1)
    operator = tp.propagate_operator(circuit, OBSERVABLES, **options)

    def call(inputs, theta, coefficients):
        return operator(inputs, theta=theta, coefficients=coefficients)

    arguments = [each.clone().requires_grad_() for each in (inputs, theta.expand(2, -1), operator.coefficients)]
    assert call(*arguments).shape == (2, 2, len(operator.words))
    assert torch.autograd.gradcheck(call, arguments, fast_mode=True, check_forward_ad=True)
    operator.save(tmp_path / "operator")
    torch.compiler.reset()
    compiled = torch.compile(operator, fullgraph=True, backend="aot_eager")
    for other in (tp.load(tmp_path / "operator"), pickle.loads(pickle.dumps(operator)), compiled):
        assert other.words == operator.words
        torch.testing.assert_close(other(inputs), operator(inputs))


def test_bad_words_and_too_many():
    circuit = tp.ansatz.qcnn(16)
    observable = tp.PauliSum([(1, "Z0")])
    for words, message in [(["Z16"], "out of range"), (["Z1 X2", "X2 Z1"], "twice"), ("Z0", "list of texts")]:
        with pytest.raises((ValueError, TypeError), match=message):
            tp.propagate_operator(circuit, observable, words=words)
    with pytest.raises(tp.MemoryLimitError, match="max_weight"):
        tp.propagate_operator(circuit, observable, max_memory="5MB")
    assert tp.propagate_operator(circuit, observable, words=[], max_weight=1)().shape == (0,)


def test_shadow_means_are_pennylanes():
    rng = np.random.default_rng(0)
    bits = rng.integers(0, 2, (2, 150, 3))
    recipes = rng.integers(0, 3, (2, 150, 3))
    words = learning.local_words(3, 3, distance=2)
    operators = [tp.PauliSum([(1, word)]).to_pennylane() for word in words]
    expected = [qml.ClassicalShadow(*state).expval(operators, k=1) for state in zip(bits, recipes, strict=True)]
    np.testing.assert_allclose(learning.shadow_means(torch.tensor(bits), recipes, words), expected, atol=1e-12)
    assert len(words) == len(list(itertools.product("IXYZ", repeat=3))) - 1
    for arguments, message in [
        ((1 - 2 * bits, recipes, words), "bits may hold"),
        ((bits, recipes + 1, words), "recipes may hold"),
        ((bits, recipes[0], words), "one shape"),
        ((bits, recipes, ["X3"]), "out of range"),
    ]:
        with pytest.raises(ValueError, match=message):
            learning.shadow_means(*arguments)


def test_a_row_of_means_stands_for_the_input_state():
    preparation = tp.ansatz.brickwork(4)
    angles = tp.training.random_start(preparation, 3, spread=1)
    operator = tp.propagate_operator(tp.ansatz.qcnn(4), tp.PauliSum([(1, "Z0")]))
    means = tp.expectation(preparation, [tp.PauliSum([(1, word)]) for word in operator.words])(theta=angles)
    theta = tp.training.random_start(operator.circuit, spread=1)[0]
    both = learning.Autoencoder(preparation, operator.circuit, trash=[0])
    torch.testing.assert_close(means @ operator(theta=theta), 1 - 2 * both(angles, theta=theta))
