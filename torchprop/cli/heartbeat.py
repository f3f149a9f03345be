"""A sign of life during long silences, such as while Numba compiles."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

SILENT_SECONDS = 8.0


class Heartbeat:
    def __init__(self) -> None:
        self.stage, self._began = "working", time.monotonic()
        self.last_word = self._began  # when the run has last said something

    @contextmanager
    def beating(self) -> Iterator[None]:
        has_ended = threading.Event()

        def beat() -> None:
            while not has_ended.wait(SILENT_SECONDS / 8):
                if (now := time.monotonic()) > self.last_word + SILENT_SECONDS:
                    self.last_word = now
                    print(f"({self.stage}, {now - self._began:.0f} s)", file=sys.stderr, flush=True)

        with suppress(RuntimeError):  # where no thread can be started
            threading.Thread(target=beat, name="torchprop-heartbeat", daemon=True).start()
        try:
            yield
        finally:
            has_ended.set()
