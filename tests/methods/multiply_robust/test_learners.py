"""Learners repeat, and get the weights, however they are nested."""

import numpy as np
import pytest
from helpers import fit
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import StackingRegressor, VotingRegressor
from sklearn.linear_model import LassoCV, LinearRegression
from sklearn.model_selection import GridSearchCV, KFold, ShuffleSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import ExtraTreeRegressor

from pymediate import MediationError, MultiplyRobust


def effects(data, learner, **arguments):
    return fit(data, method=MultiplyRobust(learner, folds=2), **arguments).effects.to_numpy()


def scaled(learner):
    return make_pipeline(StandardScaler(), learner)


RANDOM = {
    "splitter": scaled(LassoCV(cv=KFold(2, shuffle=True))),
    "stack": StackingRegressor([("a", LinearRegression())], cv=KFold(2, shuffle=True)),
    "candidate": GridSearchCV(
        Pipeline([("last", LinearRegression())]),
        {"last": [ExtraTreeRegressor(min_samples_leaf=20)]},
        cv=ShuffleSplit(1),
    ),
}


@pytest.mark.parametrize("name", RANDOM)
def test_one_seed_gives_one_answer(name, linear):
    before = repr(RANDOM[name])
    np.testing.assert_array_equal(effects(linear, RANDOM[name]), effects(linear, RANDOM[name]))
    assert repr(RANDOM[name]) == before


NESTED = {
    "pipeline in a pipeline": scaled(scaled(LinearRegression())),
    "pipeline in a search": GridSearchCV(scaled(LinearRegression()), {}, cv=2),
    "pipeline as a candidate": GridSearchCV(
        Pipeline([("last", KNeighborsRegressor())]), {"last": [scaled(LinearRegression())]}, cv=2
    ),
    "pipeline in a vote": VotingRegressor([("a", scaled(LinearRegression()))]),
    "transformed target": TransformedTargetRegressor(scaled(LinearRegression())),
}


@pytest.mark.parametrize("name", NESTED)
def test_weights_reach_a_nested_learner(name, linear):
    data = linear.assign(w=np.exp(linear["M"] / 2))
    np.testing.assert_allclose(
        effects(data, NESTED[name], weights="w"),
        effects(data, LinearRegression(), weights="w"),
        rtol=1e-7,
    )


def test_a_learner_that_takes_no_weights(linear):
    with pytest.raises(MediationError, match="With weights=, use a learner"):
        effects(linear.assign(w=np.linspace(1, 2, 400)), scaled(KNeighborsRegressor()), weights="w")
