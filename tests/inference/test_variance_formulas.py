"""Single formulas of variances and intervals, against the textbook's or a library's."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from pymediate import mediate
from pymediate.inference.clusters import small_sample_factor
from pymediate.inference.heavy_tails import HeavyTails
from pymediate.inference.uncertainty import Draws, Pooled
from pymediate.inference.working_model import _error_moments


@pytest.fixture(scope="module")
def clustered():
    m, y = np.random.default_rng(0).normal(size=(2, 60))
    data = pd.DataFrame({"T": np.arange(60) % 2, "M": m, "Y": m + y, "g": np.arange(60) // 10})
    result = mediate("M ~ T", "Y ~ T + M", data, cluster="g", inference="bootstrap", draws=50)
    return data, result._fit.first


def test_the_small_sample_factor_is_that_of_statsmodels(clustered):
    data, analysis = clustered
    corrected, plain = (
        smf.ols("Y ~ T + M", data)
        .fit(cov_type="cluster", cov_kwds={"groups": data["g"], "use_correction": use})
        .bse["M"]
        for use in (True, False)
    )
    assert small_sample_factor(analysis.sample, 3) == pytest.approx((corrected / plain) ** 2)


def test_a_cluster_bootstrap_multiplies_the_variance_by_g_over_g_less_one(clustered):
    assert clustered[1].uncertainty.inflation ** 2 == pytest.approx(6 / 5)


def test_bca_limits_are_those_of_scipy():
    x = np.random.default_rng(0).exponential(size=25)
    expected = stats.bootstrap((x,), np.mean, n_resamples=2000, random_state=1)
    jackknife = (x.sum() - x[:, None]) / (len(x) - 1)
    draws = Draws(x.mean(keepdims=True), expected.bootstrap_distribution[:, None], jackknife)
    table = draws.table(lambda values: values, 0.95)
    np.testing.assert_allclose(np.r_[table.conf_low, table.conf_high], expected.confidence_interval)


def test_pooled_draws_have_rubins_total_variance():
    noise, estimates = np.random.default_rng(1).normal(size=(4000, 1)), [0.0, 2.0, 4.0]
    pooled = Pooled([Draws(np.array([value]), value + noise) for value in estimates], 1e6)
    expected = np.sqrt(noise.var() + (1 + 1 / 3) * np.var(estimates, ddof=1))
    for table in (pooled.table, pooled.ratio_table):
        assert table(lambda values: values, 0.95).std_error[0] == pytest.approx(expected, rel=0.03)


def test_heavy_tails_follow_satterthwaites_rule():
    variance, part, part_freedom = 4.0, 1.0, 2.0
    satterthwaite = variance**2 / (part**2 / part_freedom)
    tails = HeavyTails(np.sqrt([[part]]), np.array([part_freedom]))
    freedom = tails.freedom(np.ones((1, 1)), np.sqrt([variance]), np.inf)
    assert 1 / freedom[0] == pytest.approx(1 / satterthwaite - 1 / 100)


def test_large_and_small_clusters_count_alike_in_the_working_correlation():
    """The errors of one cluster are all equal, and those of the other sum to zero."""
    errors, units = np.r_[np.ones(20), np.tile([1.0, -1.0], 100)], np.repeat([0, 1], [20, 200])
    assert _error_moments(errors, np.ones(220), units) == pytest.approx((1, 0.5), abs=0.02)
