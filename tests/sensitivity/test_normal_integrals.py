"""The normal integrals behind the curves."""

import numpy as np
import pytest
from scipy import special, stats

from pymediate.families import make_family
from pymediate.families.bivariate_normal import bivariate_cdf
from pymediate.sensitivity.outcome_shift import CategoryShift
from pymediate.sensitivity.row_grid import RowGrid
from pymediate.sensitivity.truncated_normal import quick_cdf, truncated_moments


def test_truncated_and_bivariate_normal():
    low, high = np.array([-8.0, -0.5, 3.0]), np.array([0.0, 1.0, 8.0])
    mean, variance = stats.truncnorm.stats(low, high)
    np.testing.assert_allclose(truncated_moments(low, high), [mean, 1 - variance], atol=1e-9)
    for r in (-0.9, 0.3):
        points = np.array([[0.0, 0.0], [-1.0, 2.0], [1.5, 0.2], [-0.3, -2.0]])
        expected = stats.multivariate_normal([0, 0], [[1, r], [r, 1]]).cdf(points)
        np.testing.assert_allclose(bivariate_cdf(*points.T, r), expected, atol=1e-5)


@pytest.mark.parametrize("r", [-0.999, -0.95, -0.5, 0.1, 0.8, 0.99])
def test_the_bivariate_normal_equals_owens_t(r):
    a, b = np.random.default_rng(0).uniform(-5, 5, (2, 2000))
    root = np.sqrt(1 - r**2)
    wedges = special.owens_t(a, (b / a - r) / root) + special.owens_t(b, (a / b - r) / root)
    expected = (special.ndtr(a) + special.ndtr(b)) / 2 - wedges - (a * b < 0) / 2
    np.testing.assert_allclose(bivariate_cdf(a, b, r), expected, atol=2e-8)


def test_the_quick_distribution_function():
    x = np.linspace(-9, 9, 2001, dtype=np.float32)
    np.testing.assert_allclose(quick_cdf(x), special.ndtr(x), atol=1e-5)


@pytest.mark.parametrize(("purpose", "tolerance"), [("estimate", 1e-9), ("draws", 1e-4)])
@pytest.mark.parametrize("gap", [0.1, 0.6, 1.5, 3.0])
def test_hermite_expansion_equals_the_direct_sum(gap, purpose, tolerance):
    probits, slopes = np.random.default_rng(0).normal(size=(3, 4, 5)) * 2, np.linspace(-3, 3, 21)
    shift = CategoryShift(slopes, np.empty(0), purpose, make_family("probit"), 0)
    for z in probits:
        shift.add(np.array(1 / 3), z, np.full((4, 5), gap))
    expected = special.ndtr(probits - gap * slopes[:, None, None, None]) - special.ndtr(probits)
    np.testing.assert_allclose(shift.total(), expected.mean(1), atol=tolerance)


@pytest.mark.parametrize("spread", [0.0, 0.03])
def test_a_grid_stands_for_the_rows(spread):
    rows = np.random.default_rng(0).normal(size=(3, 20_000)) * [[0.5], [spread], [0.6]]
    grid = RowGrid(rows, np.full(20_000, 1 / 20_000), 0.08)
    exact, found = (special.ndtr(x[0] + 2 * x[1] - x[2]) for x in (rows, grid.points))
    assert len(found) < 20_000 / 1.5
    assert grid.weights @ found == pytest.approx(exact.mean(), abs=1e-7)
    np.testing.assert_allclose(grid.on_rows(found, slice(None)), exact, atol=2e-5)
