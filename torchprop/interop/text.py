"""The one place where users' files become text."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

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


def _only_member(file: IO[bytes]) -> IO[bytes]:
    archive = zipfile.ZipFile(file)
    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX/")]
    if len(names) != 1:
        raise zipfile.BadZipFile(f"it holds {len(names)} files, and not one")
    return archive.open(names[0])


_PACKINGS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"PK\x03\x04": _only_member,
}


@contextmanager
def opened(path: PathLike) -> Iterator[IO[bytes]]:
    """The file's content, unpacked if it is gzip, bzip2, xz, or a zip archive of one file."""
    with Path(path).open("rb") as file:
        start = file.peek(10)
        unpack = next((unpack for mark, unpack in _PACKINGS.items() if re.match(mark, start, re.S)), None)
        if unpack is None:
            yield file
            return
        try:
            with unpack(file) as content:
                yield content
        except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            raise ValueError(f"{path} is a compressed file that cannot be unpacked: {error}") from None


def read_text(path: PathLike) -> str:
    with opened(path) as file:
        return decoded(file.read(MAX_FILE_BYTES + 1), path)


def decoded(data: bytes, path: PathLike) -> str:
    """Bytes that are not Unicode become U+FFFD: harmless in a comment, and an error anywhere else."""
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
