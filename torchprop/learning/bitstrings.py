"""Samples of bits, as people have them."""

from __future__ import annotations

import ast
import itertools
import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprop import _checks
from torchprop._runtime.files import PathLike
from torchprop.interop.arrays import read_arrays
from torchprop.interop.text import NUMBER_CELL, read_cells, read_text

_MOST_BITS = 2**28  # Counts are spelled out as samples, and so many bits then take 2 GB.
_MOST_HEADING_LINES = 4  # There may be a title, and a header below it.
_QUBIT_NAME = re.compile(r"(?:q|qubit|bit|wire|spin)[_\[]?([0-9]{1,6})\]?")
_TRUTHS = {"true": "1", "false": "0"}
_COUNT_NAMES = {"count", "counts", "shots", "frequency"}
_INDEX_NAMES = {"index", "id", "shot", "sample"}


def bars_and_stripes(rows: int, columns: int) -> Tensor:
    """Every image whose rows, or whose columns, are each of one colour, as [images, rows · columns] bits.

    >>> import torchprop as tp
    >>> tuple(tp.learning.bars_and_stripes(3, 3).shape)
    (14, 9)
    """
    rows = _checks.integer(rows, "rows", 1, 16)
    columns = _checks.integer(columns, "columns", 1, 16)
    stripes = np.repeat(_all_lines(rows), columns, axis=1)
    bars = np.tile(_all_lines(columns), rows)
    images = np.concatenate([stripes, bars[1:-1]])  # The two images of one colour are stripes too.
    return torch.from_numpy(images[np.lexsort(np.packbits(images, axis=1).T[::-1])])


def _all_lines(length: int) -> np.ndarray:
    return np.arange(1 << length)[:, None] >> np.arange(length) & 1


def as_bits(data: Any) -> np.ndarray:
    """[samples, qubits] booleans, from zeros and ones or from spins. As for Z, a spin of -1 is the bit 1."""
    values = np.asarray(data.detach().cpu() if isinstance(data, Tensor) else data)
    if values.ndim != 2 or not values.size or values.dtype.kind not in "biuf":
        raise ValueError(f"data must be numbers of shape [samples, qubits], got {values.dtype} {list(values.shape)}")
    is_one = values == 1
    if (is_one | (values == 0)).all():
        return is_one
    if (is_one | (values == -1)).all():
        return ~is_one
    raise ValueError(f"data must be zeros and ones, or else +1 and -1, and has {np.unique(values)[:5].tolist()}")


def bits_of_counts(counts: Mapping[Any, Any]) -> np.ndarray:
    """Each bitstring as often as it was counted, from left to right. Qiskit puts a space between registers."""
    rows = []
    for key in counts:
        if not isinstance(key, str) or not re.fullmatch(r"[01][01 ]*", key):
            raise ValueError(f"the keys of counts must be strings of zeros and ones, got {key!r}")
        rows.append(key.replace(" ", ""))
    return _repeated(_bits_of_strings(rows), [_count_of(count) for count in counts.values()])


def _count_of(value: Any) -> int:
    number = _checks.real(value, "a count", 0)
    if not number.is_integer():
        raise ValueError(f"a count must be a whole number, and no probability, got {value!r}")
    return int(number)


def _repeated(bits: np.ndarray, counts: list[int]) -> np.ndarray:
    _checks.integer(sum(counts) * bits.shape[1], "the number of counted bits", 1, _MOST_BITS)
    return np.repeat(bits, counts, axis=0)


def _bits_of_strings(rows: list[str]) -> np.ndarray:
    if len(lengths := set(map(len, rows))) != 1:
        raise ValueError(f"there must be bitstrings, all of one length, and their lengths are {sorted(lengths)}")
    return as_bits(np.frombuffer("".join(rows).encode(), np.uint8).reshape(len(rows), -1) - ord("0"))


def read_bitstrings(path: PathLike, qubit_order: str | None = None) -> Tensor:
    r"""Samples as [samples, qubits] bits. `qubit_order` says where qubit 0 is: "left", or "right" as in Qiskit.

    The file at `path` has a sample on each line, with or without separators; or Qiskit's counts, as JSON or as Python
    prints them; or one NumPy array. A spin of -1 is the bit 1. Under the header "count", a column repeats its rows.

    Raises:
        ValueError: With the path and the line, for anything else, or if the order is not given.

    >>> import torchprop as tp
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, 'file')
    ...     _ = path.write_text('011\n001')
    ...     print(tuple(tp.learning.read_bitstrings(path, 'left').shape))
    (2, 3)
    """
    if qubit_order is None:
        raise ValueError("bitstrings do not say where qubit 0 is: give qubit_order='left', or 'right' as in Qiskit")
    step = 1 if _checks.choice(qubit_order, "qubit_order", ("left", "right")) == "left" else -1
    try:
        bits = _read(path, step)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
    return torch.from_numpy(bits[:, ::step].astype(np.int64))


