"""What differs between growing for spins and for fermions: which searches start, and how one is taken up again."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from torchprop.training.growth.search import Progress, Search


class Plan(Protocol):
    settings: list[Any]  # JSON data that tells this problem from others

    def load_kernels(self) -> None:
        """Compile on a tiny problem, so that compiling does not eat the time or mislead its forecasts."""

    def entrants(self) -> list[tuple[Search, np.ndarray]]:
        """Each with the parameters of its start."""

    def revive(self, saved: dict[str, Any], progress: Progress) -> Search:
        """From a checkpoint, without its drafts."""
