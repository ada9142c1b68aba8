"""The multiply robust estimator."""

import numpy as np
import pytest
from calibration import RIGHT, sample, true_effects
from helpers import assert_recovers, assert_same, fit
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from pymediate import MediationError, MultiplyRobust, datasets


def worst_z(result):
    effects = result.effects.loc[["acme_treated", "ade_control"]]
    return ((effects["estimate"] - true_effects()) / effects["std_error"]).abs().max()


@pytest.mark.parametrize(
    ("formulas", "treatment", "leaning"),
    [
        ((RIGHT[0], "Y ~ T*M + X"), "T ~ X + Q", "simulation"),
        (("M ~ T*X", RIGHT[1]), "T ~ X + Q", "rmpw"),
        pytest.param(("M ~ T*X", RIGHT[1]), "T ~ X + Q", "simulation", marks=pytest.mark.slow),
        pytest.param(RIGHT, "T ~ 1", "rmpw", marks=pytest.mark.slow),
    ],
)
def test_any_one_model_may_be_wrong(formulas, treatment, leaning):
    data = sample(0, 200_000, confounded=True)
    assert worst_z(fit(data, formulas, method="multiply_robust", treatment_formula=treatment)) < 4
    if leaning == "rmpw":  # without precision covariates, which would mend a part of it
        other = fit(data, (formulas[0], "Y ~ T*M"), method="rmpw", treatment_formula=treatment)
    else:
        other = fit(data, formulas, method="simulation", inference="delta")
    assert worst_z(other) > 6


@pytest.mark.parametrize("outcome", ["gaussian", "logit", "ordered_logit"])
@pytest.mark.parametrize("mediator", ["gaussian", "logit", "multinomial", "poisson"])
def test_multiply_robust_recovers_the_truth(mediator, outcome):
    study = datasets.simulate(4000, mediator=mediator, outcome=outcome, confounded=True, seed=0)
    assert_recovers(
        fit(study.data, method="multiply_robust", mediator_family=mediator), study.truth
    )


def test_learners_need_no_functional_form():
    data = sample(1, 12000, confounded=True).drop(columns="Q")
    small = {"max_depth": 2, "max_iter": 60}
    learners = HistGradientBoostingRegressor(**small), HistGradientBoostingClassifier(**small)
    assert worst_z(fit(data, method=MultiplyRobust(learners, folds=3))) < 4
    assert worst_z(fit(data, method="multiply_robust")) > 6


def test_cross_fitting_depends_on_neither_seed_nor_row_order(linear):
    data = linear.assign(w=np.linspace(0.5, 2, 400), g=np.arange(400) // 4)
    method = MultiplyRobust(
        (make_pipeline(PolynomialFeatures(), LinearRegression()), LogisticRegression(tol=1e-10))
    )
    first = fit(data, method=method, weights="w", cluster="g", seed=1)
    second = fit(
        data.sample(frac=1, random_state=0), method=method, weights="w", cluster="g", seed=2
    )
    assert_same(first, second, ("estimate", "std_error"), 1e-5)
    assert len(first.weights) == 400
    assert first.outcome_model is None
    with pytest.raises(MediationError, match="regressor"):
        fit(data, method=MultiplyRobust(LogisticRegression()))
    with pytest.raises(MediationError, match="learners do not give"):
        first.balance()
