"""Codes, diagnostics() and accept, as a user meets them."""

import ast
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULAS, ROOT, assert_same, fit, warnings_of
from hypothesis import given
from hypothesis import strategies as st

from pymediate import MediationError, MediationWarning, compare, datasets
from pymediate.checks.catalogue import CHECKS

DELTA = {"inference": "delta"}
STORED = "M ~ T + X", "Y ~ T + M + TM + X"
# Released codes are part of the interface: add to this list, and never take from it.
RELEASED = """
added_covariates ambiguous_text baseline_level binary_count censoring_flag censoring_weights
centred_mediator coarse_baseline competing_events constant_arm curved_outcome default_horizon
dependent_mediators dropped_columns exported_errors extrapolation extreme_weights failed_draws
few_clusters fill_in_formula fixed_covariates frequency_weights group_confounding
group_level_response header_rows idle_argument late_horizon level_order level_spellings
long_tailed_weights meaning_of_rho mediator_distribution merged_strata missing_codes
missing_from_mediator missing_from_outcome missing_main_effect missing_values
model_based_counterpart nonproportional_hazards not_imputations number_against_text
numbers_or_labels one_random_slope own_estimator post_treatment_covariate ratio_of_logs
reduced_censoring_model result_left_out rho_out_of_reach rounded_identifiers rows_set_aside
sensitivity_model separation shared_mediator single_unit singular_fit site_estimator_bias
sites_left_out small_sites smooth_arguments stacked_imputations stored_curve stored_function
stored_product survival_as_counts survival_misfit tiny_contrast transformed_treatment
unbalanced_weights unequal_variances unknown_label unmatched_rows unusable_benchmark
weighting_errors which_treatment zero_weights
"""


