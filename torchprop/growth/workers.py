"""Run the turns of a round side by side: on threads, and under torchrun on ranks."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist

from torchprop._kernels.threads import in_shares
from torchprop.growth import options as o
from torchprop.growth.search import Search


class Workers:
    """With several ranks, each keeps every search, takes the steps of those that it owns, and tells the others."""

    def __init__(self, is_shared: bool) -> None:
        self.rank, self.ranks = (dist.get_rank(), dist.get_world_size()) if is_shared else (0, 1)

    def owns(self, search: Search) -> bool:
        return search.number % self.ranks == self.rank

    def gathered(self, value: Any) -> list[Any]:
        """That of each rank."""
        values = [value] * self.ranks
        if self.ranks > 1:
            dist.all_gather_object(values, value)
        return values

    def run(self, turn: Callable[[Search], None], searches: list[Search]) -> None:
        own = list(filter(self.owns, searches))
        is_long = sum(search.progress.step_work for search in own) > o.WORK_WORTH_A_THREAD * len(own)
        usual = sys.getswitchinterval()
        try:
            sys.setswitchinterval(min(usual, o.SWITCH_SECONDS))
            in_shares(lambda index: turn(own[index]), len(own), torch.get_num_threads() if is_long else 1)
        finally:
            sys.setswitchinterval(usual)
        news = {s.number: (s.stages, s.current, s.curve, vars(s.progress)) for s in own}
        reports = self.gathered(news)
        for search in (search for search in searches if not self.owns(search)):
            told = reports[search.number % self.ranks][search.number]
            search.stages, search.current, search.curve, progress = told
            vars(search.progress).update(progress)
