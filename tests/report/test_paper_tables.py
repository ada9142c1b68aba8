"""What a paper's reader sees: labels, the options of a table, Word, and the methods paragraph."""

import io
import re
import sys
from functools import cache

import docx
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import FORMULAS, fit
from matplotlib.text import Text

import pymediate
from pymediate import MediationError, MediationWarning, compare, datasets

LABELS = {"T": "Workshop", "M": "Employed", "Y": "Recovered", "X": "Age", "acme": "NIE"}
LABELS |= {"ade": "NDE", "rmpw": "Weighting"}
KINDS = ["single", "sites", "by", "compare", "imputed", "sensitivity"]


@cache
def table():
    data = datasets.simulate(800, mediator="logit", outcome="logit", seed=0).data
    return data.assign(g=["a", "b"] * 400, site=np.arange(800) // 80)


@cache
def result(kind):
    data = table()
    if kind == "compare":
        return compare(*FORMULAS, data, seed=0, labels=LABELS)
    if kind == "sensitivity":
        return fit(data, method="simulation", draws=100, labels=LABELS).sensitivity()
    if kind == "imputed":
        data = [data, data.assign(X=data["X"].mask(data.index % 9 == 0, 0))]
    arguments = {"sites": {"site": "site", "draws": 32}, "by": {"by": "g"}}.get(kind, {})
    return fit(data, labels=LABELS, **arguments)


def word(reported, **arguments):
    file = io.BytesIO()
    reported.to_docx(file, **arguments)
    return docx.Document(file)


def rows_of(document):
    return [[cell.text for cell in row.cells] for row in document.tables[0].rows]


def words_on(axes):
    figure = np.ravel(axes)[0].figure
    return " ".join(" ".join(text.get_text() for text in figure.findobj(Text)).split())


@pytest.mark.parametrize("kind", KINDS)
def test_exports_hold_labels_and_no_code(kind):
    reported = result(kind)
    texts = [reported.to_markdown(), " ".join(p.text for p in word(reported).paragraphs)]
    if kind != "sensitivity":
        texts.append(re.sub(r"\w ~ [^,]*", "", reported.methods_text()))
    for text in texts:
        assert not re.search(r"\w\(\)|\w=|\s\.\w|\w\\?_\w|\b(ACME|ADE|[TMYX])\b", text)
        assert all(LABELS[name] in text for name in "TMYX")
    assert "NIE" in reported.to_latex()
    assert "NIE" in reported.to_html()
    assert "NIE" in words_on(reported.plot())


@pytest.mark.parametrize("kind", KINDS[:-1])
def test_tables_show_the_chosen_scale_rows_and_digits(kind):
    reported, chosen = result(kind), ["total", "acme_treated"]
    tidy = reported.tidy(scale="odds_ratio").set_index("effect").loc[chosen]
    header, *rows = rows_of(word(reported, scale="odds_ratio", effects=chosen, digits=1))
    shown = [row[header.index("Odds ratio")] for row in rows]
    assert shown == [f"{value:.1f}" for value in tidy["estimate"]]
    assert [row[0] for row in rows if row[0]] == ["Total effect", "NIE (treated)"]
    axes = reported.plot(scale="odds_ratio", effects=chosen)
    assert axes.get_xscale() == "log"
    drawn = np.concatenate([line.get_xdata() for line in axes.lines[:-1]])
    np.testing.assert_allclose(np.sort(drawn), np.sort(tidy["estimate"]))


def test_no_view_shows_the_proportions_error():
    single = result("single")
    header, *rows = rows_of(word(single))
    assert rows[-1][0].startswith("Prop")
    assert rows[-1][header.index("Std. error")] == ""
    line = next(line for line in str(single).splitlines() if line.startswith("Prop"))
    assert len(re.findall(r"\d\.\d", line.split("[")[0])) == 1


def test_captions_notes_and_labels():
    single = result("single")
    latex = single.to_latex(caption="100% of it", notes="Ours & theirs.", label="tab:a_b")
    assert r"\caption{100\% of it}" in latex
    assert r"\label{tab:a_b}" in latex
    assert r"Ours \& theirs." in latex
    assert "Assumes" not in latex
    assert "Note" not in single.to_markdown(notes=False)
    assert "Assumes" in single.to_html()


def test_word_tables_are_plain_and_keep_labels_as_text():
    odd = "<w:b/> & $x_1$"
    document = word(fit(table(), labels={"total": odd}), caption=odd)
    assert document.paragraphs[0].text == odd
    assert odd in [row[0] for row in rows_of(document)]
    xml = document.tables[0]._tbl.xml
    assert "<w:bottom " in xml
    assert "<w:left " not in xml


@pytest.mark.parametrize("character", ["\udc80", "\ufffe", "\uffff"], ids=ascii)
def test_a_character_that_word_cannot_hold_is_named_and_the_file_kept(character, tmp_path):
    path, text = tmp_path / "table.docx", f"caf{character}"
    single, labelled = result("single"), fit(table(), labels={"total": text}, draws=8)
    single.to_docx(path, caption="A\x00 bell\x07")
    assert docx.Document(path).paragraphs[0].text == "A bell"
    before = path.read_bytes()
    for one, arguments in [
        (single, {"caption": text}),
        (single, {"notes": [text]}),
        (labelled, {}),
    ]:
        with pytest.raises(MediationError, match=rf"U\+{ord(character):04X}, in .*caf"):
            one.to_docx(path, **arguments)
    assert path.read_bytes() == before


def test_a_missing_extra_is_named(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(MediationError, match="python-docx"):
        result("single").to_docx(tmp_path / "table.docx")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"effects": ["acm"]}, "acme"),
        ({"effects": []}, "names of effects"),
        ({"effects": ["prop_mediated"], "scale": "ratio"}, "effects here"),
        ({"digits": -1}, "digits"),
        ({"scale": "hazard"}, "scale"),
        ({"caption": 3}, "caption"),
        ({"notes": [1]}, "notes"),
    ],
)
def test_bad_options(arguments, message):
    with pytest.raises(MediationError, match=message):
        result("single").to_latex(**arguments)


