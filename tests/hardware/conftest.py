import functools
import warnings

import pytest
from qiskit_ibm_runtime import fake_provider

import torchprop as tp


@functools.cache
def _fake(name):
    backend = getattr(fake_provider, f"Fake{name}")()
    with warnings.catch_warnings(action="ignore"):
        return backend, tp.hardware.Hardware.from_qiskit(backend)


@pytest.fixture
def fake():
    """A fake backend, and its description."""
    return _fake
