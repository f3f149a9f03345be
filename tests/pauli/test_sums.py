import numpy as np
import pytest

import torchprop as tp


def test_arithmetic_keeps_order_and_zero_terms():
    a, b = tp.PauliSum([(1, "Z1 X0"), (2, "")]), tp.PauliSum([(1 + 0j, "X0 I2 Z1"), (3, "Y5")])
    assert list(a - b) == [(0, "X0 Z1"), (2, ""), (-3, "Y5")]
    assert np.float64(2) * a == a * 2 == sum([a, a]) == a / 0.5
    assert 1 - a == tp.PauliSum([(-1, "X0 Z1"), (-1, "")])
    assert ((a + b).num_qubits, str(a - b), eval(repr(a), vars(tp))) == (6, "0 X0 Z1 + 2 I - 3 Y5", a)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([(1j, "Z0")], "complex"),
        ([(float("nan"), "Z0")], "finite"),
        ([(1e308, "Z0"), (1e308, "Z0")], "finite"),
        ([("Z0", 1.0)], "real number"),
        *[([(1, word)], "malformed") for word in ("Q0", "X", "XZ", "X-1", "X0Z1", "X1.5", "X٣")],
        ([(1, "X0 Z0")], "repeated"),
        ([(1, "Z100000")], "limit"),
        ("Z0", "pairs"),
        ([(1, "Z0", 2)], "pair"),
    ],
)
def test_bad_terms(terms, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tp.PauliSum(terms)
