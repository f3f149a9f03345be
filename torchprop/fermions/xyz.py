"""Read xyz files, plain or extended: for each frame the number of atoms, a title, and a line for each atom."""

from __future__ import annotations

import os
import re
import warnings
from dataclasses import dataclass, field
from typing import Any

from torchprop import _checks
from torchprop._files import PathLike
from torchprop.fermions.geometry import Atom, atomic_number, atoms_in, checked_atoms, element_of, number_in
from torchprop.interop.text import read_text

_MULTIPLICITIES = "singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet"
_CHARGE = r"(?:(?:total|net|formal)[ _-]?)?(?:charge|chrg|chg)"
_MULTIPLICITY = r"(?:spin[ _-]?)?(?:multiplicity|multip|mult)"
_UNPAIRED = r"uhf|n?[ _]?unpaired(?:[ _]electrons)?"


@dataclass
class Frame:
    """`spin` counts the unpaired electrons. `doubts` are what the title hints at, but does not say plainly."""

    atoms: list[Atom]
    charge: int | None = None
    spin: int | None = None
    doubts: dict[str, str] = field(default_factory=dict)  # by the argument that would settle each


def names_a_file(atoms: Any) -> bool:
    if not isinstance(atoms, str):
        return isinstance(atoms, os.PathLike)
    is_one_word = re.fullmatch(r"[^\s;,]{3,}", atoms) and re.search(r"[./\\]", atoms)
    return bool(is_one_word or re.search(r"\.xyz(\.\w+)?$", atoms, re.I) or (len(atoms) > 2 and os.path.isfile(atoms)))


def read_frame(path: PathLike, index: int | None) -> Frame:
    """A file that does not start with a count holds the atoms alone, or a Z-matrix."""
    text = read_text(path)
    lines = [line.strip(" \t,;") for line in text.split("\n")]
    while lines and not lines[-1]:
        lines.pop()
    try:
        has_count = next(filter(None, lines), "").strip('"').isdecimal()
        if not has_count and ".xyz" in os.path.basename(path).lower() and not _starts_with_an_atom(lines):
            raise ValueError("line 1 must be the number of atoms")
        spans = _frames(lines) if has_count else [range(0)]
        if index is None and len(spans) > 1:
            warnings.warn(
                f"{path} has {len(spans)} frames, and the first is used; frame=-1 takes the last", stacklevel=3
            )
        span = spans[_checks.integer(index or 0, "frame", -len(spans), len(spans) - 1)]
        return _frame(lines, span) if has_count else Frame(atoms_in(text))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _starts_with_an_atom(lines: list[str]) -> bool:
    return [number_in(cell) is not None for cell in next(filter(None, lines), "").split()] == [False, True, True, True]


def _frames(lines: list[str]) -> list[range]:
    """The lines from each frame's title to its last atom."""
    spans, place = list[range](), 0
    while place < len(lines):
        if not lines[place]:
            place += 1
            continue
        if not (count := lines[place].strip('"')).isdecimal() or not 0 < int(count) < len(lines) - place - 1:
            after = (
                f", since the frame before it has {sum(map(bool, lines[spans[-1].start + 1 : place]))}" if spans else ""
            )
            raise ValueError(
                f"line {place + 1}: {lines[place][:60]!r} must be the number of atoms that follow a title{after}"
            )
        filled = [k for k in range(place + 2, min(place + 2 + 3 * int(count), len(lines))) if lines[k]][: int(count)]
        if len(filled) < int(count):
            raise ValueError(f"line {place + 1} announces {count} atoms, but only {len(filled)} follow the title")
        spans.append(range(place + 1, filled[-1] + 1))
        place = spans[-1].stop
    return spans


def _cells(line: str) -> list[str]:
    """Commas part the cells only where nothing else does. Otherwise one between digits is a decimal mark."""
    cells = [cell.strip(",") for cell in re.findall(r"[^\s;\"]+", line) if cell.strip(",")]
    if len(cells) >= 4:
        return [cell.replace(",", ".") for cell in cells]
    cells = re.findall(r"[^\s;,\"]+", line)
    if len(cells) > 4 and "." not in line:
        raise ValueError("its commas may part the cells or mark decimals")
    return cells


def _columns(title: str) -> dict[str, int]:
    """Where each property of an extended file starts."""
    match, columns, place = re.search(r"\bproperties\s*=\s*\"?([\w:]+)", title, re.I), dict[str, int](), 0
    for name, width in re.findall(r"(\w+):[SRIL]:([0-9]+)", match[1] if match else "", re.I):
        columns[name.lower()], place = place, place + int(width)
    if match and ("pos" not in columns or not {"species", "z"} & set(columns)):
        raise ValueError("the Properties in its title lack pos or species")
    return columns


