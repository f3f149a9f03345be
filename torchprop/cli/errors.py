"""Errors as the command shows them."""

from __future__ import annotations

import os

import hydra

WANTS_TRACEBACK = os.environ.get("HYDRA_FULL_ERROR") == "1"


def one_line(error: BaseException) -> str:
    lines = [line.strip() for line in str(error).partition("Config search path")[0].splitlines()]
    lines += [f"({note})" for note in getattr(error, "__notes__", [])]
    text = " ".join(line for line in lines if line and not line.startswith(("object_type=", "reference_type=")))
    is_expected = isinstance(
        error, ValueError | TypeError | OSError | ImportError | MemoryError | hydra.errors.HydraException
    )
    return text if is_expected and text else f"{type(error).__name__}: {text}"
