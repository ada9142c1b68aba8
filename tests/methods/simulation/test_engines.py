"""Where two pieces of code compute one quantity, each against the other."""

import numpy as np
import pytest
from helpers import FORMULAS, fit

from pymediate import datasets
from pymediate.methods.simulation.estimator import ModelBased
from pymediate.methods.simulation.several.estimator import GraphMeans


def resample_counts(rows):
    return np.random.default_rng(1).multinomial(rows, np.full(rows, 1 / rows), 4) * 1.0


# The tolerances are for the estimate and for resamples, which a graph takes on a cheaper rule.
@pytest.mark.parametrize(
    ("mediator", "outcome", "terms", "tolerances"),
    [
        ("gaussian", "gaussian", "T*M + X", (1e-10, 1e-8)),
        ("gaussian", "logit", "T*M + X", (1e-8, 1e-8)),
        ("logit", "gaussian", "T*M + X", (1e-10, 1e-8)),
        ("logit", "logit", "T*M + X", (1e-10, 1e-8)),
        ("poisson", "gaussian", "T*M + X", (1e-6, 1e-4)),
        ("poisson", "logit", "T*M + X", (1e-6, 1e-4)),
        ("gaussian", "gaussian", "T*M + I(M**2) + X", (1e-7, 1e-3)),
        ("gamma", "logit", "T*log(M) + X", (1e-6, 1e-3)),
    ],
)
def test_a_graph_of_one_mediator_has_the_same_means(mediator, outcome, terms, tolerances):
    data = datasets.simulate(300, mediator=mediator, outcome=outcome, seed=0).data
    families = {"mediator_family": mediator, "outcome_family": outcome}
    result = fit(data, (FORMULAS[0], f"Y ~ {terms}"), method="simulation", draws=2, **families)
    sample, counts = result._fit.first.sample, resample_counts(len(data))
    single, graph = ModelBased(sample), GraphMeans.of(sample)
    for weights, tolerance in zip([None, counts], tolerances, strict=True):
        np.testing.assert_allclose(
            graph.compute(weights)[:, :4], single.compute(weights), rtol=0, atol=tolerance
        )


@pytest.mark.parametrize(
    "formulas", [("M ~ T", "Y ~ T*M"), ("M ~ T*X", "Y ~ T*M + s(X) + offset(X)")]
)
def test_linear_resamples_in_one_product_are_the_refits(formulas, linear):
    data = linear.assign(w=np.linspace(1, 3, len(linear)), M=linear["M"] + 1000)
    estimator = fit(data, formulas, weights="w", draws=2)._fit.first.estimator
    counts = resample_counts(len(data))
    assert estimator._linear_resamples is not None
    refitted = estimator.compute(counts * estimator.weights)
    np.testing.assert_allclose(estimator.resample(counts), refitted, rtol=1e-7)
