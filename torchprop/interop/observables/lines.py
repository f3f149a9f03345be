"""Hamiltonians as lines: free text, OpenFermion's text, and CSV."""

from __future__ import annotations

import itertools
import re
from contextlib import suppress

from torchprop.interop.observables.json_terms import COEFFICIENT_NAMES, CONSTANT_NAMES, WORD_NAMES
from torchprop.interop.observables.terms import NUMBER, Terms, is_coefficient, is_word
from torchprop.interop.text import MAY_BE_THOUSANDS, split_row

_COEFFICIENT = rf"[+-]?\({NUMBER}\)|{NUMBER}"
# A number may touch its word only if the word is sparse: "0.5i" is not a term.
_COEFFICIENT_FIRST = re.compile(rf"({_COEFFICIENT})(?:\s*+\*|\s|(?=\[|[XYZ][0-9])|$)(.*)", re.I)
_COEFFICIENT_LAST = re.compile(rf"([\[IXYZ].*)[\s:=]({_COEFFICIENT})", re.I)
# Programs write nearly all lines of a large file in this form: one term, with a sparse word or a label, or in brackets.
_PLAIN_TERM = re.compile(rf"({_COEFFICIENT}) (\[)?+((?:[XYZ][0-9]++ ?+)++|[IXYZ]++)(?(2)\])( \+)?+")
_PLAIN_LABEL_FIRST = re.compile(r"([IXYZ]++)([ ,])([+-]?[0-9]++\.[0-9]++(?:e[+-]?[0-9]++)?)")
_NEXT_TERM = re.compile(r"(?<=[\]IXYZixyz0-9]) (?=[+-] )")
# A spreadsheet's error value is no comment: it must be refused, and not skipped.
_COMMENT = re.compile(r"(?:^|(?<=\s))(?:#(?!N/A|VALUE!|REF!|DIV/0!|NAME\?|NUM!|#++[,;\t]\w)|//)")
_TITLES = {"qubitoperator:"}  # OpenFermion writes this line.
_TITLE_LINES = 5
# These columns change what a row means, even when they hold text.
_MEANINGFUL = re.compile("unit|sign|phase|qubit|site|wire|order|imag|real|part|scale|factor|active|enable|include")


def _role(name: str) -> str:
    """Of a column. One that is "aside" is passed over, and one that is "unknown" only while it holds plain text."""
    plain = re.sub(r"[\s_-]", "", name.lower())
    singular = plain.removesuffix("s")
    if {plain, singular} & WORD_NAMES or plain.startswith("pauli"):
        return "word"
    if {plain, singular} & COEFFICIENT_NAMES:
        return "coefficient"
    if _MEANINGFUL.search(plain):
        return "meaningful"
    return "aside" if singular in ("", "index", "id", "note", "comment", "description") else "unknown"


def _without_comment(line: str) -> str:
    return _COMMENT.split(line, maxsplit=1)[0]


def _column_names(fields: list[str]) -> list[str]:
    """A header without a delimiter is parted by white space."""
    return fields if len(fields) > 1 else fields[0].split()


def _is_text(cell: str) -> bool:
    has_letters = any(map(str.isalpha, cell)) or "\ufffd" in cell
    return has_letters and not is_coefficient(cell.replace(",", ".")) and not is_word(cell)


def _is_title(line: str) -> bool:
    """Not a term, and not a named number such as "offset: 0.7"."""
    _, fields = split_row(line)
    cells = [field for field in fields if field]
    names_a_constant = not CONSTANT_NAMES.isdisjoint(re.findall("[a-z]+", line.lower()))
    is_assignment = re.fullmatch(rf"\s*+[\w ]+[:=]\s*+(?:{NUMBER})[\s,;]*+", line, re.I)
    if is_assignment or (names_a_constant and re.search("[0-9]", line)):
        return False
    try:
        _Lines(Terms("left")).read(line)
    except ValueError:
        return all(map(_is_text, cells))
    return not any(is_coefficient(part) or is_word(part) for cell in cells for part in cell.split())


def _is_header(line: str) -> bool:
    _, fields = split_row(line)
    known = {_role(name) for name in _column_names(fields)} & {"word", "coefficient"}
    has_two_cells = len(fields) > 1 and all(fields[:2])
    return len(known) == 2 or (len(known) == 1 and has_two_cells)


def _title_length(lines: list[str]) -> int:
    """The number of lines above a header that names both columns, if they are all titles."""
    filled = ((index, line) for index, line in enumerate(map(_without_comment, lines)) if line.strip(" \t,;"))
    for index, line in itertools.islice(filled, _TITLE_LINES + 1):
        if _is_header(line):
            return index
        if not _is_title(line):
            break
    return 0


def _term_fields(fields: list[str], roles: list[str]) -> list[str]:
    """The fields of a row that stand under the word and the coefficient."""
    if len(fields) < len(roles) or any(fields[len(roles) :]):
        raise ValueError(f"the header has {len(roles)} columns and this line has {len(fields)}")
    columns = list(zip(fields, roles, strict=False))
    for field, role in columns:
        if role == "text" and field and not _is_text(field):
            raise ValueError(f"{field[:40]!r} stands in a column of unknown meaning; remove that column")
    return [field for field, role in columns if role not in ("aside", "text")]


