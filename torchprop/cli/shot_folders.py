"""Shots belong to a circuit and its words. Each such pair has a folder, with `placed.npz` and the journals.

Placing depends on the clock and on the day's calibration, so a resumed run might find another circuit, and would pay
for everything again. So each run leaves a mark in its folder, by which it finds that again. No folder is ever reused.
"""

from __future__ import annotations

import itertools
import json
import zipfile
from collections.abc import Collection
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchprop._runtime.budget import Budget
from torchprop._runtime.checkpoints import Envelope, reading
from torchprop._runtime.files import atomic_path
from torchprop._runtime.memory import memory_limit
from torchprop.cli.checkpoints import device_folder, digest_of, digest_of_placing
from torchprop.cli.run import Run
from torchprop.cli.settings import flattened
from torchprop.hardware import Hardware, Placed
from torchprop.hardware.device.native import Native
from torchprop.hardware.measurement.journal import Journal
from torchprop.hardware.measurement.resuming import has_content
from torchprop.hardware.placement.laying_out import clean_forecast, noisy_forecast
from torchprop.hardware.placement.placed import Kept
from torchprop.hardware.placement.records import placed_from, record_of
from torchprop.hardware.words import Electrons, Words

_ENVELOPE = Envelope("torchprop.placed", 1)
_FILE = "placed.npz"
# Angles, and coefficients relative to the largest, may differ by so much when a program computes them again.
_ROUNDING = 1e-9


def folder_and_circuit(run: Run, placed: Placed, journals: Collection[str]) -> tuple[Path, Placed]:
    """Where the journals of these names lie, and the circuit that they run, with its forecast as of today."""
    root = device_folder(run.folder, run.settings)
    root.mkdir(parents=True, exist_ok=True)
    mark = f"run-{digest_of([digest_of_placing(run.settings), _checksums_of_the_problem(run)])}"

    stored = {path.parent: _read(path, placed._native.hardware) for path in sorted(root.glob(f"*/{_FILE}"))}
    alike = [folder for folder, each in stored.items() if _has_the_same_words(each, placed)]
    same = [folder for folder in alike if _is_the_same_circuit(stored[folder]._native, placed._native)]
    own = [folder for folder in alike if (folder / mark).exists()]
    paid = [folder for folder in stored if any(_has_jobs(folder / name) for name in journals)]
    usable = [folder for folder in own + same if folder in paid] + same
    if usable:
        folder = usable[0]
        # The journals know the stored words by their order and their last digits.
        words = stored[folder]._words._replace(constant=placed._words.constant)
        if folder in same:
            placed = replace(placed, _native=stored[folder]._native, _words=words)
        else:
            placed = _taken_up(run, folder, replace(stored[folder], _words=words))
    else:
        if paid:
            run.say(f"the shots in {root} are of another circuit or observable; they are kept, and not used")
        folder = _unused_folder(root)
        folder.mkdir()
        _write(folder / _FILE, placed)
    (folder / mark).touch()
    return folder, placed


def _has_jobs(journal: Path) -> bool:
    """A sampler that has refused the first job leaves a journal without any."""
    if not has_content(journal):
        return False
    with closing(Journal.opened(journal)) as opened:
        return opened.has_jobs()


def _unused_folder(root: Path) -> Path:
    folders = (root / str(number) for number in itertools.count(1))
    return next(folder for folder in folders if not folder.exists())


def _checksums_of_the_problem(run: Run) -> list[str]:
    """An edited file may change the circuit alone, as the Hamiltonian of a compressed one does."""
    values = (value for _, value in flattened(run.settings.values["hardware"]))
    return run._files.checksums(but=[run.located(value) for value in values if isinstance(value, str)])


def _has_the_same_words(first: Placed, second: Placed) -> bool:
    """In any order, and whatever the constant, which takes no shots."""
    if _kept_of(first) != _kept_of(second):
        return False
    ours = _terms(first._words)
    theirs = _terms(second._words)
    tolerance = _ROUNDING * max(map(abs, ours.values()), default=0.0)
    return all(abs(ours.get(word, 0.0) - theirs.get(word, 0.0)) <= tolerance for word in ours.keys() | theirs.keys())


def _terms(words: Words) -> dict[bytes, float]:
    """Without the identities at the end, since routing may have borrowed qubits."""
    rows = (row.tobytes().rstrip(b"\0") for row in words.letters)
    return dict(zip(rows, words.coefficients.tolist(), strict=True))


def _is_the_same_circuit(first: Native, second: Native) -> bool:
    gates = [[(op.name, tuple(op.qubits)) for op in each.operations] for each in (first, second)]
    if list(first.layout) != list(second.layout) or gates[0] != gates[1]:
        return False
    angles = [np.array([angle for op in each.operations for angle in op.angles], float) for each in (first, second)]
    return bool(np.allclose(angles[0], angles[1], rtol=0, atol=_ROUNDING))


def _taken_up(run: Run, folder: Path, earlier: Placed) -> Placed:
    """An earlier circuit in place of this run's, with a forecast for the calibration as it is now."""
    native = earlier._native
    hardware = native.hardware
    sites = ((gate.name, tuple(native.layout[qubit] for qubit in gate.qubits)) for gate in native.gates)
    works = all(own in hardware._gates.get(name, ()) for name, own in sites)
    if not works or not hardware._qubits.keys() >= set(native.layout):
        raise ValueError(
            f"earlier shots were paid for a circuit on parts of {hardware.name} that no longer work; "
            f"remove {folder} to give them up"
        )
    run.say(f"going on with the circuit that earlier shots were paid for; remove {folder} to start afresh")
    budget = Budget(work=run.config.hardware.max_seconds)
    memory = memory_limit(run.config.max_memory)
    with run.timed("forecast"):
        noisy = noisy_forecast(native, earlier._words, budget, memory)
        clean = clean_forecast(native, earlier._words, budget, memory)
    return replace(
        earlier,
        noisy_energy=noisy.value,
        noisy_uncertainty=noisy.uncertainty,
        energy=clean.value,
        uncertainty=clean.uncertainty,
    )


def _kept_of(placed: Placed) -> dict[str, Any]:
    electrons, has_a_symmetry = placed._kept or Kept()
    return {
        "electrons": electrons and [np.asarray(each).tolist() for each in electrons],
        "has_a_symmetry": bool(has_a_symmetry),
    }


def _write(path: Path, placed: Placed) -> None:
    header = {
        **_ENVELOPE.header(path.parent.name),
        **record_of(placed),
        "constant": placed._words.constant,
        **_kept_of(placed),
    }
    letters, coefficients, _ = placed._words
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, header=json.dumps(header), letters=letters, coefficients=coefficients)


def _read(path: Path, hardware: Hardware) -> Placed:
    with reading(path, zipfile.BadZipFile), np.load(path) as saved:
        header = json.loads(saved["header"].item())
        _ENVELOPE.version_of(path, header)
        words = Words(saved["letters"], saved["coefficients"], header["constant"])
    kept = Kept(header["electrons"] and Electrons(*header["electrons"]), header["has_a_symmetry"])
    return placed_from(header, hardware, words, kept)
