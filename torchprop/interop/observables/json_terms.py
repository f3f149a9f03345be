"""Hamiltonians in JSON: maps from words to coefficients, and lists of terms."""

from __future__ import annotations

import json
from typing import Any

from torchprop.interop.observables.terms import Terms, is_coefficient

WORD_NAMES = {"label", "word", "pauli", "term", "operator", "string", "op", "observable", "paulistring", "pauliword"}
COEFFICIENT_NAMES = {"coefficient", "coeff", "coef", "weight", "value", "c"}
_CONTAINERS = {"paulis", "terms", "hamiltonian", "labels"}
_CONSTANTS = {"offset", "constant", "identity", "shift"}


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
    if constants := [key for key, value in data if key.lower() in _CONSTANTS and value]:
        raise ValueError(f"the key {constants[0]!r} would be lost; write it as a term with the identity word")
    for key, values in data:
        if key.lower().removesuffix("s") in COEFFICIENT_NAMES and key.endswith("s"):
            if not (type(values) is type(found[0]) is list and len(values) == len(found[0])):
                raise ValueError(f"{key!r} must be a list with one number for each word")
            return [[label, value] for label, value in zip(found[0], values, strict=True)]
    return _unwrapped(found[0])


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
