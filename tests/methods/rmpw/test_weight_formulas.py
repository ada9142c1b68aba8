"""Parts of the weights, each against a direct calculation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import fit


@pytest.fixture(scope="module")
def data():
    generator = np.random.default_rng(0)
    arm, (x, u, v, e) = np.arange(400) % 2, generator.normal(size=(4, 400))
    a, b = 1 * (0.5 * arm + 0.5 * x + u > 0), 1 * (0.5 * arm - 0.5 * x + v > 0)
    event, censoring = generator.exponential(size=(2, 400)) * np.exp([0.3 * a, 0.5 * x])
    columns = {"T": arm, "X": x, "A": a, "B": b, "Y": a + b + 2 * x + e}
    return pd.DataFrame(
        columns | {"time": np.minimum(event, censoring), "event": 1 * (event < censoring)}
    )


def test_the_common_support_by_hand(data):
    table = fit(data, ("A ~ T + X", "Y ~ T*A"), method="rmpw", randomized=True).support()
    for arm, (_, rows) in enumerate(table.groupby("score", sort=False)):
        model = smf.logit("A ~ X", data[data["T"] == arm]).fit(disp=0)
        score = model.predict(data, which="linear")
        groups, margin = score.groupby([data["T"], data["A"]]), 0.2 * score.std(ddof=0)
        np.testing.assert_allclose(rows["lower"], groups.min().max() - margin, rtol=1e-6)
        np.testing.assert_allclose(rows["upper"], groups.max().min() + margin, rtol=1e-6)


def test_one_of_several_mediators_has_the_indirect_effects_of_its_own_analysis(data):
    several = fit(data, (["A ~ T + X", "B ~ T + X"], "Y ~ T*(A + B) + X"), method="rmpw")
    alone = fit(data, ("A ~ T + X", "Y ~ T*A + X"), method="rmpw")
    names = ["acme_control", "acme_treated"]
    np.testing.assert_allclose(
        several.through["A"].effects.loc[names, "estimate"], alone.effects.loc[names, "estimate"]
    )


def test_the_influence_of_the_censoring_weights_is_their_derivative(data):
    formulas = "A ~ T + X", "Surv(time, event) ~ T*A + X"
    result = fit(data, formulas, method="rmpw", horizon=0.8, randomized=True)
    censoring = result._fit.first.estimator.censoring
    known = censoring.fitted[0] > 0
    steps = 0.2 * np.eye(len(data))[:20]
    up, down = (np.log(censoring.weights(1 + step)[:, known]).sum(1) for step in (steps, -steps))
    influence = censoring.carried(known[:, None] * 1.0)[:20, 0]
    np.testing.assert_allclose(influence, (up - down) / 0.4, atol=0.02)
