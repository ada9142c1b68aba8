"""The log-link families' variances against SciPy's distributions."""

import numpy as np
import pytest
from scipy import stats

from pymediate.families import make_family


@pytest.mark.parametrize(
    ("name", "extra", "distribution"),
    [
        ("poisson", [], stats.poisson(3)),
        ("gamma", [4.0], stats.gamma(4, scale=3 / 4)),
        ("negative_binomial", [0.5], stats.nbinom(2, 2 / 5)),
    ],
)
def test_the_variance_at_a_mean_of_three(name, extra, distribution):
    variance = make_family(name).variance(np.log([[[3.0]]]), np.log(extra).reshape(-1, 1, 1))
    assert variance.item() == pytest.approx(distribution.var(), rel=1e-5)
