"""Properties that hold for any data."""

import numpy as np
import pandas as pd
import pytest
from helpers import MAIN, estimates, fit, main_rows
from hypothesis import given, settings
from hypothesis import strategies as st

from pymediate import MediationError, datasets

METHODS = st.sampled_from(["simulation", "rmpw", "multiply_robust", "iv", "multisite"])
SCALES = st.floats(-6, 6).map(lambda power: 10.0**power)


@st.composite
def analyses(draw, outcomes=("gaussian", "logit")):
    data = datasets.simulate(
        600,
        mediator=draw(st.sampled_from(["gaussian", "logit", "ordered_logit", "multinomial"])),
        outcome=draw(st.sampled_from(outcomes)),
        confounded=draw(st.booleans()),
        seed=draw(st.integers(0, 10**6)),
    ).data
    method = draw(METHODS)
    return data.assign(site=np.arange(600) % 12), {
        "method": method,
        "site": "site" if method == "multisite" else None,
    }


@given(analyses())
def test_the_effects_add_up(analysis):
    e = fit(analysis[0], draws=8, **analysis[1]).effects["estimate"]
    parts = [
        e["acme_treated"] + e["ade_control"],
        e["acme_control"] + e["ade_treated"],
        e["acme"] + e["ade"],
    ]
    np.testing.assert_allclose(parts, e["total"], atol=1e-12)


@given(analyses(), SCALES, st.floats(-100, 100))
def test_row_order_and_covariate_scale_change_nothing(analysis, scale, shift):
    data, arguments = analysis
    changed = data.assign(X=scale * (data["X"] + shift)).sample(frac=1, random_state=0)
    np.testing.assert_allclose(
        estimates(changed, **arguments), estimates(data, **arguments), atol=1e-7
    )


@given(analyses(["gaussian"]), SCALES, st.sampled_from([-1, 1]))
def test_scaling_the_outcome_scales_the_effects(analysis, scale, sign):
    data, arguments = analysis
    scaled = estimates(data.assign(Y=sign * scale * (data["Y"] + 50)), **arguments)
    np.testing.assert_allclose(scaled / (sign * scale), estimates(data, **arguments), atol=1e-7)


@given(analyses())
def test_swapping_the_contrast_mirrors_the_effects(analysis):
    data, arguments = analysis
    np.testing.assert_allclose(
        estimates(data, contrast=(1, 0), **arguments)[[1, 0, 3, 2, 4]],
        -estimates(data, **arguments),
        atol=1e-8,
    )


@given(analyses())
def test_the_frame_is_untouched_and_later_edits_do_not_reach_the_result(analysis):
    data, arguments = analysis
    data.loc[3, "X"] = np.nan
    before = data.copy(deep=True)
    result = fit(data, draws=8, **arguments)
    pd.testing.assert_frame_equal(data, before)
    expected = result.effects.loc[MAIN]
    data.loc[:, "Y"] = 0
    pd.testing.assert_frame_equal(result.effects.loc[MAIN], expected)


def column(size):
    def of(values):
        return st.lists(values, min_size=size, max_size=size)

    smooth = st.tuples(st.integers(0, 999), SCALES).map(
        lambda pair: np.random.default_rng(pair[0]).normal(size=size) * pair[1]
    )
    return st.one_of(
        smooth,
        st.integers(0, 999).map(lambda seed: np.random.default_rng(seed).integers(2, size=size)),
        of(st.integers(0, 3)),
        of(st.floats(-1e12, 1e12) | st.none()),
        of(st.sampled_from(["a", "b", "c", "1", None])),
        of(st.booleans()),
    )


@st.composite
def frames(draw):
    size = draw(st.integers(1, 40))
    frame = pd.DataFrame({name: draw(column(size)) for name in "TMYX"})
    return frame.assign(T=np.arange(size) % 2) if draw(st.integers(0, 3)) else frame


@settings(max_examples=300)
@given(frames(), METHODS, st.sampled_from(["auto", "bootstrap"]))
def test_any_frame_gives_finite_results_or_a_mediation_error(frame, method, inference):
    site = {"site": "site"} if method == "multisite" else {}
    try:
        result = fit(
            frame.assign(site=np.arange(len(frame)) // 10),
            method=method,
            inference=inference,
            draws=20,
            **site,
        )
    except MediationError as error:
        assert str(error)
    else:
        assert np.isfinite(main_rows(result.effects)).all(axis=None)
        assert "nan" not in result.summary().split()


def test_simulators_are_seeded_and_their_truth_is_right():
    study = datasets.simulate(50, seed=1)
    pd.testing.assert_frame_equal(study.data, datasets.simulate(50, seed=1).data)
    np.testing.assert_allclose(study.truth[MAIN], [0.64, 0.4, 0.31, 0.55, 0.95])
    big = datasets.simulate(400_000, mediator="gamma", outcome="logit", seed=0)
    arms = big.data.groupby("T")["Y"].mean()
    assert arms[1] - arms[0] == pytest.approx(big.truth["total"], abs=0.006)


def test_the_studies_load_with_their_orders_and_credit(jobs):
    framing = datasets.load_framing()
    assert (len(jobs), len(framing)) == (899, 265)
    for frame in (jobs, framing):
        assert frame.notna().all(axis=None)
        assert "R package mediation" in frame.attrs["credit"]
    assert jobs["income"].max() == "50k+"
    assert framing["anx"].min() == "not anxious at all"