class _Lines:
    def __init__(self, terms: Terms) -> None:
        self.terms = terms
        self.roles: list[str] | None = None
        self.decimal_marks: set[str] = set()
        self.is_open = False  # The last line ended in a plus.
        self.delimiter = ";"  # This becomes the header's, since cells of text may hold the others.
        self.is_paired = False
        self.label: str | None = None  # This word stood alone, and its coefficient is on the next line.

    def read_plain(self, line: str) -> bool:
        """Whether the line is a plain term below another, which `read` would take several times as long to tell."""
        if not self.terms.count or self.is_paired:
            return False
        if match := _PLAIN_TERM.fullmatch(line):
            self.terms.add(match[1], match[3])
            self.is_open = match[4] is not None
            return True
        match = _PLAIN_LABEL_FIRST.fullmatch(line)
        if match is None:
            return False
        if match[2] == " ":
            self.is_open = False
        elif self.roles not in (None, ["word", "coefficient"]) or self.decimal_marks != {"."}:
            return False
        self.terms.add(match[3], match[1])
        return True

    def read(self, line: str) -> None:
        if line.lower() in _TITLES or re.fullmatch("sep=.?", line.strip()):
            return
        delimiter, fields = split_row(line, self.delimiter)
        if not any(fields):
            return
        if not self.terms.count and self.roles is None and self._read_header(fields):
            self.delimiter = delimiter or self.delimiter
            return
        if self.roles and delimiter:
            fields = _term_fields(fields, self.roles)
        fields = [field for field in fields if field]
        if delimiter is None or (delimiter == "\t" and "," not in line):
            self._read_free(" ".join(part for field in fields for part in field.split()))
        elif len(fields) == 1:
            self._read_row([fields[0], ""], delimiter)
        elif len(fields) == 2:
            self._read_row(fields, delimiter)
        else:
            raise ValueError(f"expected a coefficient and a word, got {len(fields)} fields")

    def _read_header(self, fields: list[str]) -> bool:
        names = _column_names(fields)
        while names and not names[-1]:
            names = names[:-1]
        roles = [_role(name) for name in names]
        if not {"word", "coefficient"} & set(roles) or re.search("[0-9]", "".join(names)):
            return False
        if {"word", "coefficient"} <= set(roles):
            roles = ["text" if role == "unknown" else role for role in roles]
        if len(fields) > 1 and len(roles) - roles.count("aside") - roles.count("text") != 2:
            raise ValueError("the header must have one column of words, one of coefficients, and else only notes")
        self.roles = roles if len(fields) > 1 else []
        return True

    def _read_row(self, fields: list[str], delimiter: str | None) -> None:
        are_numbers = [is_coefficient(field.replace(",", ".")) for field in fields]
        if are_numbers.count(True) != 1:
            raise ValueError(f"expected a coefficient and a word, got {fields[0][:40]!r} and {fields[1][:40]!r}")
        number, word = fields if are_numbers[0] else fields[::-1]
        if delimiter != ";" and MAY_BE_THOUSANDS.fullmatch(number):
            raise ValueError(f"the comma in {number!r} may mark decimals or thousands; write it with a point")
        self.decimal_marks |= set(number) & {".", ","}
        if len(self.decimal_marks) > 1:
            raise ValueError("decimal commas are mixed with points, so one of them may mark thousands")
        self.terms.add(number.replace(",", "."), word)

    def _read_free(self, line: str) -> None:
        if self.label is not None:
            if not is_coefficient(line.replace(" ", "")):
                raise ValueError(f"the word {self.label[:60]!r} on the line before has no coefficient")
            self.terms.add(line.replace(" ", ""), self.label)
            self.label = None
            return
        if is_word(line) and (self.is_paired or not self.terms.count):
            self.label = line
            self.is_paired = True
            return
        if self.is_paired:
            raise ValueError(f"expected a word, since words and coefficients alternate, got {line[:60]!r}")
        if line.isdecimal() and not self.terms.count:
            raise ValueError(f"a first line of {line} could be a count or a constant; remove it, or write '{line} I'")
        self.is_open = line.endswith("+")
        line = line.removesuffix("+").strip()
        if line:
            self._read_sum(line)

    def _read_sum(self, line: str) -> None:
        # A complex number in brackets must not be cut at its sign.
        line = re.sub(r"\([^()]*+\)", lambda match: match[0].replace(" ", ""), line)
        for part in _NEXT_TERM.split(line):
            term = part.replace("+ ", "", 1) if part.startswith("+ ") else re.sub("^- ", "-", part)
            if match := _COEFFICIENT_FIRST.fullmatch(term):
                self.terms.add(match[1], match[2])
            elif match := _COEFFICIENT_LAST.fullmatch(term):
                self.terms.add(match[2], match[1].rstrip(" :=*"))
            else:
                raise ValueError(f"{part[:60]!r} is not a coefficient and a Pauli word, as in '0.5 X0 X1'")


def read_lines(text: str, terms: Terms) -> None:
    reader = _Lines(terms)
    lines = text.split("\n")
    first = 0
    with suppress(ValueError):  # The error is reported with its line below.
        first = _title_length(lines)
    for number, line in enumerate(lines[first:], first + 1):
        if line.lstrip().startswith(('"#', '"//')):  # A spreadsheet has quoted this comment.
            continue
        try:
            if not reader.read_plain(line):
                reader.read(_without_comment(line))
        except ValueError as error:
            raise ValueError(f"line {number}: {error}") from None
    if reader.label is not None:
        raise ValueError(f"the last word {reader.label[:60]!r} has no coefficient, so the file seems to be cut off")
    if reader.is_open:
        raise ValueError("the last term ends in '+', so the file seems to be cut off")
