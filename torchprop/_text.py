"""Numbers as people read them."""

from __future__ import annotations

from decimal import Decimal


def count(number: int) -> str:
    """
    >>> count(1257590), count(9 * 10**103), count(10**400)
    ('1,257,590', '9.0e103', '1.0e400')
    """
    return f"{number:,}" if number < 10**12 else f"{Decimal(number):.1e}".replace("+", "")
