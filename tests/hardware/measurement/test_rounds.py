"""Rounds that depend on each other, as tuning runs them."""

import numpy as np
import pytest

from tests.hardware.measurement.test_jobs import Cloud, end_the_process, placed_for
from torchprop.hardware.forecast.network import exact_values
from torchprop.hardware.measurement.circuits import turns_into
from torchprop.hardware.measurement.readings import Setting, read
from torchprop.hardware.measurement.rounds import rounds_for
from torchprop.hardware.measurement.samplers import Service
from torchprop.hardware.placement.scheduling import scheduled


def two_rounds(cloud, shots=20_000):
    """The second has random angles, which a call that goes on must get again."""
    placed = placed_for()
    letters = placed._words.letters
    found = []
    with rounds_for(placed, f"two rounds {shots}", Service(cloud), shots, None, progress=False) as rounds:
        for spread in (0, 1):
            drawn = rounds.decided(lambda s=spread: {"by": np.random.default_rng().normal(0, s, len(placed.theta))})
            native = placed._native.at(placed.theta.numpy() + drawn["by"])
            settings = [Setting(np.full(3, letter), repeats=letter) for letter in (1, 2, 3)]
            gates = [native.gates + turns_into(setting.basis, range(3)) for setting in settings]
            circuits = [scheduled(each, native.layout, native.hardware) for each in gates]
            found.append((native, read(rounds, settings, circuits.__getitem__, letters, shots // 2)))
        for native, readings in found:
            exact = exact_values(native.gates, letters, 1e9, 10)
            for rows, means in zip(readings.members, readings.means, strict=True):
                errors = np.sqrt(means.variances + means.calibration_variances)
                assert np.all(np.abs(means.values - exact[rows]) < 5 * errors) and errors.max() < 0.06
            assert np.diag(readings.covariance(0)) == pytest.approx(readings.means[0].variances)
            total = readings.sum([np.ones(len(rows)) for rows in readings.members])
            assert total.value == pytest.approx(exact.sum(), abs=5 * total.variance**0.5)
        return rounds.paid_shots


def test_a_failure_in_a_later_round_costs_nothing_and_the_limit_holds():
    cloud = Cloud({3: ConnectionError()}, flips=(0.02, 0.05))
    with pytest.raises(ConnectionError):
        two_rounds(cloud)
    end_the_process()
    assert 19_000 < two_rounds(cloud) == cloud.bill <= 20_000


def test_too_few_shots_for_a_round_are_refused():
    with pytest.raises(ValueError, match="100 shots are too few for a round"):
        two_rounds(cloud := Cloud(), shots=200)
    assert cloud.jobs == []
