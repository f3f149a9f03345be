"""Optional dependencies."""

from __future__ import annotations

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import a module of an extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if not module.startswith(error.name or ""):
            raise
        raise ImportError(
            f"this needs {module}, which comes with the extra torchprop[{extra}]: "
            f'in the torchprop checkout, run pip install ".[{extra}]"'
        ) from None
