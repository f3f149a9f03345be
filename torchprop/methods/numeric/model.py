"""The numeric method beneath its Module: values and tapes at given angles, by any kernel."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from torchprop._runtime.lazy import cached_property
from torchprop._runtime.memory import MemoryLimitError
from torchprop.lowering.steps import Lowered
from torchprop.methods.numeric.estimates import Ladder, Reading
from torchprop.methods.numeric.fused import FusedKernel
from torchprop.methods.numeric.job import Dropped, Job, Kernel, Propagated, coarse_angle_for
from torchprop.methods.numeric.operators import Operator
from torchprop.methods.numeric.pooling import FEWEST_STEPS, MOST_LAYERS
from torchprop.methods.numeric.regions import Region, find_regions
from torchprop.methods.numeric.sampling import SampledCount
from torchprop.methods.numeric.steps import Rule
from torchprop.methods.numeric.tags import with_tags

_DERIVED = "_constants", "kernel", "pooled_leverage"  # A pickle does without these.
_OVERHEAD_OF_A_TAPE = 2000  # Python's objects around a tape take about so many bytes.


class _Source(NamedTuple):
    """Those fields of a tape's region that a replay reads, in the kernel's arrays."""

    columns: Any
    signs: Any
    output: Any


class Recording(NamedTuple):
    """A tape for each propagation, and where they were made."""

    arguments: np.ndarray
    coefficients: np.ndarray
    for_coefficients: bool
    tapes: list[Any]
    sources: list[_Source]

    @property
    def nbytes(self) -> int:
        own = self.arguments.nbytes + self.coefficients.nbytes
        return own + sum(tape.nbytes + _OVERHEAD_OF_A_TAPE for tape in self.tapes)


class _Constants(NamedTuple):
    """What a replay reads, in the kernel's arrays."""

    scales: Any
    primitives: Any
    sum_by_primitive: Callable[[Any], Any]


