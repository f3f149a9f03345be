"""Rows of features with a label each, from a table of text or from NumPy's arrays."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from torchprop._runtime.files import PathLike
from torchprop.interop.arrays import read_arrays
from torchprop.interop.text import CONTENT, MAY_BE_THOUSANDS, NUMBER_CELL, read_text, split_row

Column = str | int  # It is a name, or a place that counts from 0, or backwards from -1.

_REMARK = re.compile(r'\s*"?#(\s|$)')
_LABEL_NAMES = {"label", "labels", "class", "target", "targets"}
_INDEX_NAMES = {"", "id", "index", "unnamed: 0"}
_NOTE_NAMES = {"note", "notes", "comment", "comments", "remark", "remarks"}
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "?"}
# From here on a float may lose digits of a whole number, which would merge the classes of long identifiers.
_LONG_NUMBER = 1e15


class Labelled(NamedTuple):
    features: np.ndarray  # [rows, columns]
    labels: np.ndarray  # [rows]: places among the classes
    classes: list[str]
    columns: list[str]  # These are the names of the features, or their places.


class _Table(NamedTuple):
    headings: list[list[str]]  # These lines above the rows have a cell for each column.
    lines: list[int]  # Each row has its number in the file.
    columns: list[np.ndarray]  # One holds floats if it is known to be plain numbers, and else its cells.


def read_labelled(path: PathLike, label: Column | None = None, ignore: Sequence[Column] = ()) -> Labelled:
    """`label` is the column or the array of the labels. By default it is known by its name, or as the only text.

    Left out are a first column without a name or called index, any called id, notes, and those in `ignore`.
    """
    arrays = read_arrays(path)
    text = read_text(path) if arrays is None else ""
    try:
        return _from_text(text, label, ignore) if arrays is None else _from_arrays(arrays, label, ignore)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _place_of(column: Column, names: list[str]) -> int:
    if isinstance(column, int):
        if not -len(names) <= column < len(names):
            raise ValueError(f"it has {len(names)} columns, and none at the place {column}")
        return column % len(names)
    places = [place for place, name in enumerate(names) if name.casefold() == column.casefold()]
    if len(places) != 1:
        raise ValueError(f"it has {len(places)} columns called {column!r}, among {', '.join(names[:20])}")
    return places[0]


def _spelling_of(cell: str) -> str:
    with_a_point = cell.replace(",", ".")
    number = float(with_a_point)
    if _LONG_NUMBER <= abs(number) < math.inf:
        return f"{Decimal(with_a_point):.0f}"
    return f"{number:z.15g}"


def _classes_of(labels: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Letter case and the spelling of a number make no other class. A word keeps its first spelling."""
    spellings = {each: place for place, each in enumerate(dict.fromkeys(labels))}
    texts = [unicodedata.normalize("NFKC", each) for each in spellings]
    names = [_spelling_of(each) if NUMBER_CELL.fullmatch(each) else each for each in texts]
    _, firsts, places = np.unique([name.casefold() for name in names], return_index=True, return_inverse=True)
    return places[[spellings[each] for each in labels]], [names[first] for first in firsts]


def _from_arrays(arrays: dict[str, np.ndarray], label: Column | None, ignore: Sequence[Column]) -> Labelled:
    shapes = ", ".join(f"{name} {list(array.shape)}" for name, array in arrays.items())
    vectors = [name for name, array in arrays.items() if array.ndim == 1 or array.shape[1:] == (1,)]
    if len(arrays) == 1:
        if not isinstance(label, int):
            raise ValueError("one array needs the place of its labels' column, as in task.label=-1")
        (features,) = arrays.values()
    else:
        if label is None and len(vectors) == 1:
            label = vectors[0]
        if label not in vectors or len(arrays) != 2:
            raise ValueError(
                f"it must hold the features and a vector of labels, which task.label names; it has {shapes}"
            )
        (features,) = (array for name, array in arrays.items() if name != label)
    if features.dtype.kind not in "biuf" or not features.ndim or not features.size:
        raise ValueError(f"the features must be real numbers, with a row for each sample; it has {shapes}")

    features = features.reshape(len(features), -1)
    names = [str(place) for place in range(features.shape[1])]
    left_out = {_place_of(column, names) for column in ignore}
    if isinstance(label, int):
        labels = features[:, _place_of(label, names)]
        left_out.add(_place_of(label, names))
    else:
        labels = arrays[str(label)].ravel()
    if len(labels) != len(features):
        raise ValueError(f"the features and the labels have other lengths: {shapes}")
    kept = [place for place in range(len(names)) if place not in left_out]
    texts = labels.astype(str).tolist()
    is_missing = ~np.isfinite(features[:, kept]).all(1) | [text.casefold() in _MISSING for text in texts]
    if is_missing.any():
        raise ValueError(f"row {is_missing.argmax()} has a value that is missing or not finite")
    return Labelled(features[:, kept].astype(float), *_classes_of(texts), [names[place] for place in kept])


