"""`measure`: refuse what can be refused, run the plan's jobs, and estimate the energy."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from torchprop import _checks
from torchprop._runtime.files import PathLike
from torchprop.hardware.measurement.circuits import circuit_of_kind
from torchprop.hardware.measurement.estimate import Estimate, estimate
from torchprop.hardware.measurement.limits import Limits
from torchprop.hardware.measurement.plan import Draft, Plan, draft_for
from torchprop.hardware.measurement.rounds import Rounds, check_readable, placed_of, rounds_for
from torchprop.hardware.measurement.samplers import Service
from torchprop.hardware.mitigation.design import Circuits, Design, Model
from torchprop.hardware.mitigation.estimate import estimate as mitigated_estimate
from torchprop.hardware.mitigation.sizing import Sizes, sizes_for
from torchprop.hardware.placement.placed import Placed
from torchprop.hardware.words import LETTERS

# The user is told if repeated random numbers have multiplied the variance by more than this.
_NOTABLE_EXCESS = 2.0
# More shots must be asked for, since a mistyped precision could cost a fortune.
DEFAULT_MAX_SHOTS = 100_000_000


@dataclass(frozen=True)
class Measurement:
    """An `energy` with its `standard_error`, and the `shots` that it took, with calibration.

    Attributes:
        raw_energy: With only the readout corrected. Without mitigation it is `energy`.
        values: Of each word, by its text. With the observable's coefficients and constant they add up to `energy`.

    >>> Measurement(-1.0, 0.01, 10_000).raw_energy
    -1.0
    """

    energy: float
    standard_error: float
    shots: int
    raw_energy: float = math.nan
    values: dict[str, float] = field(default_factory=dict, repr=False, hash=False)

    def __post_init__(self) -> None:
        if math.isnan(self.raw_energy):
            object.__setattr__(self, "raw_energy", self.energy)


def shots_for(result: Any, *, precision: float, sampler: Any = None, mitigate: bool = False) -> int:
    """The shots that `measure` takes for this `result` at this `precision`, and with `mitigate`. It runs nothing.

    A `sampler` is needed only if it twirls or takes small jobs, since either costs shots.

    >>> import torchprop as tp
    >>> circuit, device = tp.Circuit(1, initial_state="+"), tp.hardware.Hardware.uniform(1, readout_error=0)
    >>> placed = tp.hardware.place(circuit, [], tp.PauliSum([(1, "Z0")]), device, retrain=False)
    >>> round(tp.hardware.shots_for(placed, precision=0.01), -4)
    10000
    """
    placed = placed_of(result)
    precision = _precision(precision)
    mitigate = _checks.flag(mitigate, "mitigate")
    limits = Limits() if sampler is None else Service(sampler).limits
    return _total_shots(placed, precision, limits, mitigate) if len(placed._words.letters) else 0


def measure(
    result: Any,
    sampler: Any,
    *,
    precision: float,
    mitigate: bool = False,
    seed: int | None = None,
    max_shots: int = DEFAULT_MAX_SHOTS,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> Measurement:
    """Measure the energy of a placed circuit. It first says how many shots that takes.

    If it fails, the same call goes on with the jobs that were submitted, in another process too.

    Args:
        result: Of `grow(hardware=...)` or of `place`.
        sampler: Any `SamplerV2`. No other is called, so only a sampler of a paid service costs money.
        precision: The standard error that is wanted, in the observable's units.
        mitigate: Whether to estimate the energy without noise. That takes hundreds of circuits, and ten or more times
            the shots. The circuit may be one that cannot be simulated.
        seed: For the twirls and the neighbours of mitigation. By default it is a seeded simulator's own, or new.
        max_shots: If the precision takes more, it raises ValueError before any job.
        checkpoint: A file that keeps the jobs and their shots for good. By default they are kept in the cache folder
            until the energy is returned.
        progress: Whether to say the shots, and on a terminal to show a bar.

    >>> import torchprop as tp
    >>> from qiskit.primitives import StatevectorSampler
    >>> circuit, device = tp.Circuit(1, initial_state="1"), tp.hardware.Hardware.uniform(1)
    >>> placed = tp.hardware.place(circuit, [], tp.PauliSum([(2, "Z0")]), device)
    >>> found = tp.hardware.measure(placed, StatevectorSampler(), precision=0.05)
    >>> found.energy, found.values
    (-2.0, {'Z0': -1.0})
    """
    placed = placed_of(result)
    precision = _precision(precision)
    mitigate = _checks.flag(mitigate, "mitigate")
    max_shots = _checks.integer(max_shots, "max_shots", 1)
    service = Service(sampler)
    seed = service.seed if seed is None else _checks.integer(seed, "seed", 0)
    words = placed._words
    if not len(words.letters):
        return Measurement(words.constant, 0.0, 0)
    wanted = f"with mitigation, a precision of {precision:g}" if mitigate else f"a precision of {precision:g}"

    def check_shots(total: int) -> None:
        if total > max_shots:
            raise ValueError(f"{wanted} takes {total:,} shots, more than max_shots={max_shots:,}")

    def new_plan() -> dict[str, Any]:
        limits = service.limits
        check_shots(_total_shots(placed, precision, limits, mitigate))
        draft = _draft(placed, precision, limits)
        if not mitigate:
            return draft.to_plan().to_arrays()
        sizes = _sizes(placed, precision, limits)
        return Design.drawn(_model(placed), draft, sizes, np.random.default_rng(seed)).to_arrays()

    request = f"mitigation to {precision:.9g}" if mitigate else precision
    with rounds_for(placed, request, service, max_shots, checkpoint, progress, new_plan) as rounds:
        design = Design.from_arrays(rounds.first_plan) if mitigate else None
        plans = [Plan.from_arrays(rounds.first_plan)] if design is None else [design.plain, design.plan]
        total = sum(plan.total_shots for plan in plans)
        check_shots(total)
        rounds.check_disk(total, len(plans[0].qubits))
        rounds.announce(wanted, *plans)
        if design is None:
            raw = found = _raw(plans[0], rounds)
        else:
            circuits = Circuits(design, placed._native, partial(rounds.exported, plan=design.plan))
            rounds.check_ahead(circuits.of, circuits.unlike_kinds)
            raw = _raw(design.plain, rounds)
            found = _mitigated(design, circuits, raw, rounds)
        if found.repeated_excess > _NOTABLE_EXCESS:
            warnings.warn("the sampler repeats its random numbers, which widens the error bar", stacklevel=2)
        return Measurement(
            energy=found.value + words.constant,
            standard_error=math.sqrt(found.variance),
            shots=rounds.paid_shots,
            raw_energy=raw.value + words.constant,
            values=dict(zip(_texts_of_the_words(placed), found.values.tolist(), strict=True)),
        )


def _raw(plan: Plan, rounds: Rounds) -> Estimate:
    ran = rounds.run(plan, lambda kind: rounds.exported(circuit_of_kind(kind, plan, rounds.placed), plan))
    return estimate(plan, ran, rounds.service)


def _mitigated(design: Design, circuits: Circuits, raw: Estimate, rounds: Rounds) -> Estimate:
    words = rounds.placed._words
    ran = rounds.run(design.plan, circuits.of, circuits.unlike_kinds)
    found = mitigated_estimate(design, circuits.skeleton, words, ran, rounds.service)
    largest = float(np.abs(words.coefficients).sum())
    if found.variance < largest**2:
        return found
    message = "the noise has left too little to mitigate, so the energy is the raw one, and its error its whole range"
    warnings.warn(message, stacklevel=3)
    return raw._replace(variance=(abs(raw.value) + largest) ** 2)


def _texts_of_the_words(placed: Placed) -> list[str]:
    numbers = placed._numbering.qubits
    rows = placed._words.letters
    return [" ".join(f"{LETTERS[row[q]]}{numbers[q]}" for q in row.nonzero()[0].tolist()) for row in rows]


def _precision(precision: Any) -> float:
    checked = _checks.real(precision, "precision", 0)
    if checked == 0:
        raise ValueError("precision must be above 0")
    return checked


def _total_shots(placed: Placed, precision: float, limits: Limits, mitigate: bool) -> int:
    total = _draft(placed, precision, limits).total_shots
    return total + _sizes(placed, precision, limits).total_shots if mitigate else total


def _draft(placed: Placed, precision: float, limits: Limits) -> Draft:
    check_readable(placed)
    if (precision, limits) not in placed._prepared:
        placed._prepared[precision, limits] = draft_for(placed._native, placed._words, precision, limits)
    return placed._prepared[precision, limits]


def _model(placed: Placed) -> Model:
    if Model not in placed._prepared:
        placed._prepared[Model] = Model(placed._native, placed._words)
    return placed._prepared[Model]


def _sizes(placed: Placed, precision: float, limits: Limits) -> Sizes:
    model = _model(placed)
    return sizes_for(_draft(placed, precision, limits), model.decays, len(model.skeleton.gates), precision, limits)
