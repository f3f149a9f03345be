"""The one place where users' files become text."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from torchprop._files import PathLike

MAX_FILE_BYTES = 64 * 2**20

# UTF-32 first, since its little-endian mark starts with that of UTF-16.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_PLAIN = str.maketrans({"\ufeff": "", "\u200b": "", "\xa0": " ", "\u202f": " ", "\u2212": "-", "\u2013": "-"})


def read_text(path: PathLike) -> str:
    """Bytes that are not Unicode become U+FFFD: harmless in a comment, and an error anywhere else."""
    with Path(path).open("rb") as file:
        data = file.read(MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB")
    unmarked = "utf-16-be" if data[:1] == b"\0" else "utf-16-le" if data[1:2] == b"\0" else "utf-8"
    text = data.decode(next((name for mark, name in _MARKS if data.startswith(mark)), unmarked), errors="replace")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file")
    return re.sub(r"\r\n?", "\n", text.translate(_PLAIN)).removesuffix("\x1a")


def read_cells(path: PathLike) -> Iterator[tuple[str, list[str]]]:
    """For each line with content: where it is, and its cells. A comment starts with "# "."""
    for number, line in enumerate(read_text(path).split("\n"), 1):
        place, content = f"{path}: line {number}: {line[:60]!r}", re.split(r'(?:^"?|\s)#(?:\s|$)', line, maxsplit=1)[0]
        # Skipping it would move the later cells to other qubits.
        if re.search(r"[,;][\s\"']*+[,;]", content.strip(" \t,;\"'")):
            raise ValueError(f"{place} has an empty cell")
        if cells := re.findall(r"[^\s,;\"']+", content):
            yield place, cells