def test_labels_leave_frames_and_keys_plain(linear):
    assert result("single").effects.equals(fit(table()).effects)
    assert result("single").paths().index[0] == "T -> M"
    assert list(result("compare")) == ["simulation", "rmpw", "multiply_robust"]
    assert "Simulation Weighting Multiply robust" in words_on(result("compare").plot())
    settings = fit(linear, at=[{"X": 4 / 3}, {"X": 0}])
    assert settings[f"X={4 / 3}"] is settings[{"X": 4 / 3}]
    for text in (str(settings), words_on(settings.plot())):
        assert "X=1.33" in text
        assert "1.333" not in text
    with pytest.warns(MediationWarning, match="no such column"):
        fit(linear, labels={"Z": "Unknown"})


def test_the_methods_text_comes_from_the_fit():
    data = table().assign(X=table()["X"].mask(table().index < 7), w=1 + table().index % 3)
    modelled = fit(data, method="simulation", inference="bootstrap", draws=60, level=0.9)
    text = modelled.methods_text()
    for part in [*FORMULAS, "793 of 800", "90%", "bootstrap", "60 draws", "Imai", "logistic"]:
        assert part in text
    assert f"pymediate {pymediate.__version__}" in text
    text = fit(data, weights="w", cluster="site", randomized=True).methods_text()
    for part in ["Hong", "sampling weights (w)", "clustered by site", "T was randomized"]:
        assert part in text
    assert "Imai" not in text


def test_each_subgroup_reports_its_own_weights():
    text = result("by").methods_text()
    for label, rows in table().groupby("g"):
        assert re.search(rf"For {label}, [^.]* of {rows['T'].sum()} treated", text)


