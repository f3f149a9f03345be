"""Options that name a function by `_target_`. Built-in ones and the user's own are treated alike."""

from __future__ import annotations

import functools
import importlib
import inspect
import os
import re
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from hydra.utils import instantiate

from torchprop.cli.declaration import Declaration, as_count
from torchprop.cli.defaults import config_folder, option_defaults

# Hydra reads these itself, and the function never sees them.
_HYDRAS_KEYS = "_target_", "_args_", "_convert_", "_recursive_", "_partial_"
# A number that is written with an exponent, such as 1e5, is at least this.
_SMALLEST_POWER = 10
# These may lie in the working folder, and still hold no code of the user's.
_LIBRARIES = sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"), Path(__file__).parents[1]
_LIBRARY_PREFIXES = tuple(os.path.join(folder, "") for folder in _LIBRARIES)


def user_folders(hydra: Any) -> list[Path]:
    """Where the user's modules may be: the working folder, and their config folders. `hydra` is Hydra's node."""
    sources = [Path(source.path) for source in hydra.runtime.config_sources if source.schema == "file"]
    return [Path(hydra.runtime.cwd), *(source for source in sources if source != config_folder())]


def is_users_file(file: str, folders: Sequence[Path]) -> bool:
    if file.startswith(_LIBRARY_PREFIXES):
        return False
    return any(file.startswith(os.path.join(folder, "")) for folder in folders)


def note_users_line(error: BaseException, folders: Sequence[Path]) -> None:
    """An error is shown without its traceback, so it must tell the last line of the user's that it came through."""
    places = [(frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__)]
    for file, line in reversed(places):
        if is_users_file(file, folders):
            error.add_note(f"{os.path.basename(file)}, line {line}")
            return


def make_importable(folders: Iterable[Path]) -> None:
    """Each job does this, since a launcher's workers need not share the path of the command.

    The folders come last, so that a file of the user's cannot hide a library.
    """
    for folder in map(str, folders):
        if folder not in sys.path:
            sys.path.append(folder)
            importlib.invalidate_caches()


def _located(group: str, target: Any) -> Callable[..., Any]:
    # The command imports the package lazily, but a user's module expects all of `tp`.
    importlib.import_module("torchprop._public")
    try:
        function: Callable[..., Any] = instantiate({"_target_": target, "_partial_": True}).func
    except Exception as error:
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        raise ImportError(
            f"{group}._target_={target} cannot be loaded ({type(cause).__name__}: {cause}). "
            "Modules are looked for among the installed ones, in the working folder and in the config folder"
        ) from error
    return function


# Hydra takes about a millisecond for each, and a job has four. A user's module may be loaded anew in between.
_located_built_in = functools.cache(_located)


def _is_a_count(parameter: inspect.Parameter | None, value: Any, is_built_in: bool) -> bool:
    """By the annotation, or else by the default. Where neither tells, by whether it could have had an exponent."""
    if parameter is not None and parameter.annotation is not parameter.empty:
        names = re.findall(r"\w+", str(parameter.annotation))
        return "int" in names and "float" not in names
    if parameter is not None and isinstance(parameter.default, int | float):
        return isinstance(parameter.default, int)
    return not is_built_in and isinstance(value, float) and value >= _SMALLEST_POWER


class Option:
    """The option of one group: its function, and the keys that go to it."""

    def __init__(self, group: str, settings: Mapping[str, Any], choice: str | None) -> None:
        self.group = group
        self.target = settings["_target_"]
        self.is_built_in = option_defaults(group, settings.get("name")).get("_target_") == self.target
        locate = _located_built_in if self.is_built_in else _located
        self.function = locate(group, self.target)
        self.declaration: Declaration = getattr(self.function, "declaration", Declaration())
        self.label = str(settings["name"] if self.is_built_in else choice or settings.get("name") or self.target)
        self._signature = inspect.signature(self.function)
        self._positional = settings.get("_args_", [])
        self._hydras = {key: value for key, value in settings.items() if key in _HYDRAS_KEYS}
        self.keys = {
            key: self._with_counts(key, value)
            for key, value in settings.items()
            if key not in _HYDRAS_KEYS and (key != "name" or self.names("name"))
        }

    def __str__(self) -> str:
        return f"{self.group}={self.label}"

    def _with_counts(self, key: str, value: Any) -> Any:
        if isinstance(value, list):
            return [self._with_counts(key, entry) for entry in value]
        return as_count(value) if _is_a_count(self._signature.parameters.get(key), value, self.is_built_in) else value

    def is_built_in_option(self, name: str) -> bool:
        return self.is_built_in and self.label == name

    def names(self, argument: str) -> bool:
        return argument in self._signature.parameters

    def asks_for(self, argument: str) -> bool:
        """Whether the function has this argument, and the configuration leaves it to the command."""
        by_position = list(self._signature.parameters)[: len(self._positional)]
        return self.names(argument) and argument not in by_position and self.keys.get(argument) is None

    def may_omit(self, argument: str) -> bool:
        """Whether the argument's default is None."""
        return self.names(argument) and self._signature.parameters[argument].default is None

    def is_annotated_to_return(self, kind: type) -> bool:
        return self.function is kind or kind.__name__ in str(self._signature.return_annotation)

    def unknown_keys(self) -> list[str]:
        if any(parameter.kind is parameter.VAR_KEYWORD for parameter in self._signature.parameters.values()):
            if not self.is_built_in or self.group != "task":
                return []
            return [key for key in self.keys if key not in option_defaults(self.group, self.label)]
        return [key for key in self.keys if not self.names(key)]

    def call(self, *first: Any, **supplied: Any) -> Any:
        """`supplied` holds objects, which go round Hydra because it would turn a dataclass into a config."""
        keys = {key: value for key, value in self.keys.items() if key not in supplied}
        if self.is_built_in:
            return self.function(*first, **keys, **supplied)
        # Hydra builds what the keys name by a `_target_` of their own.
        prepared = instantiate({"_convert_": "all", **self._hydras, **keys, "_partial_": True})
        return self.function(*first, *prepared.args, **prepared.keywords, **supplied)
