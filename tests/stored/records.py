"""Where each release's files lie, and how what is found in them is compared with what that release recorded."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

# The commit of each release that has a folder here. A folder is never written again.
RELEASES = ("f2943ce",)
ROOT = Path(__file__).parent
_LACKING = {"f2943ce": {"dynamics", "mitigation", "tuning", "shot-runs"}}  # These parts came after that release.


class Stored(NamedTuple):
    """One case of one release."""

    folder: Path
    name: str
    expected: dict

    def file(self, suffix=""):
        return self.folder / f"{self.name}{suffix}"

    def __str__(self):
        return f"{self.folder.parent.name}-{self.name}"


def stored(part):
    """The cases that the releases have recorded for this part, such as "modules"."""
    cases = []
    for release in RELEASES:
        if part in _LACKING.get(release, ()):
            continue
        folder = ROOT / release / part
        record = json.loads((folder / "expected.json").read_bytes())
        cases += [Stored(folder, name, expected) for name, expected in record.items()]
    return cases


def version_that_wrote(case, package):
    """The version of a dependency beside which the case was written."""
    return json.loads((case.folder.parent / "versions.json").read_bytes())[package]


def plain(value):
    """The value as JSON would give it back, with lists in place of tuples, tensors and arrays."""
    return json.loads(json.dumps(value, default=lambda array: array.tolist()))


def pattern(*shape):
    """Irregular numbers between -1 and 1, which no random generator's version can change."""
    return np.sin(np.arange(1, np.prod(shape) + 1) ** 2.0).reshape(shape)


def assert_matches(found, expected, tolerance=1e-10):
    """Everything that was recorded must be found. A later release may record more facts than an earlier one did."""

    def compare(found, expected, place):
        if isinstance(expected, dict):
            for key in expected:
                assert key in found, f"{place} lacks {key}"
                compare(found[key], expected[key], f"{place}.{key}")
        elif isinstance(expected, list):
            assert len(found) == len(expected), f"{place} has another length"
            for index, pair in enumerate(zip(found, expected, strict=True)):
                compare(*pair, f"{place}[{index}]")
        elif isinstance(expected, float):
            assert found == pytest.approx(expected, rel=tolerance, abs=tolerance), f"{place}: {found} for {expected}"
        else:
            assert found == expected, f"{place}: {found!r} for {expected!r}"

    compare(plain(found), expected, "the record")