def _from_text(text: str, label: Column | None, ignore: Sequence[Column]) -> Labelled:
    headings, lines, columns = _table_of(text)
    names = _header_among(headings, [label, *ignore]) or [str(place) for place in range(len(columns))]
    left_out = {_place_of(column, names) for column in ignore}
    left_out |= {place for place, name in enumerate(names) if name.casefold() == "id"}
    if names[0].casefold() in _INDEX_NAMES:  # Further on, an index may be a measured one.
        left_out.add(0)
    for place, (name, column) in enumerate(zip(names, columns, strict=True)):
        is_empty = column.dtype == object and not any(column)
        is_a_note = name.casefold() in _NOTE_NAMES and _is_text(column)
        if (is_empty or is_a_note) and name.casefold() not in _LABEL_NAMES:
            left_out.add(place)
    candidates = [place for place in range(len(columns)) if place not in left_out]
    of_labels = _label_place(names, columns, candidates) if label is None else _place_of(label, names)
    labels = list(map(str, columns[of_labels].tolist()))
    for line, cell in zip(lines, labels, strict=True):
        if cell.casefold() in _MISSING:
            raise ValueError(f"line {line} has no label")
    kept = [place for place in candidates if place != of_labels]
    features = np.array([_numbers_in(columns[place], lines, names[place]) for place in kept])
    return Labelled(features.reshape(len(kept), len(lines)).T, *_classes_of(labels), [names[place] for place in kept])


def _header_among(headings: list[list[str]], asked: list[Column | None]) -> list[str]:
    """A title may stand above it and a row of units below it. So it is the last of those with the most known names."""
    known = {*_LABEL_NAMES, *_INDEX_NAMES, *_NOTE_NAMES} - {""}
    known |= {column.casefold() for column in asked if isinstance(column, str)}

    def rank(cells: list[str]) -> tuple[int, bool]:
        names = set(map(str.casefold, cells))
        return len(known & names), "y" in names  # That letter counts least, since it may be the unit of years.

    return max(reversed(headings), key=rank, default=[])


def _table_of(text: str) -> _Table:
    """NumPy writes its header as a comment."""
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if CONTENT.search(line)]
    is_comment = [_REMARK.match(line) is not None for _, line in lines]
    if all(is_comment):
        raise ValueError("it holds no rows")
    last = max(place for place, flag in enumerate(is_comment) if not flag)
    delimiter = split_row(lines[last][1])[0]

    model = _cells_of(lines[last][1], delimiter)
    numeric = [place for place, cell in enumerate(model) if NUMBER_CELL.fullmatch(cell)]
    headings = list[list[str]]()
    rows = dict[int, str]()
    for (number, line), is_remark in zip(lines, is_comment, strict=True):
        if not rows:
            cells = _cells_of(line.replace("#", "", 1).lstrip(" ") if is_remark else line, delimiter)
            if is_remark or _is_a_heading(cells, numeric, may_be_numbering=not headings):
                if len(cells) == len(model) and sum(map(bool, cells)) > 1:
                    headings.append(cells)
                continue
        if not is_remark:
            rows[number] = line
    if not rows:
        raise ValueError(f"it holds no rows of numbers that are like its last row, on line {lines[last][0]}")
    width = len(model) if headings else 0
    columns = _plain_columns(list(rows.values()), delimiter, model) or _columns_of_cells(rows, delimiter, width)
    return _Table(headings, list(rows), columns)


