"""Checkpoints lie in a folder that is named by the settings, so that other settings start afresh."""

from __future__ import annotations

import copy
import hashlib
import itertools
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchprop.cli.settings import Settings

# Keys that change no result, so a run may resume under other values of them.
_INCIDENTAL = ("progress", "plots", "cache", "checkpoint_seconds", "reference", "max_memory", "backend", "cuda_graph")
# Keys that later releases added. While they are unset, checkpoints keep the names that they had.
_ADDED = {
    "": ("method", "threshold"),
    "hamiltonian": ("ecp", "frame", "key"),
    "task": ("max_two_qubit_depth", "total_spin", "layers", "fresh_words", "held_out", "label", "ignore"),
}
# Limits that a run may be resumed under other values of, so that it can be taken further.
_LIMITS = "max_seconds", "max_rounds", "max_work", "target_energy", "target_error"
# These keys of `hardware` act once the circuit is placed.
SHOT_KEYS = "tune", "precision", "mitigate", "max_shots", "sampler"


def _without_shot_keys(checked: Settings) -> dict[str, Any]:
    settings = {key: copy.deepcopy(value) for key, value in checked.values.items() if key not in _INCIDENTAL}
    for key in SHOT_KEYS:
        (settings.get("hardware") or {}).pop(key, None)
    return settings


def digest_of(value: Any, *, sort_keys: bool = False) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=sort_keys).encode()).hexdigest()[:16]


def device_folder(run_folder: Path, checked: Settings) -> Path:
    """For the jobs on one device, however their circuits were found."""
    device = _without_shot_keys(checked)["hardware"]
    del device["retrain"], device["max_seconds"]
    return checkpoint_folder(run_folder, checked) / f"device-{digest_of(device, sort_keys=True)}"


def digest_of_placing(checked: Settings) -> str:
    """Of the settings that a placed circuit depends on, beyond those that name its `checkpoint_folder`."""
    settings = _without_shot_keys(checked)
    limits = {key: value for key, value in settings["task"].items() if key in _LIMITS}
    return digest_of([settings["hardware"], limits], sort_keys=True)


def checkpoint_folder(run_folder: Path, checked: Settings) -> Path:
    settings = _without_shot_keys(checked)
    for group, option in checked.options.items():
        if option.is_built_in:  # Its name says as much, and earlier releases had only that.
            del settings[group]["_target_"]
    for group, keys in _ADDED.items():
        part = settings[group] if group else settings
        for key in [key for key in keys if key in part and part[key] is None]:
            del part[key]
    if not checked.task.declaration.trains_for_hardware:
        settings.pop("hardware", None)
    model = settings["hamiltonian"]
    if model.get("name") == "fcidump" and model.get("electrons") is None:
        model.pop("electrons", None)
    if model.get("name") == "molecule" and model.get("charge") is None:
        model["charge"] = 0  # That was its default.
    if checked.task.is_built_in_option("classification") and settings["task"].get("path") is None:
        settings["task"].pop("path", None)  # It was added to this task alone.
    if checked.task.is_built_in:
        for key in _LIMITS:
            settings["task"].pop(key, None)
    tasks = [settings["task"]]
    if settings["task"].get("free_orbitals") is False:  # An earlier release did not have this key.
        tasks.append({key: value for key, value in settings["task"].items() if key != "free_orbitals"})
    # The device is written as "auto". Folders that are named after another one stay valid.
    devices = "auto", settings["device"], "cpu", "cuda"
    variants = [settings | {"task": task, "device": device} for task, device in itertools.product(tasks, devices)]
    names = [digest_of(variant) for variant in variants]
    folders = [run_folder / "checkpoints" / name for name in names]
    return next((folder for folder in folders if folder.exists()), folders[0])
