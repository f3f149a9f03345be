"""Hamiltonians as lines: free text, OpenFermion's text, and CSV."""

from __future__ import annotations

import csv
import re

from torchprop.interop.observables.json_terms import COEFFICIENT_NAMES, WORD_NAMES
from torchprop.interop.observables.terms import NUMBER, Terms, is_coefficient

_COEFFICIENT = rf"[+-]?\({NUMBER}\)|{NUMBER}"
# A number may touch its word only if the word is sparse: "0.5i" is not a term.
_COEFFICIENT_FIRST = re.compile(rf"({_COEFFICIENT})(?:\s*+\*|\s|(?=\[|[XYZ][0-9])|$)(.*)", re.I)
_COEFFICIENT_LAST = re.compile(rf"([\[IXYZ].*)[\s:=]({_COEFFICIENT})", re.I)
_NEXT_TERM = re.compile(r"(?<=[\]IXYZixyz0-9]) (?=[+-] )")
# Not a spreadsheet's error value, which must be refused and not skipped.
_COMMENT = re.compile(r"(?:^|(?<=\s))(?:#(?!N/A|VALUE!|REF!|DIV/0!|NAME\?|NUM!|#++[,;\t]\w)|//)")
_TITLES = {"qubitoperator:"}  # written by OpenFermion


def _role(name: str) -> str:
    plain = re.sub(r"[\s_-]", "", name.lower())
    if {plain, plain.removesuffix("s")} & WORD_NAMES or plain.startswith("pauli"):
        return "word"
    if {plain, plain.removesuffix("s")} & COEFFICIENT_NAMES:
        return "coefficient"
    # Any other column could change the meaning, as "imag" or "qubits" would.
    return "aside" if plain.removesuffix("s") in ("", "index", "id", "note", "comment", "description") else "unknown"


class _Lines:
    def __init__(self, terms: Terms) -> None:
        self.terms = terms
        self.roles: list[str] | None = None
        self.decimal_marks: set[str] = set()
        self.is_open = False  # the last line ended in a plus

    def read(self, line: str) -> None:
        if line.lower() in _TITLES or re.fullmatch("sep=.?", line.strip()):
            return
        delimiter = next((mark for mark in ";\t,|" if mark in line.strip()), None)
        fields = [line] if delimiter is None else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        fields = [field.strip().strip("\"'") for field in fields]
        if not any(fields) or (not self.terms.count and self.roles is None and self._read_header(fields)):
            return
        if self.roles and delimiter:
            if len(fields) < len(self.roles) or any(fields[len(self.roles) :]):
                raise ValueError(f"the header has {len(self.roles)} columns and this line has {len(fields)}")
            fields = [field for field, role in zip(fields, self.roles, strict=False) if role != "aside"]
        fields = [field for field in fields if field]
        if delimiter is None or (delimiter == "\t" and "," not in line):
            self._read_free(" ".join(" ".join(fields).split()))
        elif len(fields) in (1, 2):
            self._read_row([*fields, ""][:2], delimiter)
        else:
            raise ValueError(f"expected a coefficient and a word, got {len(fields)} fields")

    def _read_header(self, fields: list[str]) -> bool:
        names = fields if len(fields) > 1 else fields[0].split()
        while names and not names[-1]:
            names = names[:-1]
        roles = [_role(name) for name in names]
        if not {"word", "coefficient"} & set(roles) or re.search("[0-9]", "".join(names)):
            return False
        if len(fields) > 1 and len(roles) - roles.count("aside") != 2:
            raise ValueError("the header must have one column of words, one of coefficients, and else only notes")
        self.roles = roles if len(fields) > 1 else []
        return True

    def _read_row(self, fields: list[str], delimiter: str | None) -> None:
        numbers = [field.replace(",", ".") for field in fields]
        found = [index for index, number in enumerate(numbers) if is_coefficient(number)]
        if len(found) != 1:
            raise ValueError(f"expected a coefficient and a word, got {fields[0][:40]!r} and {fields[1][:40]!r}")
        number = fields[found[0]]
        if delimiter != ";" and re.fullmatch(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}", number):
            raise ValueError(f"the comma in {number!r} may mark decimals or thousands; write it with a point")
        self.decimal_marks |= set(number) & {".", ","}
        if len(self.decimal_marks) > 1:
            raise ValueError("decimal commas are mixed with points, so one of them may mark thousands")
        self.terms.add(numbers[found[0]], fields[1 - found[0]])

    def _read_free(self, line: str) -> None:
        if line.isdecimal() and not self.terms.count:
            raise ValueError(f"a first line of {line} could be a count or a constant; remove it, or write '{line} I'")
        self.is_open = line.endswith("+")
        line = re.sub(r"\([^()]*+\)", lambda match: match[0].replace(" ", ""), line.removesuffix("+").strip())
        for part in _NEXT_TERM.split(line) if line else ():
            term = part.replace("+ ", "", 1) if part.startswith("+ ") else re.sub("^- ", "-", part)
            if match := _COEFFICIENT_FIRST.fullmatch(term):
                self.terms.add(match[1], match[2])
            elif match := _COEFFICIENT_LAST.fullmatch(term):
                self.terms.add(match[2], match[1].rstrip(" :=*"))
            else:
                raise ValueError(f"{part[:60]!r} is not a coefficient and a Pauli word, as in '0.5 X0 X1'")


def read_lines(text: str, terms: Terms) -> None:
    reader = _Lines(terms)
    for number, line in enumerate(text.split("\n"), 1):
        if line.lstrip().startswith(('"#', '"//')):  # a comment that a spreadsheet has quoted
            continue
        try:
            reader.read(_COMMENT.split(line, maxsplit=1)[0])
        except (ValueError, csv.Error) as error:
            raise ValueError(f"line {number}: {error}") from None
    if reader.is_open:
        raise ValueError("the last term ends in '+', so the file seems to be cut off")
