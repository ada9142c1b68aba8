"""differences() over many results."""

import numpy as np
import pytest
from helpers import fit

from pymediate import datasets


@pytest.fixture(scope="module")
def data():
    return datasets.simulate(1200, seed=0).data.assign(g=np.arange(1200) % 12)


def test_each_pair_is_the_difference_of_its_draws(data):
    results = fit(data, by="g", draws=200)
    found = results.differences()
    assert list(found.index.unique("comparison")[10:12]) == ["11 - 0", "2 - 1"]
    assert len(found) == 66 * 11
    gaps = results[7].draws - results[3].draws
    np.testing.assert_allclose(found.loc["7 - 3", "std_error"], gaps.std())
    np.testing.assert_allclose(found.loc["7 - 3", "conf_low"], gaps.quantile(0.025))


def test_analytic_errors_of_separate_subgroups_add(data):
    results = fit(data, by="g", method="rmpw", inference="two_step")
    errors = np.hypot(results[7].effects["std_error"], results[3].effects["std_error"])
    np.testing.assert_allclose(results.differences().loc["7 - 3", "std_error"], errors)