@pytest.fixture(scope="module")
def data():
    frame = datasets.simulate(400, seed=0).data
    return frame.assign(school=frame.index % 10, TM=frame["T"] * frame["M"], g=frame.index // 200)


def test_the_codes_are_the_released_ones():
    assert sorted(CHECKS) == sorted(RELEASED.split())


@pytest.mark.parametrize("check", CHECKS.values(), ids=CHECKS)
def test_an_entry_is_whole_and_its_sentence_is_for_a_reader(check):
    assert check.tests.startswith("whether ")
    assert all(t.endswith(".") for t in [check.meaning, check.for_reader, *check.remedies.values()])
    assert not re.search(r"^\{|\w=|\w\(|`", check.for_reader)  # a label may not be lowercased


def test_only_the_checks_judge_and_warn():
    for path in (ROOT / "pymediate").rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        called = {ast.unparse(node.func) for node in nodes if isinstance(node, ast.Call)}
        assert path.name == "findings.py" or not called & {"warnings.warn", "MediationWarning"}
        assert path.parent.name == "checks" or "Finding" not in called


def test_diagnostics_list_what_applied_and_no_more(data):
    table = fit(data, cluster="school", **DELTA).diagnostics()
    assert (table.index.name, list(table)) == ("code", ["status", "finding", "advice"])
    assert table.index.is_unique
    assert list(table.index[table["status"] != "passed"]) == ["few_clusters"]
    assert table.loc["few_clusters", "finding"].startswith("There are only 10 clusters")
    assert table.loc["missing_values", "finding"].startswith("Tested whether over 5%")
    assert not {"unequal_variances", "unbalanced_weights", "late_horizon"} & set(table.index)


def test_a_warning_and_a_refusal_carry_their_code_and_other_errors_none(data):
    with pytest.warns(MediationWarning, match=r"\[check: few_clusters\]$") as caught:
        fit(data, cluster="school", **DELTA)
    with pytest.raises(MediationError, match=r"^Imputation 1: .*accept=\['stored_f") as refusal:
        fit([data, data], STORED)
    with pytest.raises(MediationError) as error:
        fit(data, ("M ~ T", "Y ~ T + nowhere + M"))
    found = [pickle.loads(pickle.dumps(one)) for one in (caught[0].message, refusal.value)]
    assert [one.code for one in (*found, error.value)] == ["few_clusters", "stored_function", None]


@pytest.mark.parametrize("accept", [["few_clusters"], "few_clusters", {"few_clusters"}])
def test_accepting_changes_no_number_and_every_view_records_it(data, accept):
    arguments = {"cluster": "school", **DELTA}
    assert not warnings_of(data, accept=accept, **arguments)
    accepted = fit(data, accept=accept, **arguments)
    assert_same(accepted, fit(data, **arguments), ("estimate", "conf_low"), tolerance=0)
    assert "Accepted: There are only 10 clusters" in str(accepted)
    assert "overruled the check for it (few_clusters)" in accepted.methods_text()
    assert r"overruled the check for it (few\_clusters)" in accepted.to_latex()


def test_an_accepted_check_that_finds_nothing_has_passed(data):
    accepted = fit(data, accept=["missing_codes"], **DELTA)
    assert accepted.diagnostics().loc["missing_codes", "status"] == "passed"
    assert accepted.methods_text() == fit(data, **DELTA).methods_text()


@pytest.mark.parametrize(
    ("accept", "text"),
    [
        (["unequal_variance"], "nearest are 'unequal_variances'"),
        (["Few Clusters"], "nearest are 'few_clusters'"),
        (["missing"], "nearest are 'missing_values', 'missing_codes'"),
        (True, "takes the codes of checks"),
        ([MediationWarning], "takes the codes of checks"),
    ],
)
def test_an_unknown_code_lists_the_near_ones(data, accept, text):
    with pytest.raises(MediationError, match=text):
        fit(data, accept=accept)


def test_a_set_reports_each_subgroups_own_findings(data):
    noisy = data.assign(Y=data["Y"] * np.where(data["g"] == 1, np.exp(data["X"] ** 2 / 2), 1))
    [text] = warnings_of(noisy, by="g", **DELTA)
    assert text.startswith("In the subgroup g = 1: 'Y' has unequal variances")
    results = fit(noisy, by="g", accept=["unequal_variances"], labels={"Y": "Mood"}, **DELTA)
    statuses = results.diagnostics().xs("unequal_variances", level="code")["status"]
    assert statuses.to_dict() == {0: "passed", 1: "accepted"}
    assert re.search(r"For [^.]*1, the variance of Mood[^.]*\. We judged", results.methods_text())


def test_compare_takes_accept(data):
    with warnings.catch_warnings(action="error"):
        found = compare(*STORED, data, ["simulation"], accept=["stored_function"], **DELTA)
    assert found.diagnostics().loc[("simulation", "stored_function"), "status"] == "accepted"


def test_imputations_give_each_finding_once(data):
    wild = data.assign(Y=data["Y"] * np.exp(data["X"] ** 2 / 2))
    tables = [wild.assign(Y=wild["Y"].mask(wild.index < 30, k)) for k in (0, 1, 2)]
    assert len([text for text in warnings_of(tables, **DELTA) if "unequal" in text]) == 1


@pytest.mark.parametrize("label", ["{columns}", "a 'b' {0} \\1"])
def test_a_label_stays_text_in_the_sentence(data, label):
    found = fit(data, STORED, accept=["stored_function"], labels={"TM": label}, **DELTA)
    assert f"The covariate {label} is a function" in found.methods_text()


@given(st.sets(st.sampled_from(sorted(CHECKS))))
def test_whatever_is_accepted_the_same_checks_run(data, codes):
    gappy = data.assign(X=data["X"].mask(data.index < 40))
    plain, found = (fit(gappy, FORMULAS, cluster="school", accept=a, **DELTA) for a in ((), codes))
    expected = plain.diagnostics()
    overruled = expected.index.isin(codes) & (expected["status"] != "passed")
    expected.loc[overruled, "status"] = "accepted"
    pd.testing.assert_frame_equal(found.diagnostics(), expected)
    pd.testing.assert_frame_equal(found.effects, plain.effects)
