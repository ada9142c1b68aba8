"""Any long wait shows a bar, where somebody can watch it."""

import io
import threading
import time
from contextlib import redirect_stderr

import pytest
from helpers import fit

from pymediate import MediationError, progress
from pymediate.call import preparing
from pymediate.sensitivity import r_squared


@pytest.fixture
def watched(monkeypatch):
    monkeypatch.setattr(progress, "_is_watched", lambda: True)


@pytest.fixture
def slowed(monkeypatch):
    """Make a function that counts nothing outlast the bar's patience."""
    monkeypatch.setattr(progress, "PATIENCE", 0.01)

    def slow(module, name):
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a: time.sleep(0.15) or original(*a))

    return slow


@pytest.mark.parametrize("setting", ["auto", False])
def test_a_fit_without_draws_and_a_results_method(setting, linear, watched, slowed, capsys):
    slowed(preparing, "build_sample"), slowed(r_squared, "r_squared")
    result = fit(linear, inference="delta", progress=setting)
    assert ("mediate: working" in capsys.readouterr().err) == bool(setting)
    result.sensitivity()
    assert ("sensitivity: working" in capsys.readouterr().err) == bool(setting)


class Terminal(io.TextIOWrapper):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("place", "setting", "shown"),
    [
        ("file", "auto", False),
        ("file", True, True),
        ("terminal", "auto", True),
        ("notebook", "auto", True),
    ],
)
def test_a_log_gets_a_bar_only_if_asked(place, setting, shown, linear, slowed):
    slowed(preparing, "build_sample")
    stream = {
        "file": io.TextIOWrapper(io.BytesIO()),
        "terminal": Terminal(io.BytesIO()),
        "notebook": io.StringIO(),
    }[place]
    with redirect_stderr(stream):
        fit(linear, inference="delta", progress=setting)
    stream.seek(0)
    assert ("mediate: working" in stream.read()) == shown


def test_a_short_wait_is_silent(linear, watched, monkeypatch, capsys):
    monkeypatch.setattr(progress, "PATIENCE", 600)
    fit(linear, progress="auto").sensitivity().summary()
    assert not capsys.readouterr().err


def test_an_error_leaves_no_thread(linear, watched):
    before = set(threading.enumerate())
    with pytest.raises(MediationError):
        fit(linear, ("M ~ T + absent", "Y ~ T + M"), progress="auto")
    assert set(threading.enumerate()) <= before
