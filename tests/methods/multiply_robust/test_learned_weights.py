"""The ratio of the mediator's densities, as learned by Bayes' rule."""

import numpy as np
import pandas as pd
from helpers import fit
from scipy import special, stats
from sklearn.linear_model import LinearRegression, LogisticRegression

from pymediate import MultiplyRobust


def test_the_learned_ratio_is_the_true_one_under_a_confounded_treatment():
    generator = np.random.default_rng(0)
    x, u, e = generator.normal(size=(3, 4000))
    arm = 1 * (generator.random(4000) < special.expit(0.7 * x))
    m = 0.5 * arm + x + u
    data = pd.DataFrame({"T": arm, "X": x, "M": m, "Y": m + x + e})
    result = fit(data, method=MultiplyRobust((LinearRegression(), LogisticRegression()), folds=2))
    expected = stats.norm.logpdf(m, 0.5 * (1 - arm) + x) - stats.norm.logpdf(u)
    assert np.abs(np.log(result.weights["mediator_weight"]) - expected).mean() < 0.1
