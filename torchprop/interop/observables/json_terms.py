"""Hamiltonians in JSON: maps from words to coefficients, and lists of terms."""

from __future__ import annotations

import json
import re
import warnings
from typing import Any

from torchprop.interop.observables.terms import Terms, is_coefficient, is_word

WORD_NAMES = {"label", "word", "pauli", "term", "operator", "string", "op", "observable", "paulistring", "pauliword"}
COEFFICIENT_NAMES = {"coefficient", "coeff", "coef", "weight", "value", "c"}
_CONTAINERS = {"paulis", "terms", "hamiltonian", "labels"}
CONSTANT_NAMES = {"offset", "constant", "const", "identity", "shift", "repulsion", "core", "ecore", "scale", "factor"}
_NOTES = {"name", "title", "description", "comment", "note", "notes", "source", "author", "date", "version", "id"}
_COUNTS = {"n", "num", "qubits", "nqubits", "count", "size", "seed", "layers", "electrons", "orbitals", "version", "id"}


class _Map(list[tuple[str, Any]]):
    """A JSON object as its pairs, since a dict would lose a repeated word."""


def read_json(text: str, terms: Terms) -> None:
    try:
        data = json.loads(text, object_pairs_hook=_Map)
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno}: invalid JSON: {error.msg}") from None
    data = _unwrapped(data)
    if not isinstance(data, list):
        raise ValueError("the JSON must be a map from words to coefficients, or a list of terms")
    for index, entry in enumerate(data):
        try:
            terms.add(*((_coefficient(entry[1]), entry[0]) if isinstance(data, _Map) else _term(entry)))
        except (ValueError, TypeError, OverflowError) as error:
            raise ValueError(f"term {index + 1}: {error}") from None


def _unwrapped(data: Any) -> Any:
    """The terms, which may stand under a key beside other data."""
    if not isinstance(data, _Map) or not (found := [value for key, value in data if key.lower() in _CONTAINERS]):
        return data
    if len(found) > 1:
        raise ValueError(f"more than one of the keys {sorted(_CONTAINERS)} is present")
    terms = _unwrapped(found[0]) if isinstance(found[0], _Map) else found[0]
    others = [(key, value) for key, value in data if key.lower() not in _CONTAINERS]
    for index, (key, values) in enumerate(others):
        if key.lower().removesuffix("s") in COEFFICIENT_NAMES and key.endswith("s"):
            if not (type(values) is type(terms) is list and len(values) == len(terms)):
                raise ValueError(f"{key!r} must be a list with one number for each word")
            terms = [[label, value] for label, value in zip(terms, values, strict=True)]
            del others[index]
            break
    for key, value in others:
        if lost := _could_count(key, value):
            raise ValueError(
                f"the key {lost!r} would be lost; write a constant as a term with the identity word, or remove the key"
            )
    if unread := [key for key, _ in others if not _is_named(key, _NOTES | _COUNTS)]:
        warnings.warn(f"only the terms are read, and not the keys {', '.join(map(repr, unread))}", stacklevel=4)
    return terms


def _is_named(key: str, names: set[str]) -> bool:
    return not names.isdisjoint(map(str.lower, re.findall(r"[A-Z]?[a-z]+|[A-Z]+", key)))


def _could_count(key: str, value: Any, in_table: bool = False) -> str | None:
    """The key of a number that may be part of the Hamiltonian. Tables of whole numbers are graphs and layouts."""
    if isinstance(value, list):
        inner = not _is_named(key, CONSTANT_NAMES)
        pairs = value if isinstance(value, _Map) else [(key, part) for part in value]
        lost = (_could_count(name if inner else key, part, inner) for name, part in pairs)
        return next((name for name in lost if name), None)
    if isinstance(value, str):
        is_number = is_coefficient(value) and not _is_named(key, _NOTES | _COUNTS)
        return key if is_number or (is_word(value) and not _is_named(key, _NOTES)) else None
    if not value or value is True:
        return None
    harmless = _is_named(key, _COUNTS) or (in_table and not is_word(key))
    return None if key == "version" or (type(value) is int and harmless and not _is_named(key, CONSTANT_NAMES)) else key


def _coefficient(value: Any) -> Any:
    if isinstance(value, _Map) and sorted(key for key, _ in value) in (["imag", "real"], ["im", "re"], ["real"]):
        return complex(*(part for _, part in sorted(value, reverse=True)))
    return complex(*value) if type(value) is list and len(value) == 2 else value


def _term(entry: Any) -> tuple[Any, str]:
    if isinstance(entry, _Map):  # the word first, and then all else must be one coefficient
        named = sorted(entry, key=lambda pair: pair[0].lower() not in WORD_NAMES)
        if len(named) == 2 and named[0][0].lower() in WORD_NAMES and named[1][0].lower() in COEFFICIENT_NAMES:
            return _term([value for _, value in named])
    elif isinstance(entry, list) and len(entry) == 2:
        for label, value in (entry, entry[::-1]):
            if isinstance(label, str) and not is_coefficient(label):
                return _coefficient(value), label
    elif isinstance(entry, list) and len(entry) == 3 and isinstance(entry[0], str) and type(entry[1]) is list:
        return _coefficient(entry[2]), " ".join(f"{p}{q!r}" for p, q in zip(entry[0], entry[1], strict=True))
    raise ValueError(f"{str(entry)[:80]} is not a word with its coefficient")
