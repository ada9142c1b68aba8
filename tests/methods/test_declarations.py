"""What the methods declare is what they do, and a new one needs only to declare itself."""

from dataclasses import dataclass
from typing import get_args

import numpy as np
import pandas as pd
import pytest
import what_works
from helpers import FORMULAS, ROOT, assert_same, fit

from pymediate import MediationError, api, compare, datasets
from pymediate.methods import registry
from pymediate.methods.base import Estimator, Method, Options


def outcome_formula(terms):
    return {"formulas": ("M ~ T + X", f"Y ~ T*M + {terms}")}


CELLS = {
    "any `mediator_family`": ({"mediator_family": "poisson"}, {}, None),
    "`outcome_family`": ({"outcome_family": "gaussian"}, {}, None),
    "ordinal or nominal outcome": ({}, {"Y": list("abc") * 200}, None),
    "continuous treatment": ({}, {"T": np.sin(np.arange(600))}, None),
    "two of several arms": ({"contrast": ("a", "c")}, {"T": list("abc") * 200}, None),
    "`s()` terms": ({"formulas": ("M ~ T + s(X)", "Y ~ T*M + s(X)")}, {}, None),
    "`offset()` in the outcome formula": (outcome_formula("offset(X)"), {}, None),
    "several mediators": ({"formulas": ("M + X ~ T", "Y ~ T*M + X")}, {}, None),
    "random or absorbed effects": (outcome_formula("X + (1 | site)"), {}, None),
    "`Surv()` outcome": ({"formulas": ("M ~ T + X", "Surv(exp(Y)) ~ T*M + X")}, {}, None),
    "`cbind()` outcome": (
        {"formulas": ("M ~ T + X", "cbind(round(Y^2), site + 1) ~ T*M + X")},
        {},
        None,
    ),
    "`quantile`": ({"quantile": 0.5}, {}, None),
    "`at`": ({"at": {"X": 1}}, {}, None),
    "`by`": ({"by": "half"}, {}, None),
    "`weights`": ({"weights": "w"}, {}, None),
    "`cluster`": ({"cluster": "site"}, {}, None),
    "`treatment_formula`": ({"treatment_formula": "T ~ X"}, {}, None),
    "`site`": ({"site": "site"}, {}, None),
    "imputations": ({}, {}, None),
    "`sensitivity()`": ({}, {}, lambda result: result.sensitivity()),
    "`controlled_direct()`": ({}, {}, lambda result: result.controlled_direct(1)),
    "`plot_paths()`": ({}, {}, lambda result: result.plot_paths()),
    "weighting diagnostics": ({}, {}, lambda r: (r.balance(), r.support(), r.weight_sensitivity())),
}


def grid():
    lines = (ROOT / "docs/what-works.md").read_text(encoding="utf-8").splitlines()
    header, _, *rows = (
        [c.strip() for c in line.split("|")[1:-1]] for line in lines if line[:1] == "|"
    )
    return [
        (row[0], method, cell)
        for row in rows
        for method, cell in zip(header[1:], row[1:], strict=True)
    ]


@pytest.mark.parametrize(("feature", "method", "cell"), grid())
def test_the_grid(feature, method, cell):
    if feature.startswith("`inference"):
        arguments, columns, ask = {"inference": feature.split('"')[1]}, {}, None
    else:
        arguments, columns, ask = (
            ({}, {}, None) if feature == "default inference" else CELLS[feature]
        )
    data = datasets.simulate(600, mediator="logit", seed=0).data
    data = data.assign(
        site=np.arange(600) // 30, half=np.arange(600) // 300, w=np.linspace(1, 2, 600), **columns
    )
    if method == "multisite":
        arguments = {**arguments, "site": "site"}

    def run():
        tables = [data, data.assign(Y=data["Y"] * 1.1)] if feature == "imputations" else data
        result = fit(tables, method=method, draws=16, **arguments)
        if ask:
            ask(result)
        return result

    if cell == "no":
        with pytest.raises(MediationError):
            run()
    elif cell == "yes":
        assert np.isfinite(run().effects["estimate"]).all()
    else:
        assert run().inference == cell


