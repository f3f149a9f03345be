"""The closed form for a layer of commuting rotations."""

import itertools
import math
import pickle
import random

import networkx
import numpy as np
import pytest
import torch
from qiskit.quantum_info import SparseObservable, Statevector

import torchprop as tp
from tests.support.problems import doubles


def random_layer(seed, size=5):
    """Each qubit has an axis of its own. Some angles are Clifford, at which factors vanish."""
    rng = random.Random(seed)
    circuit = tp.Circuit(size, initial_state=rng.choices("01+-rl", k=size))
    symbols = [circuit.parameter(f"p{index}") for index in range(6)] + [circuit.input("x")]
    axes = rng.choices("XYZ", k=size)

    def angle():
        return rng.choice([*symbols, 2 * symbols[0] - symbols[-1], 0.4, math.pi / 2, math.pi])

    def one_qubit_gates():
        for _ in range(rng.choice([0, 4, 10])):
            name = rng.choice(["h", "s", "t", "rx", "ry", "rz"])
            getattr(circuit, name)(*[angle()][: name.startswith("r")], rng.randrange(size))

    one_qubit_gates()
    for _ in range(rng.choice([2, 12])):
        qubits = rng.sample(range(size), rng.choice([1, 2, 2, 2]))
        circuit.pauli_rotation("".join(axes[qubit] for qubit in qubits), angle(), qubits)
    one_qubit_gates()
    words = (" ".join(f"{rng.choice('IXYZ')}{qubit}" for qubit in range(size)) for _ in range(6))
    return circuit, [tp.PauliSum([(rng.gauss(0, 1), word), (0.5, ""), (1, "Z1")]) for word in words]


def z_words(supports):
    return [tp.PauliSum([(1, " ".join(f"Z{qubit}" for qubit in qubits))]) for qubits in supports]


def value_and_gradient(module, theta, *inputs):
    theta = theta.clone().requires_grad_()
    values = module(*inputs, theta=theta)
    seeds = torch.linspace(-1, 2, values.numel(), dtype=values.dtype).view(values.shape)
    return values.detach(), torch.autograd.grad(values, theta, seeds, allow_unused=True, materialize_grads=True)[0]


@pytest.mark.parametrize("evaluator", ["fused", "tensor"])
def test_any_layer_agrees_with_a_state_vector(evaluator):
    for seed in range(30):
        circuit, observables = random_layer(seed)
        module = tp.expectation(circuit, observables, method="commuting", evaluator=evaluator)
        theta = doubles(np.random.default_rng(seed).normal(size=(3, 6)))
        theta[2] = math.pi / 2
        inputs = doubles([0.7])
        state = Statevector(circuit.to_qiskit(theta[0], inputs=inputs))
        expected = [state.expectation_value(each.to_qiskit(5)).real for each in observables]
        assert module(inputs, theta=theta[0]).tolist() == pytest.approx(expected, abs=1e-12)
        other = tp.expectation(circuit, observables, method="state")
        torch.testing.assert_close(value_and_gradient(module, theta, inputs), value_and_gradient(other, theta, inputs))


def test_projectors_and_rzz_as_files_write_it():
    circuit = tp.Circuit(4, initial_state="+r+0")
    for a, b in [(0, 1), (2, 1), (0, 2), (0, 1)]:
        circuit.cx(a, b)
        circuit.rz(circuit.parameter(f"p{len(circuit)}"), b)
        circuit.cx(a, b)
    circuit.cz(2, 3)
    circuit.ry(0.3, 1)
    observable = tp.from_qiskit(SparseObservable.from_list([("0+1r", 1.0), ("X-lZ", 0.5)]))
    ours, theirs = (tp.expectation(circuit, observable, method=method) for method in ("commuting", "state"))
    theta = doubles([0.3, 0.9, -0.5, 1.4])
    torch.testing.assert_close(value_and_gradient(ours, theta), value_and_gradient(theirs, theta))


