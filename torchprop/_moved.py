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
    "torchprop.training.compression.compress": "torchprop.compression.compress",
    "torchprop.training.growth.grow": "torchprop.growth.grow",
    "torchprop.training.growth.result": "torchprop.growth.result",
    "torchprop.training.growth.draft": "torchprop.growth.gates",
    "torchprop.training.growth.fermions.problem": "torchprop.growth.gates",
}
_OLD_NAMES = {"torchprop.growth.gates": {"Draft": "Gates", "ExcitationDraft": "Excitations"}}


def register() -> None:
    for old, new in _HOMES.items():
        module = importlib.import_module(new)
        vars(module).update({name: getattr(module, now) for name, now in _OLD_NAMES.get(new, {}).items()})
        while old not in sys.modules:  # the packages above it may be gone too
            sys.modules[old], (old, _, name) = module, old.rpartition(".")
            package = sys.modules.get(old) or ModuleType(old)
            if old != "torchprop":
                setattr(package, name, module)
            module = package