def test_the_manuals_page_is_the_one_that_the_declarations_give():
    assert (ROOT / "docs/what-works.md").read_text(encoding="utf-8") == what_works.page()


def test_editors_are_offered_every_method():
    assert get_args(api.MethodName) == ("auto", *(method.name for method in registry.METHODS))


class SplitEvenly(Estimator):
    """The arms' means, with half of their difference called indirect."""

    def __init__(self, sample):
        super().__init__(sample)
        self._y, self._arms = sample.outcome.values, np.eye(2)[sample.arm]

    def compute(self, weights):
        weights = self.weights[None] if weights is None else weights
        control, treated = ((weights * self._y) @ self._arms / (weights @ self._arms)).T
        return np.column_stack([control, *[(control + treated) / 2] * 2, treated])


@dataclass(frozen=True)
class Toy(Options):
    pass


class ToyMethod(Method[Toy]):
    name, title = "toy", "Toy"
    options_class = Toy

    def estimate(self, sample, setting):
        return sample, SplitEvenly(sample)


@pytest.fixture
def toy():
    registry.METHODS.append(ToyMethod)
    yield
    registry.METHODS.remove(ToyMethod)


@pytest.mark.usefixtures("toy")
def test_a_new_method_is_one_class_and_one_line(linear):
    result = fit(linear, method="toy")
    assert result.diagnostics().loc["missing_values", "status"] == "passed"
    arms = linear.groupby("T")["Y"]
    assert (result.method, result.inference, len(result.draws)) == ("toy", "bootstrap", 1000)
    acme = result.effects.loc["acme"]
    assert acme["estimate"] == pytest.approx(arms.mean().diff().iloc[1] / 2)
    assert acme["std_error"] == pytest.approx(np.hypot(*arms.sem()) / 2, rel=0.1)
    assert "Method      Toy" in result.summary()
    assert "Indirect (ACME)" in [tick.get_text() for tick in result.plot().get_yticklabels()]
    assert_same(fit(linear, method=Toy(), draws=8), result)

    results = compare(*FORMULAS, linear, draws=100, seed=0)
    assert list(results) == ["simulation", "rmpw", "multiply_robust", "toy"]
    gap = acme["estimate"] - results["rmpw"].effects.loc["acme", "estimate"]
    assert results.differences().loc[("toy - rmpw", "acme"), "estimate"] == pytest.approx(gap)
    assert "Toy - Simulation" in results.summary()


@pytest.mark.usefixtures("toy")
def test_a_new_method_is_refused_what_it_does_not_declare(linear):
    assert "| iv | toy |" in what_works.page()
    for arguments in ({"at": {"X": 0}}, {"inference": "delta"}):
        with pytest.raises(MediationError, match=r"method='toy'.*It works with"):
            fit(linear, method="toy", **arguments)
    result = fit(linear, method="toy", draws=8)
    for ask in (
        result.sensitivity,
        result.plot_paths,
        result.balance,
        lambda: result.controlled_direct(0),
    ):
        with pytest.raises(MediationError, match="'toy'"):
            ask()
    assert result.mediator_model is None
    grades = linear.assign(Y=pd.qcut(linear["Y"], 3, labels=["low", "mid", "high"]))
    with pytest.raises(MediationError, match="ordinal or nominal outcome"):
        fit(grades, method="toy")
    assert "Left out: toy" in compare(*FORMULAS, grades, draws=50, seed=0).summary()


@pytest.mark.usefixtures("toy")
def test_an_inference_that_is_declared_but_not_written_is_never_faked(linear, monkeypatch):
    monkeypatch.setattr(ToyMethod, "inferences", ("quasi_bayes", "delta"))
    for kind in ToyMethod.inferences:
        with pytest.raises(NotImplementedError, match="need"):
            fit(linear, method="toy", inference=kind)