def test_a_dose_band_closes_at_the_reference(linear):
    data = linear.assign(T=linear["T"] + np.random.default_rng(0).normal(size=400))
    panel = fit(data, contrast=[(0, -1), (0, 1), (0, 2)]).plot()[0]
    x, y = panel.collections[0].get_paths()[0].vertices.T
    assert list(np.unique(y[x == 0])) == [0]


def test_the_rho_plot_opens_around_the_crossing(jobs):
    found = fit(jobs, ("job_seek ~ treat + depress1", "depress2 ~ treat + job_seek + depress1"))
    crossing = abs(found.sensitivity().rho_zero["acme"])
    assert crossing < found.sensitivity().plot().get_xlim()[1] < 2 * crossing
    assert found.sensitivity(rho=[-0.9, 0.9]).plot().get_xlim() == (-0.9, 0.9)


def test_the_diagram_says_when_a_times_b_is_not_the_effect(linear):
    plain = words_on(fit(linear, ("M ~ T + X", "Y ~ T + M + X")).plot_paths())
    assert "95% intervals" in plain
    assert "a × b" not in plain
    curved = fit(linear.assign(Y=linear["Y"] > 1), ("M ~ T + X", "Y ~ T + M + X"))
    assert "not a × b" in words_on(curved.plot_paths())


def test_balance_shows_a_binary_once_and_uncut():
    name = "a_covariate_with_a_rather_long_name"
    weighted = fit(table().rename(columns={"g": name}), (f"M ~ T + X + {name}", FORMULAS[1]))
    axes = weighted.plot_balance(plt.subplots(figsize=(9, 3))[1])
    assert {label.get_text() for label in axes.get_yticklabels()} == {"X", f"{name}: b"}


def test_a_worrying_loss_of_rows_reaches_the_reader(linear):
    with pytest.warns(MediationWarning, match="missing"):
        found = fit(linear.assign(X=linear["X"].mask(linear.index < 100)))
    for text in (found.methods_text(), found.to_markdown()):
        assert "100 of 400 observations were left out for missing values" in text


def test_what_is_assumed_is_not_shown_as_an_estimate(linear):
    found = fit(linear, ("M ~ T + X", "Y ~ T + M + X"), method="iv")
    assert rows_of(word(found))[2] == ["Direct (ADE)", "0.000", "", "by assumption", ""]
    assert "= 0, by assumption" in words_on(found.plot_paths())


def test_figures_say_what_they_hold_fixed(linear):
    held = fit(linear, at={"X": 1}, quantile=0.25, draws=16)
    assert "at its 0.25 quantile, at X = 1" in words_on(held.plot())
    assert "at X = 1" in words_on(fit(linear, at={"X": 1}).plot_paths())
    settings = fit(linear, at=[{"X": 0}, {"X": 1}])
    with pytest.raises(MediationError, match=r"results\['X=1'\]"):
        settings.plot_moderation("X")
    assert "X = 1" not in words_on(settings["X=1"].plot_moderation("X"))


def test_a_comparisons_gaps_follow_the_chosen_effects():
    gaps = word(result("compare"), effects=["total"]).tables[1]
    assert [row.cells[1].text for row in gaps.rows[1:]] == ["Total effect"] * 3


def test_a_few_huge_weights_get_a_log_axis(linear):
    with pytest.warns(MediationWarning):
        strong = fit(linear.assign(M=linear["M"] + 2 * linear["T"]), method="rmpw", draws=16)
    axes = strong.plot_weights()
    assert axes.get_xscale() == "log"
    assert [step.get_data().values.sum() for step in axes.patches] == pytest.approx([100, 100])


def test_a_sensitivity_tables_sentence_is_about_the_acme_that_it_shows():
    sensitivity = fit(datasets.simulate(400, seed=0).data).sensitivity()
    for effect, name in [("acme", "average ACME"), ("acme_treated", "ACME (treated)")]:
        text = " ".join(sensitivity.summary(effects=[effect, "ade"]).split())
        share = f"{abs(sensitivity.rho_zero[effect]):.1%}"
        assert f"To make the {name} zero, a confounder would have to explain {share}" in text
