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


def verdict(search: Search, deadline: float, seconds: float) -> Grown:
    """The best draft is checked until `deadline`, and the others get about `seconds` before that."""
    drafts, problem = front(search.history), search.problem
    for index, judged in enumerate(drafts[:-1]):
        allowed = seconds / len(drafts)
        if search.check_seconds(judged) < 2 * allowed:
            drafts[index] = search.checked(judged, time.monotonic() + max(allowed, 1.5 * search.check_seconds(judged)))
    drafts[-1] = search.checked(drafts[-1], deadline)
    stages: list[Grown] = []
    for judged in front(drafts):
        energy = judged.energy + problem.constant
        stages.append(Grown(energy, judged.uncertainty, judged.draft, (problem.start, problem.start_first)))
    best = min(range(len(stages)), key=lambda k: stages[k].energy + stages[k].uncertainty)
    stages[best] = replace(stages[best], **search.extras(front(drafts)[best]))
    return replace(stages[best], stages=stages[: best + 1])
