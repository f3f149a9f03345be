"""Stated uncertainties against state vectors and density matrices. `experiments.uncertainty` runs larger problems."""

import functools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchprop as tp
from experiments.uncertainty import checks, family, simulation
from experiments.uncertainty.simulation import Channel, Rotation
from torchprop.analysis import assessment, verification
from torchprop.methods.numeric import sampling
from torchprop.methods.numeric.estimates import Ladder, Reading, thresholds_from

SEEDS = range(500, 503)
SIZES = (6,)


@functools.cache
def cases():
    found = [family.case_of(kind, seed, SIZES) for kind in family.KINDS for seed in SEEDS]
    return [(case, case.truth()) for case in found]


def assert_covers(outcomes, largest_ratio):
    summary = checks.summary_of(list(outcomes))
    assert summary.null <= 0.1
    assert summary.covered >= 0.9
    assert summary.median_ratio < largest_ratio


@pytest.mark.parametrize(
    ("check", "largest_ratio"),
    [(checks.error_estimate, 3), (checks.series_of_thresholds, 30)],
    ids=["module", "series"],
)
def test_the_numeric_methods_uncertainties_cover(check, largest_ratio):
    assert_covers((check(*pair) for pair in cases()), largest_ratio)


@pytest.mark.parametrize(
    ("check", "largest_ratio"), [(checks.series_of_graphs, 5), (checks.commands_check, 30)], ids=["graphs", "command"]
)
def test_so_do_those_of_the_checks_that_use_it(check, largest_ratio):
    small = [(case, truth) for case, truth in cases() if case.copies * len(case.gates) < 500]
    assert len(small) >= 12
    assert_covers((check(*pair) for pair in small), largest_ratio)


def test_the_dropped_norm_covers_the_distance_from_the_exact_operator():
    outcomes = (checks.dropped_norm(case) for case, _ in cases() if case.copies == 1 and is_unitary(case))
    assert_covers(outcomes, 2.5)


def is_unitary(case):
    return not any(isinstance(gate, Channel) for gate in case.gates)


def test_the_uncertainties_of_growth_cover():
    assert_covers((outcome for seed in range(500, 504) for outcome in checks.growth(seed, 8)), 50)


def test_the_plain_simulators_agree_with_the_package():
    gates = [Rotation("Y0 X1", 0.7), Rotation("X1", 0.4), Rotation("Z0 Y1", -1.1)]
    channels = [Channel("amplitude_damp", 0.2, 0), Channel("depolarize", 0.1, 1), Channel("dephase", 0.3, 1)]
    for own in (gates, gates + channels + gates):
        case = family.Case("01", own, [(1.0, "Z0"), (0.5, "X0 Y1"), (-0.3, "Y1")], copies=2)
        assert case.truth() == pytest.approx(tp.propagate(case.circuit(), case.observable)().item(), abs=1e-12)
    exact = tp.evolve(replace(case, gates=gates, copies=1).circuit(), tp.PauliSum(case.terms))
    assert simulation.operator_distance(2, gates, case.terms, exact + tp.PauliSum([(0.25, "Y0")])) == pytest.approx(
        0.25
    )


def test_strong_kicks_get_no_uncertainty_although_their_values_agree():
    """Begušić and co-authors give 0.51. These three thresholds agree on 0.49, and tighter ones fall to 0.22."""
    circuit = tp.ansatz.kicked_ising(tp.lattices.heavy_hex(), 20, theta=7 * math.pi / 32)
    levels = [3e-2, 1.5e-2, 7e-3]
    series = tp.analysis.convergence(
        circuit, tp.PauliSum([(1, "Z62")]), cutoff="threshold", levels=levels, tolerance=0.1
    )
    assert series.change < 0.1
    assert (series.uncertainty, series.converged) == (None, False)


def frozen_quench():
    """Every cut below is too loose for its steps, so all of them give the initial value."""
    circuit = tp.ansatz.trotter(tp.hamiltonians.ising(4, 3.0), 200, time=0.3)
    return circuit, tp.PauliSum([(1, "Z1")])


@pytest.mark.parametrize("has_exact_method", [True, False])
def test_cut_graphs_that_agree_on_a_wrong_value_have_not_converged(has_exact_method, monkeypatch):
    circuit, observable = frozen_quench()
    truth = tp.expectation(circuit, observable, method="state")().item()
    if not has_exact_method:
        monkeypatch.setattr(verification, "exact_within", lambda *_, **__: None)
    series = tp.analysis.convergence(circuit, observable, levels=[0.2, 0.1, 0.05], tolerance=1e-2)
    assert series.change < 1e-2 < 0.5 < abs(series.values[-1] - truth) <= series.uncertainty + 1e-12
    assert not series.converged


def test_a_check_that_can_afford_nothing_gives_null(monkeypatch):
    monkeypatch.setattr(verification, "exact_within", lambda *_, **__: None)  # It would take long to find none.
    circuit = tp.ansatz.kicked_ising(tp.lattices.heavy_hex(), 20, theta=0.8)
    options = {"tolerance": 1e-3, "floor": None, "seed": 0, "max_memory": 5_000_000}
    with pytest.warns(UserWarning, match="no threshold that can be afforded"):
        report = assessment.assess(circuit, tp.PauliSum([(1, "Z62")]), None, torch.zeros(0), 0.3, **options)
    assert (report["energy"], report["estimated_energy"], report["uncertainty"]) == (None, None, None)
    assert not report["trusted"]
    assert assessment.best_energy(report) is None


