"""How the terms of an exact propagation are spread over weights and frequencies."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass

from torchprop import _checks
from torchprop.circuit.circuit import Circuit
from torchprop.lowering.steps import lower
from torchprop.methods.problem import checked_single
from torchprop.pauli.sums import PauliSum


@dataclass(frozen=True)
class Histograms:
    """Counts of terms. A term survives if its word has an expectation value in the initial state.

    >>> import torchprop as tp
    >>> counts = tp.analysis.term_histograms(tp.ansatz.local_entangler(2, 1), tp.PauliSum([(1, 'Z0')]))
    >>> counts.surviving_by_weight
    Counter({1: 1, 2: 1})
    """

    surviving_by_weight: Counter[int]
    trimmed_by_weight: Counter[int]
    surviving_by_frequency: Counter[int]
    trimmed_by_frequency: Counter[int]


def term_histograms(circuit: Circuit, observable: PauliSum, *, max_words: int = 2_000_000) -> Histograms:
    """Count paths through the graph of words, without listing them.

    Trimmed terms are counted too, so nothing can be trimmed early, and the cost is that of
    every word in the light cone. It is refused past `max_words` of them.

    Args:
        circuit, observable: As for `propagate`, with one observable.

    >>> import torchprop as tp
    >>> counts = tp.analysis.term_histograms(tp.ansatz.local_entangler(2, 1), tp.PauliSum([(1, 'Z0')]))
    >>> counts.surviving_by_frequency
    Counter({3: 1, 4: 1})
    """
    lowered = lower(circuit, list(checked_single(circuit, observable)._terms))
    max_words = _checks.integer(max_words, "max_words")
    # A word's counts by frequency are the digits of one integer, so a shift raises the frequency.
    digit = len(lowered.steps) + len(lowered.words).bit_length() + 1
    counts: dict[tuple[int, int], int] = {(x, z): 1 for x, z, _ in lowered.words}
    branches = (lowered.row_scales != 0).tolist()
    for step in lowered.steps:
        following: dict[tuple[int, int], int] = defaultdict(int)
        for (x, z), count in counts.items():
            pattern = sum((((x & pz) ^ (z & px)).bit_count() & 1) << k for k, (px, pz, _) in enumerate(step.probes))
            raised = count << digit if pattern and step.counted else count
            for taken, word in zip(
                branches[step.row + pattern], ((x, z), (x ^ step.flip[0], z ^ step.flip[1])), strict=True
            ):
                if taken:
                    following[word] += raised
        counts = following
        if len(counts) > max_words:
            raise ValueError(f"the light cone holds more than max_words={max_words:,} words")

    totals: dict[tuple[bool, int], int] = defaultdict(int)
    for (x, z), count in counts.items():
        totals[x != 0, (x | z).bit_count()] += count
    by_weight: tuple[Counter[int], ...] = Counter(), Counter()
    by_frequency: tuple[Counter[int], ...] = Counter(), Counter()
    for (trimmed, weight), total in totals.items():
        for frequency in range(total.bit_length() // digit + 1):
            if count := (total >> frequency * digit) % (1 << digit):
                by_weight[trimmed][weight] += count
                by_frequency[trimmed][frequency] += count
    return Histograms(*by_weight, *by_frequency)
