"""The bound of the paper's Appendix D."""

from __future__ import annotations

from torchprop import _checks


def truncation_bound(
    num_qubits: int,
    num_parameters: int,
    *,
    max_weight: int | None,
    max_frequency: int | None,
    c0: float,
    alpha: float,
    beta: float,
) -> float:
    """The worst error of a truncation, if every term is at most c0 · alpha^weight · beta^frequency.

    It is c0 (A^(w+1) + B^(f+1)) / ((1 - A)(1 - B)), with A = 3 · qubits · alpha and
    B = 2 · parameters · beta, and is refused unless both are below 1. The constants are an
    assumption that cannot be read off a circuit; `truncation_error` measures instead.

    Args:
        num_qubits, num_parameters: Of the circuit.
        max_weight, max_frequency: The cutoffs w and f; None for one that is not used.
        c0, alpha, beta: The constants of the assumption.

    >>> truncation_bound(1, 1, max_weight=1, max_frequency=2, c0=1, alpha=1 / 6, beta=1 / 4)
    1.5
    """
    for name, value in (("c0", c0), ("alpha", alpha), ("beta", beta)):
        if _checks.real(value, name) <= 0:
            raise ValueError(f"{name} must be positive, got {value}")
    a = 3 * _checks.integer(num_qubits, "num_qubits", 1) * alpha
    b = 2 * _checks.integer(num_parameters, "num_parameters", 1) * beta
    if a >= 1 or b >= 1:
        raise ValueError(
            f"the bound says nothing here: A = {a:.3g} and B = {b:.3g} must both be below 1, "
            f"which needs alpha < {alpha / a:.3g} and beta < {beta / b:.3g}"
        )
    tails = ((a, max_weight, "max_weight"), (b, max_frequency, "max_frequency"))
    total = sum(base ** (_checks.integer(cutoff, name) + 1) for base, cutoff, name in tails if cutoff is not None)
    return c0 * total / ((1 - a) * (1 - b))
