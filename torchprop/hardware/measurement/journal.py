"""The file that keeps which jobs were submitted, and their shots. docs/api.md states it.

It is an SQLite database, so that each job is added atomically without writing the others again, and so that the shots
are read one circuit at a time.
"""

from __future__ import annotations

import io
import itertools
import math
import sqlite3
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import numpy as np

from torchprop._runtime.checkpoints import Envelope, reading
from torchprop._runtime.files import atomic_path, cache_folder

_ENVELOPE = Envelope("torchprop.measurement", 3)
_TABLES = """
CREATE TABLE run (format TEXT, version INTEGER, key TEXT, token TEXT, plan BLOB);
CREATE TABLE decisions (number INTEGER PRIMARY KEY, arrays BLOB);
CREATE TABLE submitted (job INTEGER PRIMARY KEY, job_id TEXT);
CREATE TABLE outcomes (job INTEGER, circuit INTEGER, shots INTEGER, bits BLOB, PRIMARY KEY (job, circuit));
"""


class Journal:
    """Jobs are known by their numbers. The caller must hold the `lock` of the path.

    Attributes:
        key: It stands for all that the shots depend on.
        token: It is this journal's alone, wherever its file is moved.
        plan: What the caller needs to go on, in a form of its own.
    """

    def __init__(self, connection: sqlite3.Connection, path: Path | None) -> None:
        self._connection = connection
        self.path = path
        self.key, self.token, self.plan = connection.execute("SELECT key, token, plan FROM run").fetchone()

    @classmethod
    def opened(cls, path: Path) -> Journal:
        connection = _connect(path)
        try:
            with reading(path, sqlite3.DatabaseError):
                stated, version = connection.execute("SELECT format, version FROM run").fetchone()
                _ENVELOPE.version_of(path, {"format": stated, "version": version})
                return cls(connection, path)
        except ValueError:
            connection.close()
            raise

    @classmethod
    def created(
        cls, path: Path | None, key: str, plan: bytes, finished: Sequence[Sequence[np.ndarray]] = ()
    ) -> Journal:
        """It replaces the file in one step, with the first jobs already `finished`. Without a path it is in memory."""

        def filled(connection: sqlite3.Connection) -> Journal:
            connection.executescript(f"BEGIN; {_TABLES}")
            with connection:
                row = _ENVELOPE.header(key) | {"token": uuid.uuid4().hex, "plan": plan}
                connection.execute("INSERT INTO run VALUES (:format, :version, :run, :token, :plan)", row)
            journal = cls(connection, path)
            for job, outcomes in enumerate(finished):
                journal.add_outcomes(job, outcomes)
            return journal

        if path is None:
            return filled(sqlite3.connect(":memory:"))
        with atomic_path(path) as scratch:
            scratch.touch()
            connection = _connect(scratch)
            connection.execute("PRAGMA synchronous = OFF")  # The whole file is flushed before it is moved.
            filled(connection).close()
        return cls.opened(path)

    def close(self) -> None:
        self._connection.close()

    def finished(self) -> set[int]:
        return {job for (job,) in self._connection.execute("SELECT DISTINCT job FROM outcomes")}

    def submitted(self) -> dict[int, str | None]:
        """The jobs that have not finished, each with the name that the service has for it, if any."""
        return dict(self._connection.execute("SELECT job, job_id FROM submitted ORDER BY job"))

    def has_jobs(self) -> bool:
        return bool(self.finished() or self.submitted())

    def paid_shots(self, before: float = math.inf) -> int:
        """Those that the finished jobs with lower numbers have really returned."""
        query = "SELECT TOTAL(shots) FROM outcomes WHERE job < ?"
        return int(self._connection.execute(query, (before,)).fetchone()[0])

    def shots(self, job: int, circuit: int) -> int:
        query = "SELECT shots FROM outcomes WHERE job = ? AND circuit = ?"
        return self._connection.execute(query, (job, circuit)).fetchone()[0]

    def outcomes(self, job: int, circuit: int) -> np.ndarray:
        """As uint8 of shape [shots, bytes], packed as in Qiskit's `BitArray`."""
        query = "SELECT shots, bits FROM outcomes WHERE job = ? AND circuit = ?"
        shots, bits = self._connection.execute(query, (job, circuit)).fetchone()
        return np.frombuffer(bits, np.uint8).reshape(shots, -1)

    def decision(self, number: int) -> bytes | None:
        row = self._connection.execute("SELECT arrays FROM decisions WHERE number = ?", (number,)).fetchone()
        return None if row is None else row[0]

    def add_decision(self, number: int, arrays: bytes) -> None:
        with self._connection:
            self._connection.execute("INSERT INTO decisions VALUES (?, ?)", (number, arrays))

    def add_submission(self, job: int, job_id: str | None) -> None:
        with self._connection:
            self._connection.execute("INSERT OR REPLACE INTO submitted VALUES (?, ?)", (job, job_id))

    def add_outcomes(self, job: int, outcomes: Sequence[np.ndarray]) -> None:
        rows = ((job, circuit, len(bits), bits.tobytes()) for circuit, bits in enumerate(outcomes))
        with self._connection:
            self._connection.executemany("INSERT INTO outcomes VALUES (?, ?, ?, ?)", rows)
            self._connection.execute("DELETE FROM submitted WHERE job = ?", (job,))

    def forget(self, job: int) -> None:
        """The job will be run again."""
        with self._connection:
            self._connection.execute("DELETE FROM submitted WHERE job = ?", (job,))
            self._connection.execute("DELETE FROM outcomes WHERE job = ?", (job,))


