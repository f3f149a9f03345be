"""The responses of an error model, by truncated Pauli propagation: fresh for values, and on tapes for derivatives."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from torchprop.circuit.angles import Angle
from torchprop.circuit.circuit import Circuit
from torchprop.circuit.gates import Operation
from torchprop.circuit.noise import CHANNELS, channel_factors
from torchprop.hardware.forecast.base import CALL_SECONDS, nearest_quarter_turns
from torchprop.hardware.forecast.propagated import replay_seconds, rule_for_a_device
from torchprop.hardware.tuning.errors import ErrorModel, is_slot
from torchprop.hardware.words import Words
from torchprop.lowering.steps import lower
from torchprop.methods.numeric.estimates import FEWEST_RUNGS, thresholds_from
from torchprop.methods.numeric.model import Model, Recording
from torchprop.optimize.quasi_newton import Objective

# The ladder starts at this share of the largest coefficient. So many rungs take it below what shots can tell.
_FIRST_THRESHOLD = 0.1
_MOST_RUNGS = 8
# A fit takes so many fresh values, and a retraining about as many.
_VALUES = 16
# A tape looks so many radians around its slots, and the angles keep within so many of those.
_TAPE_RADIUS = 0.03
_REACH = 0.1
# A tighter threshold makes a tape so many times as long.
_GROWTH = 4
# A retraining replays its tapes about so often, and a fit takes so many Jacobians.
_REPLAYS = 300
_JACOBIANS = 2
# One tape is replayed about so often, and making it takes as long as so many fresh values.
_REPLAYS_OF_A_TAPE = 30
_VALUES_OF_A_TAPE = 2
# So many words share a tape. Each needs a replay of all of it, and each tape has to prepare all steps.
_WORDS_OF_A_TAPE = 12
# Slopes below this change no fit.
_FAINTEST_SLOPE = 1e-5


class _Propagation:
    """The numeric method's arguments are what is left of each angle beyond quarter turns, and the channels' factors."""

    def __init__(self, model: ErrorModel, words: Words, outputs: Sequence[Sequence[int]], work: float, memory: int):
        self._is_channel = model.is_channel
        self._quarters = np.where(model.is_channel, 0.0, nearest_quarter_turns(model.calibrated))
        self._memory = memory
        self.coefficients = words.coefficients
        circuit, slots = _with_parameters(model, self._quarters)
        lowered = lower(circuit, list(words.to_sum()._terms))
        self.numeric = Model(lowered, outputs, joins=True)

        # Each argument is a function of one slot: its constant + slope · slot, or the root of that.
        arguments = lowered.arguments
        count = len(arguments.angles) + len(arguments.gains)
        self._owners = np.arange(count)
        self._constants = np.zeros(count)
        self._slopes = np.ones(count)
        self._is_root = np.zeros(count, bool)
        for slot in np.flatnonzero(model.is_channel):
            for factor, constant, slope, is_root in _factors_of(slots[slot]):
                place = len(arguments.angles) + arguments.gains[arguments.table.add(factor)]
                self._owners[place] = slot
                self._constants[place] = constant
                self._slopes[place] = slope
                self._is_root[place] = is_root

        first = _FIRST_THRESHOLD * np.abs(self.coefficients).max()
        thresholds = list(itertools.islice(thresholds_from(first), _MOST_RUNGS))
        start = self._arguments(model.calibrated)
        ladder = self.numeric.ladder(start, self.coefficients, rule_for_a_device(0.0), memory)
        ladder.descend(thresholds[:FEWEST_RUNGS]).descend(thresholds[FEWEST_RUNGS:], max_work=work / _VALUES)
        self._thresholds = ladder.thresholds
        self.work_at = {each: reading.work for each, reading in zip(ladder.thresholds, ladder.readings, strict=True)}
        self.uncertainty = np.where(np.isnan(ladder.uncertainty), ladder.span, ladder.uncertainty)

    def _arguments(self, slots: np.ndarray) -> np.ndarray:
        linear = self._constants + self._slopes * (slots - self._quarters)[self._owners]
        return np.sqrt(linear, out=linear, where=self._is_root)

    def values(self, slots: np.ndarray) -> np.ndarray:
        rule = rule_for_a_device(self._thresholds[-1])
        return self.numeric.values(self._arguments(slots), self.coefficients, rule, self._memory)

    def recorded(self, numeric: Model, slots: np.ndarray, threshold: float) -> Recording:
        rule = rule_for_a_device(threshold, _TAPE_RADIUS)
        return numeric.record(self._arguments(slots), self.coefficients, rule, self._memory)

    def threshold_for(self, numeric: Model, slots: np.ndarray, seconds: float) -> tuple[float, Recording]:
        """With its tapes: the tightest at which a replay takes about so long, and which leaves them room to grow."""
        for threshold in self._thresholds[min(FEWEST_RUNGS, len(self._thresholds)) - 1 :]:
            recording = self.recorded(numeric, slots, threshold)
            if _GROWTH * replay_seconds(recording) > seconds or _GROWTH**3 * recording.nbytes > self._memory:
                break
        return threshold, recording

    def replayed(self, recording: Recording, slots: np.ndarray, output: int) -> tuple[float, np.ndarray]:
        """An output, and its gradient by the slots."""
        arguments = self._arguments(slots)
        seeds = np.zeros(self.numeric.num_outputs)
        seeds[output] = 1
        values, gradient, _ = self.numeric.replay(recording, arguments, self.coefficients, seeds)
        gradient *= self._slopes
        gradient[self._is_root] /= 2 * arguments[self._is_root]
        return float(values[output]), np.bincount(self._owners, gradient, len(slots))


def _with_parameters(model: ErrorModel, quarters: np.ndarray) -> tuple[Circuit, list[Operation]]:
    """The circuit, and its slots. Whole quarter turns are Clifford gates, which cost nothing."""
    circuit = Circuit(model.num_qubits)
    slots: list[Operation] = []
    for operation in model.operations:
        if not is_slot(operation):
            circuit._operations.append(operation)
            continue
        if quarters[len(slots)]:
            circuit._operations.append(operation._replace(angles=(float(quarters[len(slots)]),)))
        slots.append(operation._replace(angles=(circuit.parameter(f"slot[{len(slots)}]"),)))
        circuit._operations.append(slots[-1])
    return circuit, slots


def _factors_of(channel: Operation) -> list[tuple[Angle, float, float, bool]]:
    """Each expression by which it multiplies words, as a constant, a slope, and whether the root is taken."""
    assert channel.name in CHANNELS
    found = []
    for letter, place in itertools.product("XZ", range(2)):
        letters = letter * len(channel.qubits)
        factor = channel_factors(channel, letters)[place]
        if isinstance(factor, Angle):
            at_0, at_1 = (channel_factors(channel._replace(angles=(p,)), letters)[place] for p in (0.0, 1.0))
            found.append((factor, float(at_0), float(at_1 - at_0), factor.operation == "sqrt"))
    return found


class TruncatedWords:
    def __init__(self, model: ErrorModel, letters: np.ndarray, work: float, memory: int) -> None:
        words = Words(letters, np.ones(len(letters)), 0.0)
        self._by_error = model.by_error.T.tocsr()
        self._propagation = _Propagation(model, words, [[row] for row in range(len(letters))], work, memory)
        self.uncertainty = self._propagation.uncertainty
        whole = self._propagation.numeric
        regions = (each.split(np.arange(each.num_tags) // _WORDS_OF_A_TAPE) for each in whole.regions)
        self._parts = list(itertools.chain.from_iterable(regions))
        middle = whole.restricted([self._parts[len(self._parts) // 2]], whole.endings)
        self._threshold, _ = self._propagation.threshold_for(middle, model.calibrated, work / _JACOBIANS / len(letters))

    def values(self, slots: np.ndarray) -> np.ndarray:
        return self._propagation.values(slots)

    def jacobian(self, slots: np.ndarray) -> sparse.csr_array:
        whole = self._propagation.numeric
        rows = {}
        for part in self._parts:
            recording = self._propagation.recorded(whole.restricted([part], whole.endings), slots, self._threshold)
            for word in np.atleast_1d(part.output).tolist():
                slopes = self._by_error @ self._propagation.replayed(recording, slots, word)[1]
                rows[word] = sparse.csr_array(np.where(np.abs(slopes) > _FAINTEST_SLOPE, slopes, 0.0)[None])
        return sparse.vstack([rows[word] for word in sorted(rows)], format="csr")


class TruncatedEnergy:
    reach = _REACH

    def __init__(self, model: ErrorModel, words: Words, work: float, memory: int) -> None:
        self._propagation = propagation = _Propagation(model, words, [range(len(words.letters))], work, memory)
        self.uncertainty = propagation.uncertainty.item()
        self._threshold, recording = propagation.threshold_for(propagation.numeric, model.calibrated, work / _REPLAYS)
        making = _VALUES_OF_A_TAPE * propagation.work_at[self._threshold]
        self.affordable_tapes = work / (making + _REPLAYS_OF_A_TAPE * (replay_seconds(recording) + CALL_SECONDS))

    def value(self, slots: np.ndarray) -> float:
        return self._propagation.values(slots).item()

    def objective_near(self, slots: np.ndarray) -> Objective:
        recording = self._propagation.recorded(self._propagation.numeric, slots, self._threshold)
        return lambda moved: self._propagation.replayed(recording, moved, 0)
