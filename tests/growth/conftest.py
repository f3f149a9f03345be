import pytest


@pytest.fixture
def without_exact_energies(monkeypatch):
    """As for a large problem."""
    monkeypatch.setattr("torchprop.growth.race.exact_within", lambda *_: None)