def test_auto_takes_it_for_iqp_on_all_pairs_and_threads_change_no_bit():
    size = 60
    supports = [(), (7,), (0, 59), (3, 4, 20, 41), tuple(range(5, 50, 3))]
    circuit = tp.ansatz.iqp(size)
    module = tp.expectation(circuit, z_words(supports))
    assert module.method == "commuting" and module.is_exact
    theta = tp.training.random_start(circuit, spread=0.5)[0]
    couplings = np.zeros((size, size))
    couplings[np.triu_indices(size, 1)] = theta[size:] / math.sqrt(size - 1)
    couplings += couplings.T
    expected = []
    for inside in map(list, supports):
        signs = np.array(list(itertools.product((1, -1), repeat=len(inside))))
        outside = np.cos(np.delete(signs @ couplings[inside], inside, 1)).prod(1)
        expected.append((np.cos(signs @ theta[inside].numpy()) * outside).mean())
    assert module(theta=theta).tolist() == pytest.approx(expected, abs=1e-12)

    found = value_and_gradient(module, theta)
    threads = torch.get_num_threads()
    try:
        torch.set_num_threads(3)
        torch.testing.assert_close(value_and_gradient(module, theta), found, rtol=0, atol=0)
    finally:
        torch.set_num_threads(threads)
    module.evaluator = "tensor"
    torch.testing.assert_close(value_and_gradient(module, theta), found)


def test_auto_takes_it_for_qaoa_on_a_dense_weighted_graph_but_not_on_a_sparse_one():
    rng = random.Random(0)
    edges = [(a, b, rng.uniform(-1, 2)) for a, b in networkx.gnp_random_graph(50, 0.4, seed=0).edges]
    cut = tp.learning.ExpectedCut(edges)
    assert cut.surrogate.method == "commuting"
    assert cut(theta=doubles([0.15, -0.3])).item() == pytest.approx(tp.learning.one_layer_cut(edges, 0.15, -0.3))
    assert tp.learning.ExpectedCut(tp.lattices.random_regular(50)).surrogate.method != "commuting"


def test_a_heavy_word_is_estimated_only_on_request(tmp_path):
    circuit = tp.ansatz.iqp(40)
    with pytest.raises(ValueError, match="30 letters is too heavy.*samples"):
        tp.expectation(circuit, z_words([range(30)]), method="commuting")
    with pytest.raises(tp.MemoryLimitError, match="too heavy.*samples"):
        tp.expectation(circuit, z_words([range(30)]), max_memory="20MB")
    with pytest.raises(ValueError, match="samples belongs"):
        tp.expectation(circuit, z_words([[0]]), samples=100)

    words = z_words([[0, 1], *(range(first, first + 13) for first in range(25))])
    theta = tp.training.random_start(circuit, 4, spread=0.3)
    estimate = tp.expectation(circuit, words, method="commuting", samples=400)
    misses = estimate(theta=theta) - tp.expectation(circuit, words, method="commuting")(theta=theta)
    errors = estimate.standard_error(theta=theta)
    assert not estimate.is_exact
    assert misses[:, 0].abs().max() < 1e-14 and errors[:, 0].max() < 1e-14
    assert 0.7 < (misses / errors)[:, 1:].square().mean().sqrt() < 1.4
    estimate.save(tmp_path / "estimate")
    loaded = tp.load(tmp_path / "estimate")
    loaded.evaluator = "tensor"
    torch.testing.assert_close(value_and_gradient(loaded, theta), value_and_gradient(estimate, theta))


def test_it_is_a_module_like_the_others(tmp_path):
    circuit, observables = random_layer(5)
    module = tp.expectation(circuit, observables, method="commuting")
    inputs = doubles([[0.2], [0.9]])
    module.save(tmp_path / "module")
    torch.compiler.reset()
    compiled = torch.compile(module, fullgraph=True, backend="aot_eager")
    for other in (tp.load(tmp_path / "module"), pickle.loads(pickle.dumps(module)), compiled, torch.vmap(module)):
        torch.testing.assert_close(other(inputs), module(inputs))
    theta = torch.linspace(0.1, 1, 6, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradgradcheck(lambda theta: module(inputs, theta=theta), theta, fast_mode=True)
    assert module.float()(inputs.float()).dtype == torch.float32


@pytest.mark.parametrize(
    ("circuit", "message"),
    [
        (tp.ansatz.qaoa(tp.hamiltonians.maxcut(4), 2), "qubit 0 do not commute"),
        (tp.ansatz.brickwork(4), "do not commute"),
        (tp.ansatz.iqp(3).with_noise(one_qubit=0.1), "channel depolarize"),
        (tp.ansatz.qaoa(tp.PauliSum([(1, "Z0 Z1 Z2")])), "on 3 qubits"),
    ],
)
def test_other_circuits_are_refused(circuit, message):
    with pytest.raises(ValueError, match=message):
        tp.expectation(circuit, tp.PauliSum([(1, "Z0")]), method="commuting")


@pytest.mark.parametrize("size", [18, 24, 27])
def test_a_graph_finds_the_same_form(size):
    assert tp.propagate(tp.ansatz.iqp(size), z_words([(0, 1)]), max_memory="100MB").num_nodes < 100 * size
