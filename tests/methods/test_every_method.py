"""One set of random circuits on every method, against simulators that share no code with them."""

import copy
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchprop as tp
from tests.support.problems import ALL_GATES, NOISE, Problem, doubles, value_and_gradient, z
from tests.support.simulators import mixed_expectation, pure_expectation

WAYS = {
    "graph": {"method": "graph"},
    "state": {"method": "state"},
    "state in torch": {"method": "state", "evaluator": "tensor"},
    "scan": {"method": "scan"},
    "scan in torch": {"method": "scan", "evaluator": "tensor"},
    "numeric": {"method": "numeric", "threshold": 0},
    "auto": {},
}
every_way = pytest.mark.parametrize("way", WAYS)
exact_ways = pytest.mark.parametrize("way", ["graph", "state", "state in torch", "scan"])


def make(problem, way, observables=None):
    return tp.expectation(problem.circuit, observables or problem.observable, **WAYS[way])


@every_way
@given(seed=st.integers(0, 10**6))
def test_random_circuits(way, seed):
    problem = Problem(seed, 3 + seed % 4, 10 + seed % 30)
    module = make(problem, way)
    problem.assert_matches(module, pure_expectation)
    assert module.is_exact


@pytest.mark.parametrize("way", ["graph", "numeric", "auto"])
@given(seed=st.integers(0, 10**6))
def test_random_noisy_circuits(way, seed):
    problem = Problem(seed, 4, 25, ALL_GATES + 3 * NOISE)
    problem.assert_matches(make(problem, way), mixed_expectation)


@every_way
def test_batches_observables_and_coefficients(way):
    problem = Problem(5, 5, 30)
    observables = [problem.observable, z(0), tp.PauliSum(), z(0) + 2]
    module, reference = make(problem, way, observables), tp.propagate(problem.circuit, observables)
    point = torch.randn(3, 1, 5).double(), torch.randn(4, 2).double(), torch.randn(4, len(module.coefficients)).double()
    results = [
        value_and_gradient(lambda t, x, c, m=m: m(x, theta=t, coefficients=c).sin(), *[p.clone() for p in point])
        for m in (module, reference)
    ]
    torch.testing.assert_close(*results)
    assert module(point[1].float()).dtype == torch.float32
    assert module(point[1][:0]).shape == (0, 4)


@every_way
def test_copies_and_threads(way):
    problem = Problem(7, 5, 30)
    module = make(problem, way)
    expected = module(problem.inputs)
    fresh = make(problem, way)
    fresh.load_state_dict(module.state_dict())
    assert set(module.state_dict()) == {"theta", "coefficients"}
    for other in (fresh, copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        torch.testing.assert_close(other(problem.inputs), expected)
    inputs = torch.randn(16, 2).double()
    with ThreadPoolExecutor(4) as pool:
        torch.testing.assert_close(torch.stack(list(pool.map(module, inputs))), module(inputs))


@every_way
def test_nothing_to_compute(way):
    circuit = tp.Circuit(2)
    circuit.rz(circuit.parameter("t"), 0)
    for observable, expected in ((tp.PauliSum(), 0), (tp.PauliSum([(1, "X1")]), 0), (z(0) + 2, 3)):
        module = tp.expectation(circuit, observable, **WAYS[way])
        assert value_and_gradient(lambda t, m=module: m(theta=t), module.theta).tolist() == pytest.approx([expected, 0])
    assert tp.expectation(tp.Circuit(1, initial_state="1"), z(0), **WAYS[way])() == -1


@exact_ways
def test_higher_derivatives_and_torch_func(way):
    problem = Problem(2, 3, 12)
    module = make(problem, way, [problem.observable, z(1)])

    def function(theta, coefficients):
        return module(problem.inputs, theta=theta, coefficients=coefficients)

    point = problem.theta.clone().requires_grad_(), module.coefficients.clone().requires_grad_()
    assert torch.autograd.gradcheck(function, point, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(function, point)
    expected = torch.autograd.functional.jacobian(function, point)[0]
    for transform in (torch.func.jacrev, torch.func.jacfwd):
        torch.testing.assert_close(transform(function)(*point), expected)
    thetas = torch.randn(3, 5).double()
    torch.testing.assert_close(torch.func.vmap(function, (0, None))(thetas, point[1]), function(thetas, point[1]))


@every_way
def test_compile(way):
    problem = Problem(4, 4, 15)
    module, inputs = make(problem, way), torch.randn(3, 2).double()
    torch.compiler.reset()
    compiled = torch.compile(module, backend="aot_eager", fullgraph=way != "numeric")
    torch.testing.assert_close(
        *(value_and_gradient(lambda t, m=m: m(inputs, theta=t), problem.theta) for m in (compiled, module))
    )


@pytest.mark.parametrize("way", ["graph", "state", "numeric"])
@pytest.mark.parametrize("size", [64, 65, 129, 300])
def test_wide_circuits_with_small_cones(way, size):
    circuit, hamiltonian = tp.ansatz.local_entangler(size, 1), tp.hamiltonians.annni(size)
    theta = 6 * torch.rand(3 * size).double()
    modules = (
        tp.expectation(circuit, hamiltonian, **WAYS[way]),
        tp.propagate(circuit, hamiltonian, frontier="fused", evaluator="tensor"),
    )
    torch.testing.assert_close(*(value_and_gradient(lambda t, m=m: m(theta=t), theta) for m in modules))


def test_what_a_method_cannot_do_is_refused_by_name():
    problem = Problem(1)
    circuit, observable = problem.circuit, problem.observable
    for options, message in (
        ({"method": "fast"}, "method must be one of"),
        ({"method": "numeric"}, "needs a threshold"),
        ({"method": "state", "threshold": 0.1}, "takes no threshold"),
        ({"threshold": -1}, "threshold must be"),
    ):
        with pytest.raises(ValueError, match=message):
            tp.expectation(circuit, observable, **options)
    with pytest.raises(ValueError, match="state method has no noise.*dephase"):
        tp.expectation(circuit.with_noise("dephase", one_qubit=0.1), observable, method="state")
    numeric = make(problem, "numeric")
    with pytest.raises(NotImplementedError, match="numeric method.*higher derivatives"):
        torch.autograd.grad(numeric(problem.inputs), numeric.theta, create_graph=True)
    with pytest.raises(NotImplementedError, match="torch.func"):
        torch.func.grad(lambda theta: numeric(problem.inputs, theta=theta))(problem.theta)
    assert numeric(problem.inputs, theta=doubles([math.nan] * 5)).isnan()


def test_auto_takes_the_cheapest_exact_method_and_truncates_only_when_asked():
    wide, deep = tp.ansatz.local_entangler(64), tp.ansatz.local_entangler(10, 12)
    assert tp.expectation(wide, tp.hamiltonians.annni(64), threshold=0.1).method == "graph"
    assert tp.expectation(deep, tp.hamiltonians.annni(10), threshold=0.1).method == "state"
    lattice = tp.lattices.square(7, 7)
    problem = tp.ansatz.hardware_efficient(lattice, 5), tp.hamiltonians.ising(lattice)
    with pytest.raises(tp.MemoryLimitError, match="no exact method fits.*threshold"):
        tp.expectation(*problem, max_memory="20MB")
    with pytest.raises(tp.MemoryLimitError, match="state method needs"):
        tp.expectation(*problem, method="state")
    module = tp.expectation(*problem, max_memory="20MB", threshold=1e-2)
    assert (module.method, module.is_exact) == ("numeric", False)
