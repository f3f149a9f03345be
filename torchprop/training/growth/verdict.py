"""The end of a search: which drafts are worth keeping, and their final checks."""

from __future__ import annotations

import time
from dataclasses import replace

from torchprop.training.growth.result import Grown
from torchprop.training.growth.search import Judged, Search


def front(history: list[Judged]) -> list[Judged]:
    """Those that no draft with as few two-qubit gates beats. A later one has had a stricter judge."""
    latest = {judged.draft.two_qubit_gates: judged for judged in history}
    kept: list[Judged] = []
    for _, judged in sorted(latest.items()):
        if not kept or judged.energy < kept[-1].energy:
            kept.append(judged)
    return kept


def uncertainties(drafts: list[Judged]) -> list[float]:
    """A draft without a check is trusted no further than the drafts beside it, which err in like ways."""
    return [
        judged.uncertainty if judged.is_checked else max(other.uncertainty for other in drafts[max(k - 1, 0) : k + 2])
        for k, judged in enumerate(drafts)
    ]


def _best(drafts: list[Judged]) -> int:
    bounds = [judged.energy + margin for judged, margin in zip(drafts, uncertainties(drafts), strict=True)]
    return bounds.index(min(bounds))


def verdict(search: Search, deadline: float, seconds: float) -> Grown:
    """The largest draft is checked until `deadline`, and the others get about `seconds` before that."""
    drafts, problem = front(search.history), search.problem

    def checked(judged: Judged, allowed: float) -> Judged:
        return search.checked(judged, time.monotonic() + max(allowed, 1.5 * search.check_seconds(judged)))

    allowed = seconds / len(drafts)
    drafts[:-1] = [checked(d, allowed) if search.check_seconds(d) < 2 * allowed else d for d in drafts[:-1]]
    drafts[-1] = search.checked(drafts[-1], deadline)
    # Where a smaller draft wins, it may owe that to its lack of a check.
    best = _best(drafts)
    if best < len(drafts) - 1 and not drafts[best].is_checked:
        drafts[best] = checked(drafts[best], deadline - time.monotonic())
    drafts = front(drafts)
    stages = [
        Grown(judged.energy + problem.constant, margin, judged.draft, (problem.start, problem.start_first))
        for judged, margin in zip(drafts, uncertainties(drafts), strict=True)
    ]
    best = _best(drafts)
    stages[best] = replace(stages[best], **search.extras(drafts[best]))
    return replace(stages[best], stages=stages[: best + 1])