def _frame(lines: list[str], span: range) -> Frame:
    columns, rows, atoms = _columns(title := lines[span.start]), [], []
    name, first = columns.get("species", columns.get("z", 0)), columns.get("pos", 1)
    for place in (place for place in span[1:] if lines[place]):
        try:
            rows.append(cells := _cells(lines[place].partition("#")[0]))
            position = [number_in(cell) for cell in cells[first : first + 3]]
            if len(position) < 3 or None in position or len(cells) <= name:
                raise ValueError("an atom is an element and three coordinates")
            atoms.append((element_of(cells[name]), position))
        except ValueError as error:
            raise ValueError(f"line {place + 1}: {lines[place][:60]!r}: {error}") from None
    if not columns and all(len(row) > 4 and number_in(row[4]) is not None for row in rows):
        second = [number_in(row[1]) for row in rows]
        if second == [atomic_number(symbol) for symbol, _ in atoms]:  # as GAMESS writes it
            raise ValueError(
                "the column after the elements may be their nuclear charges or x; remove it if it is not x"
            )
        if second in ([*range(len(rows))], [*range(1, len(rows) + 1)]) and all(row[1].isdecimal() for row in rows):
            raise ValueError("the column after the elements may number the atoms or be x; remove it if it is not x")
    frame = _with_title(checked_atoms(atoms), title)
    for column, argument in (("charge", "charge"), ("magmom", "spin")):
        for place in (place for key, place in columns.items() if column in key):
            if abs(total := sum(number_in(row[place]) or 0 for row in rows if place < len(row))) > 0.5:
                frame.doubts[argument] = f"its column of {column}s adds up to {total:.3g}"
    return frame


def _with_title(atoms: list[Atom], title: str) -> Frame:
    def stated(key: str) -> int | None:
        match = re.search(
            rf"(?<![\w-])(?:{key})[\"']?\s*[=:]?\s*[\"']?([+-]?[0-9]+)(?:\.0*)?([+-]?)(?![\w.])", title, re.I
        )
        return None if match is None else int(match[1]) * (-1 if match[2] == "-" else 1)

    frame, multiplicity = Frame(atoms, stated(_CHARGE), stated(_UNPAIRED)), stated(_MULTIPLICITY)
    if multiplicity is not None:
        frame.spin = multiplicity - 1
    # Programs differ on whether `spin` is S, 2S or 2S + 1, and two bare numbers may as well count frames.
    hints = {
        "charge": rf"\b(?:di|tri)?(?:cation|anion)\w*|\bion\b|\b{_CHARGE}\b\S*|\bq\s*=\s*[+-]?[1-9]|\w[+-](?=\s|$)",
        "spin": rf"\b(?:{'|'.join(_MULTIPLICITIES[1:])}|{_MULTIPLICITY})\b|\b(?:spin|2?s|magmom)\W{{1,3}}[0.]*[1-9]\S*",
        "unit": r"\bbohrs?\b|\bunits?\s*[=:]\s*\"?(?:a\.?u\b|nm|pm)",
    }
    frame.doubts = {
        key: f"its title says {m[0]!r}" for key, hint in hints.items() if (m := re.search(hint, title, re.I))
    }
    if (pair := re.fullmatch(r"([+-]?[0-9])[\s,]+([1-9])", title)) and pair.groups() != ("0", "1"):
        frame.doubts |= dict.fromkeys(("charge", "spin"), f"its title {title!r} may be a charge and a multiplicity")
    flags = re.search(r"\bpbc\s*=\s*(\"[^\"]*|\[[^\]]*|\S+)", title, re.I)
    if re.search(r"\b(t|true|1)\b", flags[1], re.I) if flags else re.search(r"\b(lattice|cell)\b|celld", title, re.I):
        frame.doubts["cell"] = "its title states a periodic cell"
    return frame


def settled(frame: Frame, source: Any, charge: int | None, spin: int | None, unit: str) -> tuple[int, int | None]:
    """The charge and the spin. Arguments come before the file, and what is not taken from it gets a warning."""
    remarks = []
    if None not in (charge, frame.charge) and charge != frame.charge:
        remarks.append(f"its title states the charge {frame.charge}, but charge={charge} is used")
    if spin is not None and frame.spin is not None and abs(spin) != frame.spin:
        remarks.append(f"its title states the multiplicity {frame.spin + 1}, but spin={spin} is used")
    charge, spin = frame.charge if charge is None else charge, frame.spin if spin is None else spin
    is_open = {"charge": charge is None, "spin": spin is None, "unit": unit != "bohr", "cell": True}
    for name, doubt in frame.doubts.items():
        advice = "the atoms are taken as one molecule" if name == "cell" else f"set {name}= if it matters"
        remarks += [f"{doubt}, which is not used; {advice}"] * is_open[name]
    for remark in remarks:
        warnings.warn(f"{source}: {remark}", stacklevel=3)
    return charge or 0, spin
