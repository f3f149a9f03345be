"""The stages that no other beats in gates, depth and energy, and their final checks."""

from __future__ import annotations

import math
import time
from contextlib import suppress
from dataclasses import dataclass, replace

import torch

from torchprop._memory import MemoryLimitError
from torchprop.growth import options as o
from torchprop.growth.result import Grown
from torchprop.growth.search import Search
from torchprop.growth.stage import Stage
from torchprop.growth.starts.spins import SpinStart
from torchprop.methods.choice import exact_module
from torchprop.methods.numeric.estimates import STEP

Entry = tuple[Search, Stage]


def _unbeaten(entries: list[Entry]) -> list[Entry]:
    """From the highest score to the lowest. A depth takes time to find, so it is asked for only where it decides."""

    def beats(ours: Entry, theirs: Entry) -> bool:
        size, (search, stage) = theirs[0].size_of(theirs[1]), ours
        if search.size_of(stage) > size or stage.score > theirs[1].score + o.ROUNDING * abs(stage.score):
            return False
        return size > o.RUNNABLE or search.depth_of(stage) <= theirs[0].depth_of(theirs[1])

    kept: list[Entry] = []
    for entry in sorted(entries, key=lambda entry: (entry[0].size_of(entry[1]), entry[1].score)):
        if not any(beats(other, entry) for other in reversed(kept)):
            kept = [*kept[:-1], entry] if kept and beats(entry, kept[-1]) else [*kept, entry]
    return sorted(kept, key=lambda entry: -entry[1].score)


def own_front(search: Search) -> list[Entry]:
    """Of two stages of one size, the later has had the stricter judge."""
    return _unbeaten([(search, stage) for stage in {search.size_of(each): each for each in search.stages}.values()])


def front_of(searches: list[Search], winner: Search) -> list[Entry]:
    """The other searches add only exact stages, since theirs have had looser judges."""
    return _unbeaten([entry for s in searches for entry in own_front(s) if s is winner or not entry[1].threshold])


@dataclass
class Allowance:
    """For checks: the time until `deadline`, or where no clock limits the run, counted `work`."""

    deadline: float
    work: float

    def cost_of(self, stage: Stage) -> float:
        return stage.work if self.deadline == math.inf else stage.seconds

    def left(self) -> float:
        return self.work if self.deadline == math.inf else self.deadline - time.monotonic()


def check_cost(search: Search, stage: Stage, allowance: Allowance, exact_work: float) -> float:
    """Of the least check that will do. An exact one is due if it takes under `exact_work`."""
    tighter, exact = search.energy.tighter_cost * allowance.cost_of(stage), search.energy.exact_work(stage)
    is_due = exact <= max(exact_work, tighter) or search.limits.method == "state"
    return 0.0 if not stage.threshold else exact if is_due else tighter


def _checked(search: Search, stage: Stage, allowance: Allowance, exact_work: float) -> Stage:
    energy, start, limits = search.energy, search.start, search.limits
    least = check_cost(search, stage, allowance, exact_work)
    if stage.threshold and energy.exact_work(stage) <= max(allowance.left(), least):
        return energy.exactly(stage)
    # Only gates on edges are shallow enough for a graph or a scan.
    if stage.threshold and isinstance(start, SpinStart) and limits.edges is not None and limits.method == "auto":
        circuit, theta = stage.gates.finished(start.circuit, start.is_first)
        seconds = allowance.left() - least
        if seconds > 1 and (module := exact_module(circuit, start.hamiltonian, limits.memory, seconds / 2)) is not None:
            with torch.no_grad():
                return Stage(stage.gates, [module(theta=torch.from_numpy(theta)).item() - start.constant])
    energy.deadline = max(allowance.deadline, time.monotonic() + 2 * least + 1)
    with suppress(TimeoutError, MemoryLimitError):
        while stage.threshold and (
            not stage.is_checked or energy.tighter_cost * allowance.cost_of(stage) < allowance.left()
        ):
            stage = energy.judge(stage.gates, stage.series, stage.threshold / STEP)
            allowance.work -= stage.work
            if len(stage.series) > 3 and stage.uncertainty < o.SETTLED * abs(stage.energy):
                break
    return stage


def _uncertainties(stages: list[Stage]) -> list[float]:
    """A stage without a check is trusted no further than those beside it, which err in like ways."""
    beside = [stages[max(k - 1, 0) : k + 2] for k in range(len(stages))]
    return [
        s.uncertainty if s.is_checked else max(each.uncertainty for each in near)
        for s, near in zip(stages, beside, strict=True)
    ]


def _winner(entries: list[Entry], target: float) -> int:
    stages = [stage for _, stage in entries]
    bounds = [stage.score + margin for stage, margin in zip(stages, _uncertainties(stages), strict=True)]
    good = [k for k, bound in enumerate(bounds) if bound <= max(target, min(bounds) + o.ROUNDING * abs(bound))]
    return min(good, key=lambda k: entries[k][0].size_of(entries[k][1]))


def result_of(entries: list[Entry], target: float, allowance: Allowance, total: float) -> Grown:
    """The smallest stage that reaches `target`, or else the lowest. Growth has had `total`, in the same unit."""
    share = o.SMALLER_SHARE * total / len(entries)
    for k, (search, stage) in enumerate(entries[:-1]):
        if check_cost(search, stage, allowance, 0.0) < 2 * share:
            brief = Allowance(time.monotonic() + share if allowance.deadline < math.inf else math.inf, share)
            entries[k] = search, _checked(search, stage, brief, 0.0)
    # Where a smaller stage wins, it may owe that to its lack of a check.
    for is_largest in (True, False):
        search, stage = entries[k := len(entries) - 1 if is_largest else _winner(entries, target)]
        if is_largest or not stage.is_checked:
            entries[k] = search, _checked(search, stage, allowance, o.CHECK_SHARE * total)
    entries = _unbeaten(entries)
    last, margins = _winner(entries, target), _uncertainties([stage for _, stage in entries])
    search, stage = entries[last]
    search.energy.deadline = math.inf
    stages = [
        Grown(
            float(each.energy + s.start.constant),
            float(margin),
            each.gates,
            (s.start.circuit, s.start.is_first),
            **s.start.fields_of(each) | (s.energy.properties(each) if each is stage else {}),
        )
        for (s, each), margin in sorted(zip(entries, margins, strict=True), key=lambda pair: pair[0][1] is stage)
        if each.score >= stage.score - o.ROUNDING * abs(stage.score)
    ]
    return replace(stages[-1], stages=stages)
