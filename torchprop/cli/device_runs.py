"""The keys of `hardware` that take shots: tuning and measuring, after the circuit is placed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

from torchprop.cli.checkpoints import digest_of
from torchprop.cli.run import Run
from torchprop.cli.shot_folders import folder_and_circuit
from torchprop.hardware import Placed, measure, shots_for, tune
from torchprop.hardware.measurement.measure import DEFAULT_MAX_SHOTS
from torchprop.hardware.measurement.samplers import Service


class Source(NamedTuple):
    """Where the shots come from."""

    sampler_for: Callable[[Placed, Path | None], Any]  # It takes a circuit, and the journal if that is known.
    identity: Any  # Beside what the sampler shows, this tells its shots from others.


class Point(NamedTuple):
    """An energy, known after so many shots in all."""

    stage: str
    shots: int
    energy: float
    uncertainty: float  # It is two standard errors of what was measured.


class Outcome(NamedTuple):
    placed: Placed  # It is tuned if that was asked for.
    points: list[Point]
    facts: dict[str, Any]


class DeviceRun:
    """It finds the shots that were paid for, and takes none before `finish`.

    Attributes:
        placed: The circuit that it runs. That is an earlier one, if this run has paid for shots of it.
    """

    def __init__(self, run: Run, placed: Placed, source: Source) -> None:
        self._run = run
        self._sampler_for = source.sampler_for
        settings = run.settings.values["hardware"]
        self._shots = settings.get("tune")
        self._precision = settings.get("precision")
        self._mitigate = settings.get("mitigate", False)
        self._max_shots = settings.get("max_shots", DEFAULT_MAX_SHOTS)

        requests: dict[str, list[Any]] = {}
        if self._shots:
            requests["tuning"] = [self._shots]
        if self._precision:
            requests["measurement"] = [self._precision, self._mitigate, None if self._mitigate else self._shots]
        self._idle_sampler = source.sampler_for(placed, None)  # It only shows its name and its limits.
        sampler = [source.identity, Service(self._idle_sampler).identity]
        digests = {stage: digest_of(sampler + request, sort_keys=True) for stage, request in requests.items()}
        names = {stage: f"{stage}-{digest}.sqlite" for stage, digest in digests.items()}
        folder, self.placed = folder_and_circuit(run, placed, names.values())
        self._journals = {stage: folder / name for stage, name in names.items()}

    def finish(self) -> Outcome:
        run = self._run
        placed = self.placed
        points = [Point("forecast", 0, placed.noisy_energy, placed.noisy_uncertainty)]
        facts: dict[str, Any] = {}
        if self._shots and self._precision:
            self._check_the_total()

        if self._shots:
            limits = {"max_seconds": run.config.hardware.max_seconds, "max_memory": run.config.max_memory}
            with run.timed("tuning"):
                placed = tune(placed, shots=self._shots, **limits, **self._options("tuning"))
            points += _points_of_tuning(run, placed)
            assert placed.tuning is not None
            energies = {"energy": placed.noisy_energy, "uncertainty": placed.noisy_uncertainty}
            facts["tuning"] = energies | asdict(placed.tuning)

        if self._precision:
            # Tuned angles are off on purpose, so without noise the given ones are the better.
            circuit = self.placed if self._mitigate else placed
            asked = {"precision": self._precision, "mitigate": self._mitigate, "max_shots": self._max_shots}
            with run.timed("measurement"):
                found = measure(circuit, seed=run.seed, **asked, **self._options("measurement"))
            stage = "mitigated" if self._mitigate else "measured"
            points.append(Point(stage, points[-1].shots + found.shots, found.energy, 2 * found.standard_error))
            run.say(f"{stage:17} {found.energy:.6f} ± {found.standard_error:.2g}, from {found.shots:,} shots")
            facts["measurement"] = {key: value for key, value in asdict(found).items() if key != "values"}
        return Outcome(placed, points, facts)

    def _options(self, stage: str) -> dict[str, Any]:
        journal = self._journals[stage]
        sampler = self._sampler_for(self.placed, journal)
        return {"sampler": sampler, "checkpoint": journal, "progress": self._run.progress is not False}

    def _check_the_total(self) -> None:
        """`measure` would refuse only once tuning is paid for. The tuned angles may change its shots a little."""
        if all(journal.exists() for journal in self._journals.values()):
            return  # The measurement keeps the plan that it has.
        shots = shots_for(self.placed, precision=self._precision, sampler=self._idle_sampler, mitigate=self._mitigate)
        if shots > self._max_shots:
            raise ValueError(
                f"hardware.precision={self._precision:g} takes {shots:,} shots, "
                f"more than hardware.max_shots={self._max_shots:,}"
            )
        total = self._shots + shots
        self._run.say(f"{'shots':17} about {total:,} in all: {self._shots:,} to tune, and {shots:,} to measure")


def _points_of_tuning(run: Run, placed: Placed) -> list[Point]:
    tuning = placed.tuning
    assert tuning is not None
    margin = placed.noisy_uncertainty
    gain = f"a gain of {tuning.gain:.2g} ± {tuning.standard_error:.2g} from {tuning.shots:,} shots"
    if not tuning.is_confirmed:
        run.say(f"{'not tuned':17} {placed.noisy_energy:.6f} ± {margin:.2g}, since {gain} is not clear")
        return [Point("untuned", tuning.shots, placed.noisy_energy, margin)]
    run.say(f"{'tuned':17} {placed.noisy_energy:.6f} ± {margin:.2g}, {gain}")
    return [
        Point("untuned", tuning.shots, placed.noisy_energy + tuning.gain, margin),
        Point("tuned", tuning.shots, placed.noisy_energy, margin),
    ]
