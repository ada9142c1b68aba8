"""Single formulas of variances and intervals, against the textbook's."""

import numpy as np
import pandas as pd
import pytest

from pymediate import mediate
from pymediate.inference.heavy_tails import HeavyTails
from pymediate.inference.uncertainty import Draws, Pooled


def test_a_cluster_bootstrap_multiplies_the_variance_by_g_over_g_less_one():
    m, y = np.random.default_rng(0).normal(size=(2, 60))
    data = pd.DataFrame({"T": np.arange(60) % 2, "M": m, "Y": m + y, "g": np.arange(60) // 10})
    result = mediate("M ~ T", "Y ~ T + M", data, cluster="g", inference="bootstrap", draws=50)
    assert result._fit.first.uncertainty.inflation**2 == pytest.approx(6 / 5)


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
