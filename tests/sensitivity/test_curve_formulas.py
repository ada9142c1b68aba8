"""Single formulas of the sensitivity analyses, against a second way of computing them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from pymediate import mediate
from pymediate.sensitivity.linear import ArmSdRatios


def simulated(rows):
    x, a, b, y = np.random.default_rng(0).normal(size=(4, rows))
    t = np.arange(rows) % 2
    data = pd.DataFrame({"T": t, "X": x, "A": t + x + a, "B": t + 0.8 * a + 0.6 * b})
    return data.assign(M=(data["A"] > 0.5) * 1, Y=data["A"] + x + y, g=np.arange(rows) // 100)


def acme(result, rho):
    return result.sensitivity([rho]).table.set_index("effect")["estimate"]["acme"]


def test_the_arms_sd_ratios_have_the_covariance_of_their_influence():
    analysis = mediate("A ~ T + X", "Y ~ T * A + X", simulated(4000), inference="delta")._fit.first
    ratios = ArmSdRatios(analysis.sample, analysis.estimator)
    influence = ratios.influence(slice(None))
    np.testing.assert_allclose(ratios.covariance, influence.T @ influence, rtol=0.15)


def test_absorbed_groups_give_the_curve_of_their_dummies_with_correlated_mediators():
    data = simulated(400)
    absorbed, dummies = (
        mediate(
            [f"A ~ T + X {g}", f"B ~ T + X {g}"], f"Y ~ T + A + B + X {g}", data, inference="delta"
        ).through["A"]
        for g in ("| g", "+ C(g)")
    )
    assert acme(absorbed, -0.5) == pytest.approx(acme(dummies, -0.5), rel=0.01)


def test_the_weights_rho_is_the_correlation_of_their_change_with_the_outcome():
    data = simulated(400)
    treated = data[data["T"] == 1]

    def weights(formula):
        model = smf.logit(formula, data).fit(disp=0)
        control, observed = (model.predict(treated.assign(T=t)) for t in (0, 1))
        ratio = np.where(treated["M"] == 1, control / observed, (1 - control) / (1 - observed))
        return ratio / ratio.mean()

    expected = np.corrcoef(weights("M ~ T * X") - weights("M ~ T"), treated["Y"])[0, 1]
    result = mediate("M ~ T * X", "Y ~ T * M", data, method="rmpw", randomized=True)
    table = result.weight_sensitivity().loc["X"]
    np.testing.assert_allclose(table.loc[["acme_treated", "ade_control"], "rho"], expected, 1e-4)
