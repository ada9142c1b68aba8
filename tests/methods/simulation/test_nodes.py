"""The points that stand for the rows."""

import numpy as np
from scipy import special

from pymediate.methods.simulation.quadrature import chebyshev_compress


def test_compressed_points_average_like_the_rows():
    values = np.random.default_rng(0).normal(size=(2, 3, 900))
    points, weights = chebyshev_compress(values, np.full((1, 900), 1 / 900), 0.5)
    assert points.shape[-1] < 150
    found = np.sum(special.ndtr(points / 0.5 - 1) * weights, axis=-1)
    np.testing.assert_allclose(found, special.ndtr(values / 0.5 - 1).mean(axis=-1), atol=1e-10)
