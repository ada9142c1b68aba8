"""The multisite variances, each against a direct calculation."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit

from pymediate import Multisite
from pymediate.effects.between_sites import bootstrap_t_table
from pymediate.inference.uncertainty import Draws
from pymediate.methods.multisite.means import DIRECT, INDIRECT
from pymediate.methods.multisite.slopes import SiteSlopes
from pymediate.methods.weights.site_arms import SiteArms


def without_effects(sites):
    """The default estimator, on sites of 24 in which the mediator and the outcome are noise."""
    rows = np.arange(24 * sites)
    m, y = np.random.default_rng(0).normal(size=(2, len(rows)))
    data = pd.DataFrame({"site": rows // 24, "T": rows % 2, "M": m, "Y": y})
    arguments = {"site": "site", "randomized": True, "inference": "naive"}
    result = fit(data, ("M ~ T", "Y ~ T*M"), method=Multisite("equal"), **arguments)
    return result._fit.first.estimator


def test_equal_sites_give_the_sample_variance_less_the_mean_sampling_variance():
    estimator = without_effects(6)
    sites = estimator.fitted_sites[0]
    expected = sites.contrasts[DIRECT].var(ddof=1) - sites.sampling[DIRECT, DIRECT].mean()
    assert estimator.estimate[estimator.between_positions(0)[0]] == pytest.approx(expected)


def test_the_sampling_variance_of_a_product_of_two_noises_is_unbiased():
    sites = without_effects(1000).fitted_sites[0]
    observed = sites.contrasts[INDIRECT].var()
    assert sites.sampling[INDIRECT, INDIRECT].mean() == pytest.approx(observed, rel=0.3)


def test_expected_squared_residuals_follow_the_hat_matrix():
    generator = np.random.default_rng(0)
    arm, m = np.repeat([0, 1], 7), generator.exponential(size=14)
    weights, variances = generator.uniform(0.5, 2, size=(2, 14))
    slopes = SiteSlopes(SiteArms(arm, weights), 1, m, m)
    x, w = np.column_stack([np.ones(7), m[7:]]), weights[7:]
    to_residuals = np.eye(7) - x @ np.linalg.solve(x.T * w @ x, x.T * w)
    expected = to_residuals**2 @ variances[7:]
    np.testing.assert_allclose(slopes._expected_squares(variances)[7:], expected)


def test_the_limits_are_the_bootstrap_t_interval():
    generator = np.random.default_rng(0)
    t, errors = generator.exponential(size=(2001, 3)) - 1, generator.uniform(1, 2, (2001, 3))
    draws = Draws(np.repeat([20.0, 2.0], 3), np.hstack([20 + t * errors, errors]))
    table = bootstrap_t_table([draws], 0.9)
    expected = 20 - 2 * np.quantile(t, [0.95, 0.05], axis=0)
    np.testing.assert_allclose([table.conf_low, table.conf_high], expected, atol=0.1)
