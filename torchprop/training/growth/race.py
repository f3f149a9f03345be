"""Share out the time: among the searches that race, and among the rounds of the winner."""

from __future__ import annotations

import math
import time
import warnings

import numpy as np

from torchprop._memory import MemoryLimitError
from torchprop.training.growth.search import Search

_FIRST_HEAT, _SECOND_HEAT = 0.02, 0.06  # the shares of the time that each entrant, and then each of two, gets
# The doublings of its time for which an entrant is expected to keep its pace. Paces fall as a search goes on,
# so the first heat gives the benefit of the doubt, and the verdict does not.
_HOPE, _VERDICT = 2, 1


def next_round(search: Search, end: float, horizon: float | None = None) -> bool:
    """Run a round if it and its check fit before `end`. In a race there is no check, and it plans up to a `horizon`."""
    check = search.check_seconds(search.best) if horizon is None else 0.0
    if end - time.monotonic() <= (1.1 * (search.progress.seconds + check) if search.growth_cost > 1 else 0):
        return False
    search.deadline = end - check if horizon is None else 2 * end - time.monotonic()
    try:
        search.round((horizon or search.deadline) - time.monotonic())
        return True
    except TimeoutError:
        return False
    except MemoryLimitError:
        warnings.warn("growth stopped at max_memory", stacklevel=3)
        return False


class _Entrant:
    def __init__(self, search: Search, theta: np.ndarray) -> None:
        search.begin(theta)
        self.search, self.times, self.energies = search, [1e-3], [search.best.energy]

    def run(self, seconds: float, horizon: float) -> None:
        began, before = time.monotonic(), self.times[-1]
        while not self.search.is_over and next_round(self.search, began + seconds, horizon):
            self.times.append(before + time.monotonic() - began)
            self.energies.append(self.search.best.energy)

    def pace(self) -> float:
        """What the last doubling of its time has gained."""
        earlier = np.interp(math.log(self.times[-1] / 2), np.log(self.times), self.energies)
        return 0.0 if self.search.is_over else max(float(earlier) - self.energies[-1], self.search.next_jump())

    def promise(self, doublings: int = _HOPE) -> float:
        return self.energies[-1] - doublings * self.pace()


def race(starts: list[tuple[Search, np.ndarray]], seconds: float) -> Search:
    """A start that keeps a symmetry often lies higher and falls faster, so pace counts beside the energy."""
    entrants, horizon = [_Entrant(*start) for start in starts], time.monotonic() + seconds
    for entrant in entrants if len(entrants) > 1 else ():
        entrant.run(_FIRST_HEAT * seconds, horizon)
    finalists = sorted(entrants, key=lambda entrant: (not entrant.search.gains_in_jumps, entrant.promise()))[:2]
    first, last = finalists[0], finalists[-1]
    is_open = first.search.gains_in_jumps or last.promise() - last.pace() < first.promise() + first.pace()
    for entrant in finalists if first is not last and is_open else ():
        entrant.run(_SECOND_HEAT * seconds, horizon)
    winner = min(finalists, key=lambda entrant: entrant.promise(_VERDICT))
    if not winner.search.is_over:
        return winner.search
    # Of those that have ended level with it, the one with the fewest gates wins.
    level = [e.search for e in entrants if e.energies[-1] <= winner.energies[-1] + 1e-5 * abs(winner.energies[-1])]
    return min(level, key=lambda search: search.problem.start_gates + search.best.draft.two_qubit_gates)
