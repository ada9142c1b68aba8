"""The sample: several mediators, outcomes of several columns, and designs built once."""

import pickle
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from helpers import fit

from pymediate import MediationError, compare, datasets
from pymediate.design.build import build_sample, read_table
from pymediate.design.estimand import held_at, with_contrast
from pymediate.design.formula.matrices import Design
from pymediate.design.specification import Specification


@pytest.fixture
def in_series(linear):
    data = linear.assign(
        N=linear["M"] + np.cos(linear.index), Z=np.sin(linear.index), g=linear.index % 2
    )
    first, second = (
        build_sample(
            read_table(Specification(formula, "Y ~ T + M + N + X + Z + g", by="g"), data, {})
        )
        for formula in ("M ~ T + X + g", "N ~ T + M + Z + g")
    )
    outcome = replace(first.outcome, companions={"event": (data["X"] > 0).to_numpy()})
    mediators = first.formulas.mediators + second.formulas.mediators
    both = first.with_outcome(outcome).with_formulas(mediators=mediators)
    return with_contrast(both, None), data


def test_no_mediator_counts_as_a_covariate(in_series):
    sample = in_series[0]
    assert set(sample.formulas.pretreatment_terms().variables) == {"X", "Z", "g"}
    assert (sample.mediator.name, sample.left_out_covariates()) == ("M", ("Z",))
    second = replace(sample, focus=1)
    assert (second.mediator.name, second.left_out_covariates()) == ("N", ("X",))
    with pytest.raises(MediationError, match="not a covariate"):
        held_at(sample, {"N": 1})


def test_every_mediator_and_column_of_the_outcome_follows_the_rows(in_series):
    sample, data = in_series
    subgroup, rows = sample.subgroup(1), data[data["g"] == 1]
    for equation, name in zip(subgroup.formulas.mediators, "MN", strict=True):
        np.testing.assert_array_equal(equation.response.values, rows[name])
    np.testing.assert_array_equal(subgroup.outcome.companions["event"], rows["X"] > 0)
    assert "g" not in subgroup.formulas.terms.variables


@pytest.mark.parametrize(
    "arguments",
    [{"method": name} for name in ("simulation", "rmpw", "multiply_robust", "iv")]
    + [{"site": "site"}, {"randomized": True}, None],
)
def test_a_call_builds_each_design_once_and_keeps_none(arguments, monkeypatch):
    data = datasets.simulate(400, mediator="logit", seed=0).data.assign(site=np.arange(400) % 20)
    built, build = Counter(), Design.__init__

    def counting(self, terms, *others, **options):
        built[terms] += 1
        build(self, terms, *others, **options)

    monkeypatch.setattr(Design, "__init__", counting)
    if arguments is None:
        result = compare("M ~ T + X", "Y ~ T*M + X", data, draws=8)
    else:
        result = fit(data, draws=8, **arguments)
    assert set(built.values()) == {1}
    assert b"_codings" not in pickle.dumps(result)
