"""Which journal a call goes on with: the checkpoint, what a failed call has left, or a new one."""

from __future__ import annotations

import hashlib
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from torchprop._runtime.checkpoints import CheckpointError
from torchprop._runtime.files import PathLike, atomic_path
from torchprop.hardware.measurement.journal import Journal, left_in_the_cache, lock, locked_in_the_cache, packed
from torchprop.hardware.measurement.samplers import Service
from torchprop.hardware.placement.placed import Placed

# Angles and coefficients count to so many digits, since the last ones differ when a program computes them again.
_DIGITS = 9

# `_migrations` adds to these. Each takes the path, the key and the measurement, and makes a journal there from the
# shots that an earlier release has kept. It returns None if it finds none.
MIGRATIONS: list[Callable[[Path | None, str, Placed, float, Service], Journal | None]] = []


def _key_of(placed: Placed, request: float | str, service: Service) -> str:
    """A hash of the circuit, the observable without its constant, the request and the sampler.

    The request of a plain measurement is its precision. Any other is a text that names the job and its arguments.
    """
    letters, coefficients, _ = placed._words
    largest = np.abs(coefficients).max()
    relative = np.round(coefficients / largest, _DIGITS)
    words = sorted((row.tobytes(), value) for row, value in zip(letters, relative.tolist(), strict=True) if value)
    operations = [
        (op.name, op.qubits, (np.array(op.angles, float).round(_DIGITS) + 0).tolist())
        for op in placed._native.operations
    ]
    asked = request if isinstance(request, str) else f"{request:.{_DIGITS}g}"
    numbers = f"{largest:.{_DIGITS}g} {asked}"
    return hashlib.sha256(
        repr((operations, placed._native.layout, words, numbers, service.identity)).encode()
    ).hexdigest()


@contextmanager
def journal_for(
    placed: Placed,
    request: float | str,
    service: Service,
    checkpoint: PathLike | None,
    new_plan: Callable[[], Mapping[str, Any]],
) -> Iterator[Journal]:
    """Without a checkpoint the journal is in the cache folder, and stays there only if the block fails."""
    key = _key_of(placed, request, service)
    with ExitStack() as stack:
        if checkpoint is None:
            path = _path_in_the_cache(key, service, stack)
        else:
            path = Path(checkpoint)
            stack.enter_context(lock(path))
            _take_over_from_the_cache(key, path)
        journal = _existing(path, key, placed, request, service)
        if journal is None:
            journal = Journal.created(path, key, packed(new_plan()))
        is_spent = True
        try:
            yield journal
        except BaseException as error:
            is_spent = not journal.has_jobs()
            if path is not None and not is_spent:
                error.add_note(f"the jobs are kept in {path}; remove that file to give them up")
            raise
        finally:
            journal.close()
            if checkpoint is None and path is not None and is_spent:
                path.unlink(missing_ok=True)


def _path_in_the_cache(key: str, service: Service, stack: ExitStack) -> Path | None:
    """A simulator's shots cost nothing, so it may do without."""
    try:
        return locked_in_the_cache(key, stack)
    except (OSError, RuntimeError) as error:  # The second means that there is no home folder.
        if service.is_simulator:
            return None
        raise OSError(f"the shots cannot be kept in the cache folder ({error}); pass a checkpoint") from None


def _take_over_from_the_cache(key: str, path: Path) -> None:
    """A call that failed without a checkpoint may be repeated with one."""
    if path.exists():
        return
    with suppress(BlockingIOError, RuntimeError):
        for left in left_in_the_cache(key)[:1]:
            with lock(left):
                Journal.opened(left).close()  # That undoes a write which a crash has cut short.
                with atomic_path(path) as scratch:
                    shutil.copyfile(left, scratch)
                left.unlink()


def _existing(path: Path | None, key: str, placed: Placed, request: float | str, service: Service) -> Journal | None:
    if not isinstance(request, str):
        for migration in MIGRATIONS:
            migrated = migration(path, key, placed, request, service)
            if migrated is not None:
                return migrated
    if path is None or not has_content(path):
        return None
    journal = Journal.opened(path)
    if journal.key != key:
        journal.close()
        raise of_another_measurement(path)
    return journal


def has_content(path: Path) -> bool:
    return path.exists() and path.stat().st_size > 0


def of_another_measurement(path: Path) -> CheckpointError:
    """It does not advise removing the file, since its shots may have been paid for."""
    return CheckpointError(
        f"{path} holds the shots of another circuit, precision or backend, or of another observable; "
        "choose another file"
    )