def _cells_of(line: str, delimiter: str | None) -> list[str]:
    return line.split() if delimiter is None else split_row(line, delimiter)[1]


def _plain_columns(rows: list[str], delimiter: str | None, model: list[str]) -> list[np.ndarray] | None:
    """By NumPy, unless a row lacks the model's width, or a short number with a decimal point where that has one."""
    if any(' "' in row for row in rows if '"' in row):  # NumPy takes a quote after a space for text.
        return None
    kinds = [(str(place), float if NUMBER_CELL.fullmatch(cell) else object) for place, cell in enumerate(model)]
    try:
        table = np.loadtxt(rows, kinds, None, delimiter, ndmin=1, quotechar='"' if delimiter else None)
    except ValueError:
        return None
    columns = [table[name] for name, _ in kinds]
    numbers = [column for column in columns if column.dtype != object]
    if len(table) != len(rows) or not all((np.abs(column) < _LONG_NUMBER).all() for column in numbers):
        return None
    for column in columns:
        if delimiter and column.dtype == object:
            column[:] = [cell.strip().strip("\"'") for cell in column]
    return columns


def _columns_of_cells(rows: dict[int, str], delimiter: str | None, width: int) -> list[np.ndarray]:
    """Without a `width`, the first row has the right one."""
    table = [_cells_of(row, delimiter) for row in rows.values()]
    width = width or len(table[0])
    for line, cells in zip(rows, table, strict=True):
        if len(cells) != width:
            raise ValueError(f"line {line} has {len(cells)} cells, and the table has {width} columns")
    return list(np.array(table, object).T)


def _is_a_heading(cells: list[str], numeric: list[int], may_be_numbering: bool) -> bool:
    """It has words where the rows have numbers, or it numbers the columns as pandas does for want of a header."""
    present = [cells[place] for place in numeric if place < len(cells) and cells[place]]
    numbers = [cell for cell in present if NUMBER_CELL.fullmatch(cell)]
    is_title = sum(map(bool, cells)) == 1 or (len(numbers) < len(present) and not NUMBER_CELL.fullmatch(cells[0]))
    is_numbering = may_be_numbering and len(numbers) > 2 and numbers == [str(place) for place in range(len(numbers))]
    has_gaps = any(cell.casefold() in _MISSING for cell in present)
    return (is_title and 2 * len(numbers) < max(len(numeric), 1) and not has_gaps) or not numbers or is_numbering


def _is_text(column: np.ndarray) -> bool:
    return column.dtype == object and not any(map(NUMBER_CELL.fullmatch, column))


def _label_place(names: list[str], columns: list[np.ndarray], candidates: list[int]) -> int:
    named = [place for place in candidates if names[place].casefold() in _LABEL_NAMES]
    texts = [place for place in candidates if _is_text(columns[place])]
    last_is_y = [place for place in candidates[-1:] if names[place].casefold() == "y"]
    found = named or texts or last_is_y
    if len(found) != 1:
        raise ValueError("it is not clear which column has the labels; give task.label its name, or -1 for the last")
    return found[0]


def _numbers_in(cells: np.ndarray, lines: list[int], name: str) -> np.ndarray:
    if cells.dtype != object:
        return cells
    for line, cell in zip(lines, cells, strict=True):
        if not NUMBER_CELL.fullmatch(cell) or not math.isfinite(float(cell.replace(",", "."))):
            raise ValueError(f"line {line}: {cell!r} in the column {name} is no number; task.ignore leaves it out")
    with_commas = [cell for cell in cells if "," in cell]
    if 0 < len(with_commas) < len(cells) and all(map(MAY_BE_THOUSANDS.fullmatch, with_commas)):
        raise ValueError(f"the comma of {with_commas[0]} in the column {name} may mark decimals or thousands")
    return np.array([float(cell.replace(",", ".")) for cell in cells])
