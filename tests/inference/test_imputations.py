"""Multiply imputed data."""

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULAS, MAIN, assert_rate, fit, main_rows, warnings_of
from imputation_study import once
from scipy import stats

from pymediate import MediationError, MediationWarning, compare, datasets


@pytest.fixture(scope="module")
def frames():
    generator = np.random.default_rng(0)
    data = datasets.simulate(800, mediator="logit", seed=generator).data
    data = data.assign(site=np.arange(800) // 20, g=np.arange(800) % 2)
    data["Y"] += data["T"] * (data["site"] % 3)
    return [
        data.assign(Y=data["Y"] + (np.arange(800) % 3 == 0) * generator.normal(size=800))
        for _ in range(4)
    ]


def rubin_by_hand(tables, freedom):
    estimates, variances = (
        pd.concat([t[c] for t in tables], axis=1) for c in ("estimate", "std_error")
    )
    between = (1 + 1 / len(tables)) * estimates.var(axis=1)
    total = (variances**2).mean(axis=1) + between
    share = between / total
    old, observed = (
        (len(tables) - 1) / share**2,
        (freedom + 1) / (freedom + 3) * freedom * (1 - share),
    )
    reach = stats.t.ppf(0.975, old * observed / (old + observed)) * np.sqrt(total)
    mean = estimates.mean(axis=1)
    return pd.DataFrame({"estimate": mean, "std_error": np.sqrt(total), "conf_low": mean - reach})


@pytest.mark.parametrize(
    ("arguments", "freedom"),
    [
        ({"method": "simulation", "draws": 100}, 795),
        ({"method": "rmpw"}, 795),
        ({"method": "multiply_robust"}, 795),
        ({"site": "site", "draws": 50}, 39),
    ],
)
def test_pooling_is_rubins_rules(arguments, freedom, frames):
    pooled = fit(frames, **arguments)
    expected = rubin_by_hand([fit(frame, **arguments).effects for frame in frames], freedom)
    pd.testing.assert_frame_equal(main_rows(pooled.effects[expected.columns]), main_rows(expected))
    assert "FMI" in pooled.summary()
    assert pooled.nobs == 800


def test_everything_else_pools_too(frames):
    def mean(parts):
        return np.mean(parts, axis=0)

    curves = [fit(data, method="simulation", draws=50).sensitivity() for data in [frames, *frames]]
    tables = [main_rows(curve.table.set_index("effect")) for curve in curves]
    np.testing.assert_allclose(
        tables[0]["estimate"], mean([table["estimate"] for table in tables[1:]])
    )
    assert curves[0].rho_zero["acme"] == pytest.approx(
        mean([c.rho_zero["acme"] for c in curves[1:]]), abs=0.005
    )
    gaps = [fit(data, by="g").differences() for data in [frames, *frames]]
    expected = rubin_by_hand(gaps[1:], 395)
    pd.testing.assert_frame_equal(main_rows(gaps[0][expected.columns]), main_rows(expected))
    sites = [fit(data, site="site", draws=50) for data in [frames, *frames]]
    expected = rubin_by_hand([s.between_site.iloc[:1] for s in sites[1:]], 39)
    np.testing.assert_allclose(sites[0].between_site.iloc[0, :2], expected.iloc[0, :2])
    np.testing.assert_allclose(
        sites[0].sites["direct"], mean([s.sites["direct"] for s in sites[1:]])
    )
    assert len(sites[0].weights) == 4 * 800
    assert np.isfinite(compare(*FORMULAS, frames, seed=0).differences().loc[:, MAIN, :]).all(
        axis=None
    )


def test_tables_that_disagree(frames):
    first = frames[0]
    with pytest.raises(MediationError, match=r"Imputation 2: its columns differ .* 'g'"):
        fit([first, first.drop(columns="g")])
    with pytest.raises(MediationError, match="Imputations hold the same rows"):
        fit([first, first.head(700)])
    with pytest.raises(MediationError, match=r"'X' has levels 'a', 'c', but levels 'a', 'b'"):
        fit([first.assign(X=["a", "b"] * 400), first.assign(X=["a", "c"] * 400)])
    with pytest.raises(MediationError, match="two or more tables"):
        fit([first])


def test_bca_says_that_it_is_not_used(frames):
    with pytest.warns(MediationWarning, match="the same as 'bootstrap'"):
        assert "BCa" not in fit(frames, inference="bca", draws=16).summary()


def test_heavy_loss_of_rows_points_to_imputation(linear):
    with pytest.warns(MediationWarning, match=r"data=\[df1, df2"):
        fit(linear.assign(Y=linear["Y"].mask(linear.index < 60)))


@pytest.mark.slow
def test_pooled_intervals_cover_where_complete_cases_are_biased():
    covered = np.array([once(seed) for seed in range(12)])[:, :, 1]
    assert covered[:, 0].sum() < stats.binom.ppf(0.001, 12, 0.95)
    assert_rate(covered[:, 1])


@pytest.mark.parametrize("inference", ["quasi_bayes", "bootstrap", "delta"])
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_without_missing_information_the_proportion_is_that_of_one_table(seed, inference):
    data = datasets.simulate(120, interaction=False, seed=3).data
    one, pooled = (
        fit(tables, inference=inference, seed=seed).effects.loc["prop_mediated"]
        for tables in (data, [data] * 5)
    )
    limits = ["estimate", "conf_low", "conf_high"]
    width = one["conf_high"] - one["conf_low"]
    np.testing.assert_allclose(pooled[limits], one[limits], atol=0.03 * width)


def test_the_pooled_proportion_is_a_ratio_of_pooled_effects_with_their_uncertainty(frames):
    drawn, analytic = (
        fit(frames, inference=kind, draws=4000).effects for kind in ("quasi_bayes", "delta")
    )
    estimates = drawn["estimate"]
    assert estimates["prop_mediated"] == pytest.approx(estimates["acme"] / estimates["total"])
    errors = drawn["std_error"]["prop_mediated"], analytic["std_error"]["prop_mediated"]
    assert errors[0] == pytest.approx(errors[1], rel=0.05)


def test_tables_that_are_no_imputations_warn(frames):
    first, second = frames[:2]
    separate = [datasets.simulate(300, mediator="logit", seed=seed).data for seed in (1, 2)]
    gaps = [first.assign(X=first["X"].mask(first.index == row)) for row in (0, 1)]
    for tables, message in [
        ([first] * 3, "All 3 imputations are the same table"),
        ([first, first, second], "Some of the 3 imputations"),
        (separate, "do not look like imputations of one sample"),
        (gaps, "lack values in different rows"),
    ]:
        assert [text for text in warnings_of(tables) if message in text]


def test_sound_imputations_do_not_warn(frames):
    generator, first = np.random.default_rng(0), frames[0]
    plausible = [
        first.assign(M=2 * first["M"] + e[0] / 2, Y=first["Y"] + e[1] / 2)
        for e in generator.normal(size=(3, 2, 800))
    ]
    shuffled = [
        frame.sample(frac=1, random_state=j, ignore_index=True) for j, frame in enumerate(frames)
    ]
    one_value = [first.assign(M=first["M"].mask(first.index == 0, v)) for v in (0, 0, 1)]
    for tables in (frames, plausible, shuffled, one_value):
        assert not [text for text in warnings_of(tables) if "imputation" in text]
