"""The engines behind arrows and controlled means agree where more than one applies."""

import pytest
from helpers import fit
from numpy.testing import assert_allclose

from pymediate import datasets

pytestmark = pytest.mark.filterwarnings("ignore::pymediate.MediationWarning")
ERRORS = ["estimate", "std_error"]


@pytest.mark.parametrize("outcome", ["gaussian", "logit"])
def test_a_graph_agrees_with_a_triangle_that_has_its_second_mediator_as_a_covariate(outcome):
    data = datasets.simulate(300, outcome=outcome, seed=0).data
    data["N"] = data.index % 2
    formula = "Y ~ T*M + N + X"
    triangle = fit(data, ("M ~ T + X", formula), inference="delta")
    graph = fit(data, (["M ~ T + X", "N ~ T"], formula), inference="delta")
    shared = ["T -> M", "M -> Y", "M -> Y (control)", "M -> Y (treated)"]
    assert_allclose(graph.paths().loc[shared, ERRORS], triangle.paths().loc[shared, ERRORS], 1e-5)
    held = fit(data, ("M ~ T + X", formula), inference="delta", at={"N": 1})
    assert_allclose(
        graph.controlled_direct([{"M": m, "N": 1} for m in (0, 2)])[ERRORS],
        held.controlled_direct([0, 2])[ERRORS],
        1e-5,
    )


def test_weights_and_saturated_regressions_give_the_same_cell_means(binary):
    weights, models = (
        fit(binary, ("M ~ T", "Y ~ T*M"), method=method, draws=8)
        for method in ("rmpw", "simulation")
    )
    assert list(weights.paths().index) == list(models.paths().index)
    for ask in (lambda result: result.paths(), lambda result: result.controlled_direct([0, 1])):
        assert_allclose(ask(weights)["estimate"], ask(models)["estimate"], 1e-6)
