"""A strength of noise that is an expression must be a probability, as a number must."""

import pytest
import torch

import torchprop as tp
from tests.support.problems import doubles, z

METHODS = [{"method": "graph"}, {"method": "numeric", "threshold": 0}]


def noisy(channel, declare="input"):
    circuit = tp.Circuit(1, initial_state="1")
    getattr(circuit, channel)(2 * getattr(circuit, declare)("p"), 0)
    return circuit


@pytest.mark.parametrize("options", METHODS, ids=lambda options: options["method"])
@pytest.mark.parametrize("channel", ["depolarize", "dephase", "amplitude_damp"])
def test_a_strength_outside_its_range_is_refused(channel, options):
    module = tp.expectation(noisy(channel), z(0), **options)
    assert module(doubles([[0], [0.5]])).abs().max() <= 1
    for wrong in (-0.01, 0.51):
        with pytest.raises(ValueError, match=rf"strength of {channel}, .*p.*, must be a probability.* {2 * wrong:g}\."):
            module(doubles([[0.1], [wrong]]))


def test_the_strengths_of_a_pauli_channel_must_not_add_up_to_more_than_1():
    circuit = tp.Circuit(1)
    circuit.pauli_channel({"X": circuit.input("p"), "Z": 0.6}, [0])
    module = tp.propagate(circuit, z(0))
    assert module(doubles([0.4])).item() == pytest.approx(0.2)
    with pytest.raises(ValueError, match="the sum of the strengths"):
        module(doubles([0.5]))


def test_a_saved_module_still_refuses(tmp_path):
    tp.propagate(noisy("depolarize"), z(0)).save(tmp_path / "module")
    with pytest.raises(ValueError, match="probability"):
        tp.load(tmp_path / "module")(doubles([2]))


@pytest.mark.parametrize(
    "transform",
    [torch.vmap, lambda module: torch.compile(module, fullgraph=True, backend="eager")],
    ids=["vmap", "compile"],
)
def test_where_nothing_can_be_raised_the_sample_is_nan(transform):
    torch.compiler.reset()
    values = transform(tp.propagate(noisy("depolarize"), z(0)))(doubles([[0.1], [0.7]]))
    assert values[0].item() == pytest.approx(-0.8)
    assert values[1].isnan()


def test_training_refuses_to_leave_the_range_and_its_advice_works():
    with pytest.raises(ValueError, match=r"probability.*p\.sin\(\) \*\* 2"):
        tp.training.train(tp.propagate(noisy("depolarize", "parameter"), z(0)))
    circuit = tp.Circuit(1)
    circuit.depolarize(circuit.parameter("p").sin() ** 2, 0)
    assert tp.training.train(tp.propagate(circuit, z(0))).loss.item() == pytest.approx(0, abs=1e-9)


def test_training_checks_a_strength_that_is_the_only_column():
    circuit = tp.Circuit(1)
    circuit.amplitude_damp(circuit.parameter("p"), 0)
    circuit.x(0)
    circuit.amplitude_damp(circuit.parameter("q"), 0)
    with pytest.raises(ValueError, match="probability"):
        tp.training.train(tp.propagate(circuit, z(0)), doubles([0.5, 2.0]), tp.training.Options(steps=2))
