import copy

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import torchprop as tp
from tests.support.problems import ALL_GATES, NOISE, Problem, z

PROBLEM = Problem(3, 4, 20, ALL_GATES + NOISE)
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")


def make(**options):
    return tp.propagate(PROBLEM.circuit, [PROBLEM.observable, z(0)], **options)


@pytest.mark.parametrize("create_graph", [False, True])
def test_a_step_runs_on_meta_tensors(create_graph):
    """They hold no data, so this fails on any read by the host and on any tensor left behind."""
    surrogate = make(device="meta")
    values = surrogate(torch.empty(3, 2, device="meta"))
    (gradient,) = torch.autograd.grad(values.sum(), surrogate.theta, create_graph=create_graph)
    assert (values.shape, values.dtype, values.is_meta) == ((3, 2), torch.float32, True)
    assert (gradient.shape, gradient.is_meta) == ((5,), True)


def test_fake_tensors(evaluator):
    surrogate = make(evaluator=evaluator)
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert surrogate(torch.empty(3, 2)).shape == (3, 2)


def test_the_fused_evaluator_refuses_other_devices():
    with pytest.raises(ValueError, match="CPU only"):
        make(device="meta", evaluator="fused")(torch.empty(2, device="meta"))


@needs_cuda
@pytest.mark.parametrize("frontier", ["fused", "tensor"])
def test_cuda_agrees_with_the_cpu(frontier):
    results = []
    for device in ("cpu", "cuda"):
        theta = PROBLEM.theta.to(device, copy=True).requires_grad_()
        values = make(device=device, frontier=frontier)(PROBLEM.inputs.to(device), theta=theta)
        results.append([values.cpu(), torch.autograd.grad(values.square().sum(), theta)[0].cpu()])
    torch.testing.assert_close(*results)


@needs_cuda
def test_a_step_is_captured_as_a_cuda_graph():
    surrogate, inputs = make(device="cuda"), torch.randn(8, 2, dtype=torch.float64, device="cuda")
    graphed = torch.cuda.make_graphed_callables(copy.deepcopy(surrogate), (inputs.clone(),))
    for module in (surrogate, graphed):
        module(2 * inputs).sum().backward()
    torch.testing.assert_close(graphed.theta.grad, surrogate.theta.grad)


@needs_cuda
@pytest.mark.filterwarnings("error:the step could not be captured")
@pytest.mark.parametrize("method", ["graph", "state", "scan"])
def test_training_on_cuda(method):
    circuit, hamiltonian = tp.ansatz.local_entangler(8, 2), tp.hamiltonians.annni(8)
    start, options = tp.training.random_start(circuit, 2), tp.training.Options(steps=10)
    modules = [tp.expectation(circuit, hamiltonian, method=method, device=device) for device in ("cpu", "cuda")]
    torch.testing.assert_close(*(tp.training.train(module, start, options).history.cpu() for module in modules))


@needs_cuda
@pytest.mark.parametrize("deterministic", [False, True])
def test_cuda_repeats_its_result(deterministic):
    """cuSPARSE does not promise the same bits twice. torch's deterministic mode does without it."""
    module = tp.propagate(tp.ansatz.local_entangler(32, 4), tp.hamiltonians.annni(32), device="cuda")
    torch.use_deterministic_algorithms(deterministic)
    try:
        gradients = torch.stack([torch.autograd.grad(module(), module.theta)[0] for _ in range(20)])
    finally:
        torch.use_deterministic_algorithms(False)
    torch.testing.assert_close(gradients, gradients[:1].expand(20, -1), rtol=0, atol=0 if deterministic else 1e-12)
