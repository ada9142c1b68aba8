"""The U-statistic for a site's sampling variance."""

import numpy as np

from pymediate.methods.multisite.qin_hong import covariance_moments


def test_squared_covariance_equals_the_sum_over_disjoint_pairs():
    from itertools import permutations

    generator = np.random.default_rng(0)
    share = generator.dirichlet(np.ones(6))
    u, v = (x - share @ x for x in generator.normal(size=(2, 6)))
    kernel = np.subtract.outer(u, u) * np.subtract.outer(v, v) / 2
    fours = np.array(list(permutations(range(6), 4)))
    products = kernel[fours[:, 0], fours[:, 1]] * kernel[fours[:, 2], fours[:, 3]]
    threes = np.array(list(permutations(range(6), 3)))
    mixed = kernel[threes[:, 0], threes[:, 1]] * v[threes[:, 2]]
    expected = [
        np.average(products, weights=share[fours].prod(1)),
        -np.average(mixed, weights=share[threes].prod(1)),
    ]
    np.testing.assert_allclose(covariance_moments(share, u, v, np.sum), expected)
