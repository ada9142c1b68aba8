"""Any long wait shows a bar."""

import threading
import time

import pytest
from helpers import fit

from pymediate import MediationError, progress
from pymediate.design import imputations
from pymediate.sensitivity import strength


@pytest.fixture
def slowed(monkeypatch):
    """Make a function that counts nothing outlast the bar's patience."""
    monkeypatch.setattr(progress, "PATIENCE", 0.01)

    def slow(module, name):
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a: time.sleep(0.15) or original(*a))

    return slow


@pytest.mark.parametrize("setting", ["auto", False])
def test_a_fit_without_draws_and_a_results_method(setting, linear, slowed, capsys):
    slowed(imputations, "build_sample"), slowed(strength, "r_squared")
    result = fit(linear, inference="delta", progress=setting)
    assert ("mediate: working" in capsys.readouterr().err) == bool(setting)
    result.sensitivity()
    assert ("sensitivity: working" in capsys.readouterr().err) == bool(setting)


def test_a_short_wait_is_silent(linear, monkeypatch, capsys):
    monkeypatch.setattr(progress, "PATIENCE", 600)
    fit(linear, progress="auto").sensitivity().summary()
    assert not capsys.readouterr().err


def test_an_error_leaves_no_thread(linear):
    before = set(threading.enumerate())
    with pytest.raises(MediationError):
        fit(linear, ("M ~ T + absent", "Y ~ T + M"), progress="auto")
    assert set(threading.enumerate()) <= before
