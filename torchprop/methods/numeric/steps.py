"""Steps and words as arrays, and the rule that says which of them meet.

A word is a row of int64 limbs, first those of its X bits and then those of its Z bits, and stands
for the canonical form of `pauli.words.sign_of`. Its *distance* is its number of X bits: the
number of qubits that it flips in the initial state. Distant words add little to the expectation value.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchprop.lowering.steps import Step
from torchprop.pauli.words import Packed

CHUNK_BITS = 64  # the probes of a chunk of steps are the bits of one integer


@dataclass(frozen=True)
class Rule:
    """A word of size c gets the image that a rotation offers if c · sine · decay^(its distance) reaches `threshold`.

    A word that gets no image is still multiplied by the cosine, if that changes it, weighed in the
    same way, by `patience` times the threshold. Sizes and sines count each angle as uncertain by
    `radius`, which keeps what the gradient and the angles nearby need.

    Distance says little once the circuit has taken the state far from the initial one, as in a
    quench. So by default the decay is chosen from the angles. While it is below `NEAR_DECAY`, a
    diagonal image is always made, however small; in a quench that was found to bias the value.
    """

    threshold: float
    radius: float = 0.0
    decay: float | None = None
    patience: float = 1.0


NEAR_DECAY = 0.9


def decay_for(steps: Steps, factors: np.ndarray) -> float:
    """From 0.65 to 1, as the chance grows that the steps flip a qubit. Rotations with equal flips add their angles."""
    is_rotation = np.diff(steps.probe_starts) == 1
    cosines, sines = factors[steps.rows[is_rotation] + 1].T
    totals = np.bincount(steps.patterns[is_rotation], np.abs(np.arctan2(sines, cosines)), len(steps.flipped))
    chances = np.sin(np.minimum(totals, np.pi / 2) / 2) ** 2 @ steps.flipped
    typical = np.square(chances).sum() / max(chances.sum(), 1e-300)  # idle qubits do not count
    return float(np.interp(typical, [0.25, 0.5], [0.65, 1.0]))


class Steps(NamedTuple):
    """In the order they are propagated."""

    flips: np.ndarray  # [steps, limbs]
    probes: np.ndarray  # [probes, limbs]
    probe_starts: np.ndarray  # [steps + 1]; a rotation has one probe, and a channel two for each qubit
    rows: np.ndarray  # [steps]: the first of its rows of factors; see `lowering.steps.Step`
    finished: np.ndarray  # [steps, limbs / 2]: the X bits that no later step can clear
    chunks: np.ndarray  # the first step of each chunk, and the end
    patterns: np.ndarray  # [steps]: the row of `flipped` that holds its X bits
    flipped: np.ndarray  # [patterns, qubits] of 0 and 1


def pack(words: Iterable[Packed], num_qubits: int) -> np.ndarray:
    size = 8 * max(-(-num_qubits // 64), 1)
    data = bytearray(b"".join(x.to_bytes(size, "little") + z.to_bytes(size, "little") for x, z, _ in words))
    return np.frombuffer(data, "<i8").reshape(-1, size // 4)


def unpack(rows: np.ndarray) -> list[tuple[int, int]]:
    half = rows.shape[1] // 2
    return [
        (int.from_bytes(row[:half].tobytes(), "little"), int.from_bytes(row[half:].tobytes(), "little")) for row in rows
    ]


def of_rotations(axes: np.ndarray, for_value: bool = True) -> Steps:
    """Rotation k has the factors in row 2k + 1."""
    return _steps(axes, axes, np.arange(len(axes) + 1), 2 * np.arange(len(axes)), for_value)


def of_lowered(steps: Sequence[Step], num_qubits: int, for_value: bool = True) -> Steps:
    flips = pack((step.flip for step in steps), num_qubits)
    probes = pack((probe for step in steps for probe in step.probes), num_qubits)
    starts = np.cumsum([0, *(len(step.probes) for step in steps)])
    return _steps(flips, probes, starts, np.array([step.row for step in steps], np.int64), for_value)


def _steps(flips: np.ndarray, probes: np.ndarray, starts: np.ndarray, rows: np.ndarray, for_value: bool) -> Steps:
    """With `for_value`, only diagonal words are wanted at the end, and words that cannot become one are dropped."""
    half = flips.shape[1] // 2
    finished = np.zeros((len(flips), half), np.int64)
    if for_value and len(flips):
        finished[:-1] = np.bitwise_or.accumulate(flips[:0:-1, :half])[::-1]
        finished = ~finished
    chunks = [0]
    while chunks[-1] < len(flips):
        chunks.append(int(np.searchsorted(starts, starts[chunks[-1]] + CHUNK_BITS, "right")) - 1)
    distinct, patterns = np.unique(flips[:, :half], axis=0, return_inverse=True)
    flipped = np.unpackbits(np.ascontiguousarray(distinct).view(np.uint8), axis=1)
    arrays = np.ascontiguousarray(flips), np.ascontiguousarray(probes), starts, rows, finished, np.array(chunks)
    return Steps(*arrays, patterns.reshape(-1), flipped)
