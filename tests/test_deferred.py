"""Designs too large to keep give the answers of those that are kept."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import fit
from scale import call, terms_of, wide_data

from pymediate import RMPW, datasets, deferred
from pymediate.design import data as cache

FORMULAS = "M ~ T + X + G + I(2*X)", "Y ~ T*M + X + G"


@pytest.mark.parametrize(
    ("mediator", "formulas", "arguments"),
    [
        ("gaussian", FORMULAS, {"weights": "w"}),
        ("gaussian", ("M ~ T*X", "Y ~ T + s(M) + offset(X)"), {"draws": 16}),
        ("ordered_logit", FORMULAS, {"method": "simulation", "inference": "bca", "draws": 16}),
        ("logit", FORMULAS, {"cluster": "c"}),
        ("logit", ("M ~ T*X", "Y ~ T*M + G"), {"method": RMPW(strata=2), "draws": 16}),
        ("logit", FORMULAS, {"method": "multiply_robust"}),
        ("logit", FORMULAS, {"site": "c", "draws": 16}),
    ],
)
def test_the_same_answers(mediator, formulas, arguments, monkeypatch):
    data = datasets.simulate(600, mediator=mediator, seed=0).data
    data = data.assign(G=np.tile(list("abc"), 200), w=np.linspace(1, 2, 600), c=data.index // 40)

    def tables():
        result = pickle.loads(pickle.dumps(fit(data, formulas, **arguments)))
        found = [result.effects, result.paths(), result.coefficients()]
        if "site" not in arguments:
            found.append(result.sensitivity([0.3]).table)
        return found if result.outcome_model is None else [*found, result.outcome_model.conf_int()]

    kept = tables()
    monkeypatch.setattr(deferred, "MOST_CELLS", 0)
    for first, second in zip(kept, tables(), strict=True):
        pd.testing.assert_frame_equal(first, second, rtol=1e-5, atol=1e-8)


@pytest.mark.skipif(int(pd.__version__.split(".")[0]) < 3, reason="the table must be copied")
@pytest.mark.parametrize("mediator", ["score", "m"])
def test_memory_stays_under_four_times_the_frame(mediator, monkeypatch):
    monkeypatch.setattr(deferred, "MOST_CELLS", 0)
    monkeypatch.setattr(cache, "_MOST_CACHED_CELLS", 0)
    data = wide_data(300_000, 10, mediator, "y")
    call(data.head(500), mediator, "y", terms_of(10))
    tracemalloc.start()
    call(data, mediator, "y", terms_of(10))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.8 * data.memory_usage().sum()