class Model:
    """It works on the host, until `on` gives it another kernel.

    Attributes:
        leverage: How many times an argument's move turns the state further. An excitation's rotations add up.
        peak_words: Of the last propagation.
    """

    kernel: Kernel = FusedKernel()

    def __init__(
        self,
        lowered: Lowered,
        outputs: Sequence[Sequence[int]],
        endings: Sequence[Operator | None] | None = None,
        joins: bool = False,
    ) -> None:
        """With `endings`, an output is the overlap of its propagated operator with one of those.

        With `joins`, outputs share their propagations as far as memory allows.
        """
        self.regions = find_regions(lowered, outputs, endings is None, joins)
        self.num_outputs = len(outputs)
        self.endings = list(endings or [None] * len(outputs))
        self.scales = lowered.row_scales
        self.primitives = lowered.row_primitives
        self.num_angles = len(lowered.arguments.angles)
        self._branches = self.scales[:, 1] != 0
        self.leverage = np.ones(self.num_angles + len(lowered.arguments.gains))
        for step in lowered.steps:
            if step.bundle and step.counted:
                self.leverage[self.primitives[step.row + 1, 0] - 1] = step.bundle[1]
        self.peak_words = 0

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _DERIVED}

    def on(self, kernel: Kernel) -> Model:
        model = copy.copy(self)
        model.kernel = kernel
        return model

    def restricted(self, regions: Sequence[Region], endings: Sequence[Operator | None]) -> Model:
        """With other regions of the same circuit, and other endings of the same outputs."""
        model = self.on(self.kernel)
        model.regions = list(regions)
        model.endings = list(endings)
        return model

    def factors(self, arguments: np.ndarray) -> np.ndarray:
        angles = arguments[: self.num_angles]
        table = np.concatenate([[1.0], np.cos(angles), np.sin(angles), arguments[self.num_angles :]])
        return self.scales * table[self.primitives]

    def job(
        self, region: Region, factors: np.ndarray, coefficients: np.ndarray, rule: Rule, max_memory: int, **options: Any
    ) -> Job:
        values = region.signs * coefficients[region.columns]
        options |= {"branches": self._branches, "num_tags": region.num_tags}
        return Job(region.steps, factors, region.words, values, rule, max_memory, **options)

    def _propagate(self, job: Job) -> Propagated:
        result = self.kernel.propagate(job)
        self.peak_words = result.peak_words
        return result

    def _ending(self, region: Region) -> Operator | None:
        own = [self.endings[output] for output in np.atleast_1d(region.output).tolist()]
        limbs = region.words.shape[1]
        endings = [each if each.words.shape[1] == limbs else each.widened(limbs) for each in own if each is not None]
        if len(endings) < 2:
            return endings[0] if endings else None
        words, values = map(np.concatenate, zip(*endings, strict=True))
        tags = np.repeat(np.arange(len(endings)), [len(each.values) for each in endings])
        return Operator(with_tags(words, tags, len(endings)), values)

    def _for_each_region(self, work: Callable[[Region], None], coefficients: np.ndarray, rule: Rule) -> None:
        """Outputs that do not fit in memory together are taken one by one."""
        for region in (part for whole in self.regions for part in _pooled_alike(whole, coefficients, rule)):
            try:
                work(region)
                continue
            except MemoryLimitError:
                if region.num_tags == 1:
                    raise
            for single in region.split(np.arange(region.num_tags)):
                work(single)

    def values(
        self, arguments: np.ndarray, coefficients: np.ndarray, rule: Rule, max_memory: int, deadline: float = math.inf
    ) -> np.ndarray:
        """By a fresh propagation, without a tape."""
        factors = self.factors(arguments)
        values = np.zeros(self.num_outputs)

        def add(region: Region) -> None:
            job = self.job(region, factors, coefficients, rule, max_memory, deadline=deadline)
            values[region.output] += self._propagate(job).value(self._ending(region))

        self._for_each_region(add, coefficients, rule)
        return values

    def ladder(
        self,
        arguments: np.ndarray,
        coefficients: np.ndarray,
        rule: Rule,
        max_memory: int,
        deadline: float = math.inf,
        samples: bool = False,
    ) -> Ladder:
        """For the outputs at this point. It has no rungs yet, and each will be `rule` at a threshold of its own.

        With `samples` it is quicker, but depends on the number of threads; see `sampling`.
        """
        factors = self.factors(arguments)
        num_steps = sum(len(region.steps.flips) for region in self.regions)
        # A word of size 1 adds at most 1 to an expectation value, and the other operator's norm to an overlap.
        weights = np.array([1.0 if ending is None else np.linalg.norm(ending.values) for ending in self.endings])

        def count(threshold: float, sampled: bool) -> tuple[np.ndarray, np.ndarray]:
            own = replace(rule, threshold=threshold, radius=0.0)
            options = {"deadline": deadline, "counted": True, "sampled": sampled}
            values = np.zeros(self.num_outputs)
            counts = np.zeros((self.num_outputs, len(Dropped._fields)))

            def add(region: Region) -> None:
                result = self._propagate(self.job(region, factors, coefficients, own, max_memory, **options))
                values[region.output] += result.value(self._ending(region))
                counts[region.output] += np.transpose(result.dropped())

            self._for_each_region(add, coefficients, own)
            return values, counts

        counter = SampledCount(count, may_sample=samples)

        def read(threshold: float) -> Reading:
            values, counts = counter.at(threshold)
            scales = np.column_stack([weights, weights**2, np.ones_like(weights)])
            return Reading.of_counts(values, scales * counts, weights * threshold, num_steps)

        sizes = np.zeros(self.num_outputs)
        for region in self.regions:
            np.add.at(sizes, np.atleast_1d(region.output)[region.tags()], np.abs(coefficients[region.columns]))
        return Ladder(read, span=weights * sizes)

    @cached_property
    def pooled_leverage(self) -> sparse.csr_array:
        """[axes, arguments]: how far a move of each argument turns the pooled steps about each repeated axis."""
        blocks = [sparse.csr_array((0, len(self.leverage)))]
        for steps in {id(region.steps): region.steps for region in self.regions}.values():
            axes = steps.axes()
            columns = self.primitives[steps.rows + 1, 0] - 1
            is_pooled = (np.bincount(axes)[axes] > MOST_LAYERS) & (columns >= 0) & ~steps.channels()
            distinct, rows = np.unique(axes[is_pooled], return_inverse=True)
            cells = steps.sizes[is_pooled] / FEWEST_STEPS, (rows, columns[is_pooled])
            blocks.append(sparse.csr_array(cells, shape=(len(distinct), len(self.leverage))))
        return sparse.vstack(blocks, format="csr")

    def record(
        self,
        arguments: np.ndarray,
        coefficients: np.ndarray,
        rule: Rule,
        max_memory: int,
        for_coefficients: bool = False,
        deadline: float = math.inf,
    ) -> Recording:
        """With `for_coefficients`, a word is followed however small its own coefficient is."""
        factors = self.factors(arguments)
        spread = 0.0
        if for_coefficients:
            spread = np.abs(coefficients).max(initial=0) or 1.0
        recording = Recording(arguments.copy(), coefficients.copy(), for_coefficients, [], [])
        constant = self.kernel.arrays.constant

        def add(region: Region) -> None:
            nonlocal max_memory
            options = {"taped": True, "spread": spread, "deadline": deadline}
            job = self.job(region, factors, coefficients, rule, max_memory, **options)
            recording.tapes.append(self._propagate(job).tape(self._ending(region)))
            output = region.output if region.num_tags == 1 else constant(region.output)
            recording.sources.append(_Source(constant(region.columns), constant(region.signs), output))
            max_memory -= recording.tapes[-1].nbytes

        self._for_each_region(add, coefficients, rule)
        return recording

    @cached_property
    def _constants(self) -> _Constants:
        arrays = self.kernel.arrays
        primitives = self.primitives.ravel()
        sum_by_primitive = arrays.sums(primitives, 1 + self.num_angles + len(self.leverage))
        return _Constants(arrays.constant(self.scales.ravel()), arrays.constant(primitives), sum_by_primitive)

    def replay(self, recording: Recording, arguments: Any, coefficients: Any, seeds: Any) -> tuple[Any, Any, Any]:
        """The values, and with `seeds` the derivatives of seeds · values by the arguments and the coefficients.

        All are the kernel's arrays: of one sample on the host, and of several on a device.
        """
        arrays = self.kernel.arrays
        library = arrays.library
        constants = self._constants
        count = self.num_angles
        batch = arguments.shape[:-1]
        cosines = library.cos(arguments[..., :count])
        sines = library.sin(arguments[..., :count])
        table = library.concat([arrays.full((*batch, 1), 1.0), cosines, sines, arguments[..., count:]], axis=-1)
        factors = constants.scales * arrays.take(table, constants.primitives)

        values = arrays.full((*batch, self.num_outputs), 0.0)
        by_factor = None if seeds is None else arrays.full(factors.shape, 0.0)
        by_coefficient: Any = None if seeds is None else arrays.full(coefficients.shape, 0.0)
        for (columns, signs, output), tape in zip(recording.sources, recording.tapes, strict=True):
            own_seeds = None if seeds is None else seeds[..., output]
            starts = signs * arrays.take(coefficients, columns)
            value, by_start = self.kernel.replay(tape, factors, starts, own_seeds, by_factor)
            values[..., output] += value
            if seeds is not None:
                by_coefficient[..., columns] = signs * by_start
        if seeds is None:
            return values, None, None

        by_primitive = constants.sum_by_primitive(constants.scales * by_factor)
        by_angle = by_primitive[..., 1 + count : 1 + 2 * count] * cosines - by_primitive[..., 1 : 1 + count] * sines
        return values, library.concat([by_angle, by_primitive[..., 1 + 2 * count :]], axis=-1), by_coefficient


def _pooled_alike(region: Region, coefficients: np.ndarray, rule: Rule) -> list[Region]:
    """The steps of a faint output are pooled further than those of a strong one, so the two cannot share them."""
    if region.num_tags == 1 or not rule.scales_with_step:
        return [region]
    largest = np.zeros(region.num_tags)
    np.maximum.at(largest, region.tags(), np.abs(coefficients[region.columns]))
    # No steps are pooled past an angle of 1.
    octaves = np.frexp(np.minimum(coarse_angle_for(rule.threshold, largest), 1.0))[1]
    return [region] if (octaves == octaves[0]).all() else region.split(octaves)
