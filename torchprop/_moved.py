"""The old homes of what pickles name, so that a Module pickled by an earlier release still loads.

Scripts that ask `propagation.memory` for the memory limit keep working in the same way.
"""

from __future__ import annotations

import importlib
import sys
from types import ModuleType

_HOMES = {
    "torchprop.propagation.memory": "torchprop._memory",
    "torchprop.propagation.truncation": "torchprop.methods.graph.truncation",
    "torchprop.surrogate.arguments": "torchprop.methods.arguments",
    "torchprop.surrogate.module": "torchprop.methods.graph.module",
}


def register() -> None:
    for old, new in _HOMES.items():
        package, _, name = old.rpartition(".")
        sys.modules[old] = importlib.import_module(new)
        setattr(sys.modules.setdefault(package, ModuleType(package)), name, sys.modules[old])
