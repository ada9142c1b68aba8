"""Shorthand for the tests."""

import json
import warnings
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
from scipy import stats

from pymediate import MediationWarning, mediate
from pymediate.choices import FamilyName

ROOT = Path(__file__).parent.parent
FORMULAS = "M ~ T + X", "Y ~ T*M + X"
MAIN = ["acme_treated", "acme_control", "ade_control", "ade_treated", "total"]
CASES = json.loads((ROOT / "tests/reference/cases.json").read_text())
FAMILIES = [name for name in get_args(FamilyName) if name != "auto"]


def sizes(quick, full):
    """A simulation's size in the default run, and its full size behind the slow marker."""
    return [quick, pytest.param(full, marks=pytest.mark.slow)]


def mostly_slow(cases, quick):
    """The cases, of which only the ``quick`` ones are in the default run."""
    return [
        pytest.param(
            *np.array(case, dtype=object, ndmin=1), marks=() if case in quick else pytest.mark.slow
        )
        for case in cases
    ]


def fit(data, formulas=FORMULAS, **arguments):
    return mediate(*formulas, data=data, **{"seed": 0, "progress": False, **arguments})


def text_of(warning):
    """Without the code that ends it."""
    return str(warning).removesuffix(f" [check: {getattr(warning, 'code', None)}]")


def warnings_of(data, formulas=FORMULAS, **arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MediationWarning)
        fit(data, formulas, **arguments)
    return [text_of(warning.message) for warning in caught]


def note_of(result, code):
    """What a check found, which must be a note."""
    status, finding, _ = result.diagnostics().loc[code]
    assert status == "note"
    return finding


def main_rows(frame):
    return frame[frame.index.get_level_values("effect").isin(MAIN)]


def estimates(data, formulas=FORMULAS, **arguments):
    return main_rows(fit(data, formulas, **{"draws": 8, **arguments}).effects)[
        "estimate"
    ].to_numpy()


def assert_same(first, second, columns=("estimate",), tolerance=1e-7):
    for column in columns:
        np.testing.assert_allclose(
            main_rows(first.effects)[column],
            main_rows(second.effects)[column],
            rtol=tolerance,
            atol=tolerance / 100,
        )


def z_scores(result, truth):
    effects = main_rows(result.effects)
    return ((effects["estimate"] - truth) / effects["std_error"]).dropna().abs()


def assert_recovers(result, truth):
    """Within four standard errors: wrong by chance about once in 16,000 effects."""
    found = z_scores(result, truth)
    assert len(found) >= 3
    assert found.max() < 4, found


def assert_rate(hits, rate=0.95):
    """The share of hits is one that ``rate`` gives 999 times in 1,000."""
    low, high = stats.binom.interval(0.999, len(hits), rate)
    assert low <= np.sum(hits) <= high, np.mean(hits)