class Round(NamedTuple):
    """The jobs of one plan, which numbers them from 0. In the journal they follow those of the earlier rounds."""

    journal: Journal
    numbers: range

    def finished(self) -> set[int]:
        return {self.numbers.index(number) for number in self.journal.finished() if number in self.numbers}

    def shots(self, job: int, circuit: int) -> int:
        return self.journal.shots(self.numbers[job], circuit)

    def outcomes(self, job: int, circuit: int) -> np.ndarray:
        return self.journal.outcomes(self.numbers[job], circuit)

    def forget(self, job: int) -> None:
        self.journal.forget(self.numbers[job])


def packed(arrays: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    return buffer.getvalue()


def unpacked(data: bytes) -> dict[str, Any]:
    """A single number comes back as Python's own."""
    with np.load(io.BytesIO(data)) as saved:
        return {name: array if array.ndim else array.item() for name, array in saved.items()}


def _connect(path: Path) -> sqlite3.Connection:
    """SQLite's own locks are not needed beside ours, and the disks of many clusters have none."""
    return sqlite3.connect(f"{path.resolve().as_uri()}?mode=rw&nolock=1", uri=True)


@contextmanager
def lock(path: Path) -> Iterator[None]:
    """Two calls that shared a journal would each submit its jobs. The second gets a BlockingIOError."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
    if path.is_dir():
        raise IsADirectoryError(f"the checkpoint must be a file, and {path} is a folder")
    lock_file = path.with_name(f".{path.name}.lock")
    held = filelock.FileLock(lock_file)
    try:
        held.acquire(timeout=0)
    except filelock.Timeout:
        raise BlockingIOError(f"{path} is in use by another measurement") from None
    except NotImplementedError:
        pass  # The disk has no locks.
    try:
        yield
    finally:
        with suppress(OSError):
            lock_file.unlink()
        held.release()


def left_in_the_cache(key: str) -> list[Path]:
    """The journals of calls without a checkpoint that have failed, or are still running."""
    return sorted((cache_folder() / "measurements").glob(f"{key}-*.sqlite"))


def locked_in_the_cache(key: str, stack: ExitStack) -> Path:
    """A path for a call without a checkpoint: one that an earlier call has left, or else a new one."""
    folder = cache_folder() / "measurements"
    folder.mkdir(parents=True, exist_ok=True)
    paths = itertools.chain(left_in_the_cache(key), (folder / f"{key}-{slot}.sqlite" for slot in itertools.count()))
    while True:
        path = next(paths)
        with suppress(BlockingIOError):
            stack.enter_context(lock(path))
            return path