def _read(path: PathLike, step: int) -> np.ndarray:
    if (arrays := read_arrays(path)) is not None:
        if len(arrays) != 1:
            raise ValueError(f"it must hold one array, and has {list(arrays)}")
        return _from_values(*arrays.values())
    text = read_text(path).strip()
    if (bits := _from_a_plain_table(text)) is not None:
        return bits
    if not text.startswith(("{", "[")):
        return _from_lines(list(read_cells(path)), step)
    try:
        content = ast.literal_eval(text) if "'" in text else json.loads(text)
    except (SyntaxError, ValueError, RecursionError) as error:
        raise ValueError(f"it is neither JSON nor a dict or list as Python prints one: {error}") from None
    return bits_of_counts(content) if isinstance(content, Mapping) else _from_values(np.array(content))


def _from_a_plain_table(text: str) -> np.ndarray | None:
    """Programs write equal lines of bits or spins with one separator. Cell by cell, those take 20 times as long."""
    has_spins = "-" in text
    codes = np.frombuffer(f"{text}\n".replace("-1", "-").encode(), np.uint8)
    width = int(np.argmax(codes == ord("\n"))) + 1
    if width < 3 or len(codes) % width or text.count("-") != text.count("-1"):
        return None
    table = codes.reshape(-1, width)
    separator = chr(table[0, 1])
    if separator in " ,;\t" and width % 2 == 0:
        cells = table[:, ::2]
        is_regular = (table[:, 1:-1:2] == ord(separator)).all()
    else:
        cells = table[:, :-1]
        is_regular = not has_spins
    zero, one = b"1-" if has_spins else b"01"
    is_one = cells == one
    is_plain = is_regular and (table[:, -1] == ord("\n")).all() and (is_one | (cells == zero)).all()
    return is_one if is_plain else None


def _from_values(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "US" and values.ndim == 1:
        return _bits_of_strings([row.replace(" ", "") for row in values.astype(str).tolist()])
    return as_bits(values)


def _numbers_the_columns(cells: list[str]) -> bool:
    """As pandas does for an array. With two columns it would be a sample."""
    return len(cells) > 2 and cells == [str(place) for place in range(len(cells))]


def _is_a_heading(cells: list[str]) -> bool:
    """A row of data with one slip in it must not pass for one."""
    if len(cells) == 1 and re.fullmatch("[01]*.[01]*", cells[0]):
        return False
    if _numbers_the_columns(cells):
        return True
    words = [cell for cell in cells if re.match(r"\W*[^\W\d]", cell) and cell.lower() not in _TRUTHS]
    return 2 * len(words) > len(cells) or (
        bool(words) and cells[0] == words[0] and not set(cells[1:]) <= {"0", "1", "-1"}
    )


def _from_lines(lines: list[tuple[str, list[str]]], step: int) -> np.ndarray:
    headings = list(itertools.takewhile(lambda line: _is_a_heading(line[1]), lines[:_MOST_HEADING_LINES]))
    lines = lines[len(headings) :]
    if not lines:
        raise ValueError("it holds no bitstrings")
    names = [name.lower() for name in headings[-1][1]] if headings else []
    is_header = len(names) == len(lines[0][1]) > 1
    has_counts = is_header and names[-1] in _COUNT_NAMES
    has_unnamed_index = _numbers_the_columns(names) and len(lines[0][1]) == len(names) + 1
    first = 1 if has_unnamed_index or (is_header and names[0] in _INDEX_NAMES) else 0
    numbers = [int(match[1]) for name in names if (match := _QUBIT_NAME.fullmatch(name))][::step]
    if is_header and numbers != sorted(numbers):
        raise ValueError(f"{headings[-1][0]} numbers the qubits in another order than qubit_order says")

    rows: list[list[float]] = []
    counts = []
    for line, cells in lines:
        if has_counts:
            *cells, count = cells
            count = count.removesuffix(".0")
            if not count.isdecimal():
                raise ValueError(f"{line} has a count that is no whole number")
            counts.append(int(count))
        rows.append(_values_in(line, cells[first:]))
        if len(rows[-1]) != len(rows[0]):
            raise ValueError(f"{line} has {len(rows[-1])} bits, and earlier lines have {len(rows[0])}")
    bits = as_bits(rows)
    return _repeated(bits, counts) if has_counts else bits


def _values_in(line: str, cells: list[str]) -> list[float]:
    if len(cells) == 1 and not cells[0].strip("01"):
        return [float(bit) for bit in cells[0]]
    value_of = {cell: _value_of(cell) for cell in set(cells)}
    if not set(value_of.values()) <= {0, 1, -1}:
        raise ValueError(
            f"{line} is not one string of zeros and ones, nor a row of bits or of spins; "
            "a column of counts needs the header 'count'"
        )
    return [value_of[cell] for cell in cells]


def _value_of(cell: str) -> float:
    """A bitstring beside its count must not pass for two bits, so "01" is no number."""
    cell = _TRUTHS.get(cell.lower(), cell)
    if not NUMBER_CELL.fullmatch(cell) or re.fullmatch("[01]{2,}", cell):
        return np.nan
    return float(cell.replace(",", "."))
