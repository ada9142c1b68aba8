"""One mediator's sensitivity, among several."""

from dataclasses import replace

import numpy as np
import pytest
from several_study import DESIGNS, EFFECTS, Design, first, second, truth

from pymediate import MediationError


def design(outcome, errors, serial=False, product=0.0):
    def b(t, x, m):
        return second(t, x, m) + 0.5 * serial * m["A"]

    def y(t, x, m):
        return 0.3 * (t + x) + 0.5 * m["A"] + (0.4 + 0.2 * t + product * m["A"]) * m["B"] - 0.5

    variables = {
        "A": ("T + X", "gaussian", first),
        "B": ("T + A + X" if serial else "T + X", "gaussian", b),
        "Y": ("T*B + A*B + X" if product else "T*B + A + X", outcome, y),
    }
    return Design(variables, errors)


CONFOUNDED = [
    (design("gaussian", {"AB": 0.6, "AY": 0.4}), "A", 0.4),
    (design("probit", {"AB": 0.6, "BY": -0.4}), "B", -0.4),
    (design("probit", {"AY": 0.5}, serial=True), "A", 0.5),
    (design("gaussian", {"BY": 0.4}, serial=True, product=0.3), "B", 0.4),
    (design("probit", {"AB": 0.4, "AY": 0.4}, product=0.2), "A", 0.4),
]


@pytest.mark.parametrize(("study", "name", "rho"), CONFOUNDED)
def test_the_true_rho_recovers_the_truth(study, name, rho):
    part = study.fit(study.sample(0, 5000), inference="delta").through[name]
    found = part.sensitivity([rho]).table.set_index("effect").loc[EFFECTS]
    errors, expected = (found["conf_high"] - found["conf_low"]) / 3.92, truth(study)[name]
    assert (np.abs(found["estimate"] - expected) < 4 * errors).all()
    assert (np.abs(part.effects["estimate"][EFFECTS] - expected) > 4 * errors).any()


@pytest.mark.parametrize("inference", ["quasi_bayes", "bootstrap"])
@pytest.mark.parametrize("study", [case[0] for case in CONFOUNDED[:2]])
def test_at_zero_it_is_the_part(study, inference):
    part = study.fit(study.sample(0, 300), inference=inference, draws=40).through["B"]
    found = part.sensitivity([0]).table.set_index("effect").drop(columns="rho").loc[EFFECTS]
    np.testing.assert_allclose(found, part.effects.loc[EFFECTS, found.columns], atol=1e-7)


def test_correlated_mediators_leave_less_room_for_rho():
    study = replace(CONFOUNDED[0][0], errors={"AB": 0.8})
    result = study.fit(study.sample(0, 3000), draws=100)
    found = result.through.sensitivity()
    assert found.table["rho"].max() == 0.5 and len(found.plot()) == 2
    zero = found.rho_zero["A", "acme"]
    again = result.through["A"].sensitivity([zero]).table.set_index("effect")
    assert again["estimate"]["acme"] == pytest.approx(0, abs=1e-7)
    with pytest.raises(MediationError, match=r"within ±0\.[56]"):
        result.through["A"].sensitivity([0.7])
    with pytest.raises(MediationError, match=r"fit.through\['A'\]"):
        result.sensitivity()


def test_what_it_cannot_treat():
    for name, message in [
        ("binary, then continuous", "'A' has the family 'logit'"),
        ("treatment-affected confounder", "interventional"),
    ]:
        study = DESIGNS[name]
        with pytest.raises(MediationError, match=message):
            study.fit(study.sample(0, 300), draws=8).through.sensitivity()
