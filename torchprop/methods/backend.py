"""What "auto" means for the frontier and the evaluator, within a block of code."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

BACKENDS = {"auto": ("auto", "auto"), "numba": ("fused", "auto"), "torch": ("tensor", "tensor")}
_current = ContextVar("backend", default="auto")


@contextmanager
def using(backend: str) -> Iterator[None]:
    """It also reaches the Modules that other functions make for themselves, such as that of a product start."""
    token = _current.set(backend)
    try:
        yield
    finally:
        _current.reset(token)


def resolved(frontier: str, evaluator: str) -> tuple[str, str]:
    defaults = BACKENDS[_current.get()]
    return defaults[0] if frontier == "auto" else frontier, defaults[1] if evaluator == "auto" else evaluator
