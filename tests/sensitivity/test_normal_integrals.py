"""The normal integrals behind the curves."""

import numpy as np
import pytest
from scipy import special, stats

from pymediate.sensitivity.normal_mediator import shifted_mixture
from pymediate.sensitivity.truncated import bivariate_cdf, moments


def test_truncated_and_bivariate_normal():
    low, high = np.array([-8.0, -0.5, 3.0]), np.array([0.0, 1.0, 8.0])
    mean, variance = stats.truncnorm.stats(low, high)
    np.testing.assert_allclose(moments(low, high), [mean, 1 - variance], atol=1e-9)
    for r in (-0.9, 0.3):
        points = np.array([[0.0, 0.0], [-1.0, 2.0], [1.5, 0.2], [-0.3, -2.0]])
        expected = stats.multivariate_normal([0, 0], [[1, r], [r, 1]]).cdf(points)
        np.testing.assert_allclose(bivariate_cdf(*points.T, r), expected, atol=1e-5)


@pytest.mark.parametrize("gap", [0.1, 1.0, 3.0])
def test_hermite_expansion_equals_the_direct_sum(gap):
    probits, slopes = np.random.default_rng(0).normal(size=(3, 4, 5)) * 2, np.linspace(-3, 3, 21)
    found = shifted_mixture(((np.ones(1), z) for z in probits), slopes, np.full((4, 5), gap))
    np.testing.assert_allclose(
        found, special.ndtr(probits - gap * slopes[:, None, None, None]).mean(1), atol=1e-9
    )
