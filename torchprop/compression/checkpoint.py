"""The checkpoint of one compression, as JSON.

Its `state` is `theta`, or for patches the number of `starts`, the best `tied` solutions as `[log loss, formula,
angles]`, and the `released` angles with their `shape` and `layout`.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

from torchprop._runtime.checkpoints import Envelope, from_another_run, reading
from torchprop._runtime.files import PathLike
from torchprop._runtime.progress import Throttle

_ENVELOPE = Envelope("torchprop.compression", 1)
# At most so many seconds of training are lost in a crash.
_SAVING_SECONDS = 5.0


class Checkpoint:
    """Without a path it is kept in memory alone. `run` is the hash of the problem.

    Attributes:
        state: Training keeps its progress here. On tapes that is "theta". On patches it is "starts", "tied" and
            "released"; see `patches.training`.
    """

    def __init__(self, path: PathLike | None, run: str) -> None:
        self._path = None if path is None else Path(path)
        self._run = run
        self._saving = Throttle(_SAVING_SECONDS, is_first_due=False)
        self.state: dict[str, Any] = {}
        if self._path is None:
            return
        content = _ENVELOPE.read_json(self._path)
        if content is None:
            self.save()  # A path that cannot be written is refused before any work.
            return
        with reading(self._path):
            if content["run"] != run:
                raise from_another_run(self._path, "problem")
            self.state = dict(content["state"])

    def save(self) -> None:
        if self._path is not None:
            _ENVELOPE.write_json(self._path, self._run, {"state": self.state})
        self._saving.restart()

    def save_if_due(self) -> None:
        if self._saving.is_due():
            self.save()