def test_a_rare_error_at_random_angles_has_no_standard_error():
    cut = tp.propagate(tp.ansatz.local_entangler(8, 3), tp.hamiltonians.annni(8), max_weight=7)
    estimate = tp.analysis.truncation_error(cut, samples=20)
    assert not estimate.reliable
    assert math.isnan(estimate.standard_error)


SLOPES = np.array([[0.0, 0.5], [1.0, -3.0]])


def steady(threshold):
    """Values whose errors are in proportion to what is dropped. The truth is 1."""
    norm = math.sqrt(threshold)
    return Reading(1 + SLOPES * norm, 100.0, norm, work=1 / threshold)


def test_the_ladder_gives_each_element_its_own_uncertainty_and_stops_at_the_precision():
    ladder = Ladder(steady, span=10).descend(thresholds_from(1e-2), precision=0.01)
    assert ladder.stopped == "precision"
    assert (np.abs(ladder.values - 1) < ladder.uncertainty).all()
    assert ladder.uncertainty[0, 0] < ladder.uncertainty[0, 1] < ladder.uncertainty[1, 1] <= 0.01
    assert Ladder(steady, span=10).descend(ladder.thresholds[:-1], precision=0.01).stopped == "thresholds"


def test_the_ladder_stops_before_it_passes_its_work():
    ladder = Ladder(steady).descend(thresholds_from(1), max_work=100)
    assert (ladder.stopped, ladder.work) == ("work", pytest.approx(1 + 3 + 9 + 27))


@pytest.mark.parametrize(("error", "reason"), [(tp.MemoryLimitError, "memory"), (TimeoutError, "time")])
def test_the_ladder_keeps_what_it_has_when_a_rung_fails(error, reason):
    def read(threshold):
        if threshold < 1e-3:
            raise error("full")
        return steady(threshold)

    ladder = Ladder(read).descend(thresholds_from(0.1))
    assert (ladder.stopped, len(ladder.readings)) == (reason, 5)
    assert (np.abs(ladder.values - 1) < ladder.uncertainty).all()
    with pytest.raises(error):
        Ladder(read).descend([1e-4])


def test_an_element_that_a_rung_does_not_reach_keeps_its_earlier_value():
    def read(threshold):
        norm = math.sqrt(threshold)
        return Reading([1 + norm, 1 + norm if threshold > 1e-3 else math.nan], 100.0, norm)

    ladder = Ladder(read).descend(thresholds_from(0.1), precision=1e-3)
    assert ladder.stopped == "precision"
    assert (ladder.values - 1 < ladder.uncertainty).all()
    assert ladder.uncertainty[0] <= 1e-3 < ladder.uncertainty[1] < 0.1


@pytest.mark.parametrize("has_fainter_pieces", [False, True])
def test_a_rung_that_learns_nothing_keeps_the_earlier_uncertainty_unless_it_finds_a_fainter_scale(has_fainter_pieces):
    def read(threshold):
        norm = math.sqrt(max(threshold, 1e-4))
        piece = threshold / 10 if has_fainter_pieces and threshold < 1e-4 else threshold
        return Reading(0.5 + math.sqrt(threshold), norm**2 / piece, norm)

    ladder = Ladder(read, span=1).descend([1e-2, 1e-3, 1e-4])
    earlier = float(ladder.uncertainty)
    ladder.descend([1e-5])
    expected = math.nan if has_fainter_pieces else earlier + math.sqrt(1e-4) - math.sqrt(1e-5)
    assert earlier < 0.05
    assert float(ladder.uncertainty) == pytest.approx(expected, nan_ok=True)


def test_values_that_agree_while_as_much_is_dropped_tell_nothing():
    ladder = Ladder(lambda _: Reading(0.5, 30.0, 0.01), span=1).descend([1e-2, 1e-3, 1e-4, 1e-5], precision=0.1)
    assert math.isnan(ladder.uncertainty)
    assert ladder.stopped == "thresholds"


def test_an_estimate_sees_a_few_dropped_pieces_among_many_words():
    """A sample of the words would miss the one that the circuit moves, and give an estimate of 1e-10."""
    circuit = tp.Circuit(40)
    for qubit in range(39):
        circuit.rz(0.3, qubit)
    for layer in range(6):
        circuit.rx(0.3 + 0.1 * layer, 39)
        circuit.ry(0.5, 39)
    still = [(1.0, f"Z{a} Z{b}") for a in range(39) for b in range(a)]
    observable = tp.PauliSum([*still[:500], (1e-3, "Z39"), *still[500:]])
    module = tp.expectation(circuit, observable, method="numeric", threshold=1e-2)
    error = abs(module() - tp.propagate(circuit, observable)())
    assert 1e-3 < error <= module.error_estimate()


def test_a_sampled_count_gives_about_the_estimate_of_a_whole_one(monkeypatch):
    circuit = tp.ansatz.local_entangler(12, 4)
    theta = tp.training.random_start(circuit, spread=0.6)[0]
    module = tp.expectation(circuit, tp.hamiltonians.xxz(12), method="numeric", threshold=3e-3)
    sampled = module.error_estimate(theta=theta).item()
    monkeypatch.setattr(sampling, "_FEWEST_PIECES", 1e30)
    whole = module.error_estimate(theta=theta).item()
    assert sampled != whole and sampled == pytest.approx(whole, rel=0.05)
