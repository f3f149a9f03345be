"""The one place where users' files become text, and their lines cells."""

from __future__ import annotations

import csv
import json
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from torchprop._runtime.files import PathLike

MAX_FILE_BYTES = 64 * 2**20

# A spreadsheet may write a decimal comma, and so a comma before three digits is ambiguous.
NUMBER_CELL = re.compile(r"[+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:e[+-]?[0-9]+)?", re.I)
MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
# It saves an empty row as delimiters and quotes alone.
CONTENT = re.compile(r'[^\s,;"]')

# Word processors and web pages put these in place of plain spaces and minus signs.
_PLAIN = str.maketrans({"\ufeff": "", "\u200b": "", "\xa0": " ", "\u202f": " ", "\u2212": "-", "\u2013": "-"})
_END_OF_FILE = "\x1a"  # DOS programs end a file with it.
# A comma parts cells only where neither of the first two does, since it may be a decimal mark.
_DELIMITERS = ";\t,|"
_COMMENT = re.compile(r'(?:^"?|\s)#(?:\s|$)')


def _only_member(archive: zipfile.ZipFile) -> IO[bytes]:
    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX/")]
    if len(names) != 1:
        raise zipfile.BadZipFile(f"it holds {len(names)} files, and not one")
    return archive.open(names[0])


@contextmanager
def opened(path: PathLike) -> Iterator[IO[bytes]]:
    """The file's content, unpacked if it is gzip, bzip2, xz, or a zip archive of one file."""
    from xopen import xopen

    # Opened by its descriptor, the file has no name, so xopen goes by its content alone.
    with open(path, "rb") as named, open(named.fileno(), "rb", closefd=False) as file:
        try:
            is_zip = file.peek().startswith(b"PK\3\4")
            with _only_member(zipfile.ZipFile(file)) if is_zip else xopen(file, "rb", threads=0) as content:
                yield content
        except (ValueError, ImportError, MemoryError):
            raise
        except Exception as error:  # Each decompressor has error classes of its own.
            raise ValueError(f"{path} cannot be unpacked: {error}") from None


def read_text(path: PathLike) -> str:
    with opened(path) as file:
        return decoded(file.read(MAX_FILE_BYTES + 1), path)


def decoded(data: bytes, path: PathLike) -> str:
    """UTF-8, UTF-16 or UTF-32. Other bytes become U+FFFD, which is harmless in a comment and an error elsewhere."""
    if len(data) > MAX_FILE_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB")
    text = data.decode(json.detect_encoding(data), errors="replace")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file")
    return text.translate(_PLAIN).replace("\r\n", "\n").replace("\r", "\n").removesuffix(_END_OF_FILE)


def split_row(line: str, preferred: str = "") -> tuple[str | None, list[str]]:
    """The delimiter of a table's row, and its fields. A line without a delimiter is one field."""
    delimiter = next(filter(line.strip().__contains__, preferred + _DELIMITERS), None)
    if delimiter is None:
        fields = [line]
    elif '"' not in line:
        fields = line.split(delimiter)
    else:
        try:
            fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise ValueError(str(error)) from None
    fields = list(map(str.strip, fields))
    if '"' in line or "'" in line:
        fields = [field.strip("\"'") for field in fields]
    return delimiter, fields


def cells_of(line: str) -> list[str]:
    """The cells of a row of single values, which white space parts too."""
    delimiter, fields = split_row(line.strip(" \t,;"))
    while fields and not fields[-1]:
        fields.pop()
    # Skipping it would move the later cells to other columns.
    if delimiter != "\t" and not all(fields):
        raise ValueError("a row has an empty cell")
    return [cell.strip("\"',") for field in fields for cell in field.split()]


def read_cells(path: PathLike) -> Iterator[tuple[str, list[str]]]:
    """For each line with content: where it is, and its cells. A comment starts with "# "."""
    for number, line in enumerate(read_text(path).split("\n"), 1):
        place = f"{path}: line {number}: {line[:60]!r}"
        try:
            cells = cells_of(_COMMENT.split(line, maxsplit=1)[0])
        except ValueError as error:
            raise ValueError(f"{place}: {error}") from None
        if cells:
            yield place, cells
