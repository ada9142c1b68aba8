"""Tables and plots."""

import html
import pickle
import shutil
import subprocess
from xml.etree import ElementTree

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import fit, mostly_slow

from pymediate import compare, datasets

KINDS = ["rmpw", "sensitivity", "by", "compare", "sites", "quantiles"]
ODD = "a_b & <c> $5% #{x}^~|\\ $"


@pytest.fixture(scope="module")
def odd():
    """Results of every kind in which all names and labels need escaping."""
    data = datasets.simulate(600, mediator="logit", seed=0).data
    names = {"M": f"m {ODD}", "Y": f"y {ODD}", "X": f"_{ODD}"}
    data = data.assign(
        g=[f"_{ODD}", "[2]"] * 300, site=[f"${i // 40}$" for i in range(600)]
    ).rename(columns=names)
    m, y, x = (f"`{name}`" for name in names.values())
    formulas = f"{m} ~ T + {x}", f"{y} ~ T*{m} + {x}"
    weighted = fit(data, formulas)
    return {
        "rmpw": weighted,
        "sensitivity": weighted.sensitivity(benchmarks=[names["X"]]),
        "by": fit(data, formulas, by="g"),
        "compare": compare(*formulas, data, seed=0),
        "sites": fit(data, formulas, site="site", draws=32),
        "quantiles": fit(data, formulas, quantile=[0.25, 0.75], draws=16),
        "smooth": fit(data, (formulas[0], f"{y} ~ T + {m} + s({x}, by=T)"), draws=16),
    }


@pytest.mark.parametrize("kind", KINDS)
def test_names_stay_text_in_every_view(kind, odd):
    result = odd[kind]
    assert ODD in " ".join(str(result).split())
    assert ODD in "".join(ElementTree.fromstring(result._repr_html_()).itertext())
    markdown = result.to_markdown()
    assert "<c>" not in markdown
    assert r"a\_b &amp; &lt;c&gt; \$5% \#{x}^\~\|\\ \$" in markdown
    assert r"a\_b \& \textless{}c\textgreater{} \$5\% \#\{x\}" in result.to_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(odd, tmp_path):
    body = "\n".join(odd[kind].to_latex() for kind in KINDS)
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "tables.tex").write_text(preamble + body + r"\end{document}")
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "tables.tex"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        errors="replace",
    )
    assert done.returncode == 0, done.stdout[-1500:]


PLOTS = {
    "forest": ("rmpw", lambda r, **k: r.plot(**k)),
    "paths": ("rmpw", lambda r, **k: r.plot_paths(**k)),
    "support": ("rmpw", lambda r, **k: r.plot_support(**k)),
    "balance": ("rmpw", lambda r, **k: r.plot_balance(**k)),
    "mediator": ("rmpw", lambda r, **k: r.plot_weights(kind="mediator", **k)),
    "weight sensitivity": ("rmpw", lambda r, **k: r.plot_weight_sensitivity(**k)),
    "rho": ("sensitivity", lambda r, **k: r.plot(**k)),
    "r2": ("sensitivity", lambda r, **k: r.plot("r2", r2="total", **k)),
    "by": ("by", lambda r, **k: r.plot(**k)),
    "compare": ("compare", lambda r, **k: r.plot(**k)),
    "quantiles": ("quantiles", lambda r, **k: r.plot(**k)),
    "smooth": ("smooth", lambda r, **k: r.plot_smooth(**k)),
    "weights": ("rmpw", lambda r, **k: r.plot_weights(**k)),
    "sites": ("sites", lambda r, **k: r.plot_sites(**k)),
}


@pytest.mark.parametrize("name", mostly_slow(PLOTS, ["paths", "balance", "rho", "by", "sites"]))
def test_plots_are_vector_literal_and_leave_the_style_alone(name, odd, tmp_path):
    kind, draw = PLOTS[name]
    style = dict(mpl.rcParams)
    axes = np.ravel(draw(odd[kind]))
    figure = axes[0].figure
    assert figure.get_figwidth() <= 3.5
    figure.savefig(tmp_path / "plot.pdf")
    with mpl.rc_context({"svg.fonttype": "none"}):
        figure.savefig(tmp_path / "plot.svg")
    svg = html.unescape((tmp_path / "plot.svg").read_text())
    assert "<image" not in svg
    assert {"weights": "T = 1", "sites": "$3$"}.get(name, "$5%") in svg
    assert dict(mpl.rcParams) == style
    own = plt.subplots(len(axes), squeeze=False)[1][:, 0]
    assert list(np.ravel(draw(odd[kind], ax=own if len(own) > 1 else own[0]))) == list(own)


def test_the_forest_plot_draws_the_effects(linear):
    result = fit(linear, ("M ~ T + X", "Y ~ T + M + X"))
    axes = result.plot()
    assert [label.get_text() for label in axes.get_yticklabels()] == [
        "Indirect (ACME)",
        "Direct (ADE)",
        "Total effect",
    ]
    expected = result.effects.loc[["acme", "ade", "total"]]
    np.testing.assert_allclose(axes.lines[0].get_xdata(), expected["estimate"])
    np.testing.assert_allclose(
        [s[:, 0] for s in axes.collections[0].get_segments()], expected[["conf_low", "conf_high"]]
    )


def test_the_zero_contour_lies_at_the_product(linear):
    found = fit(linear).sensitivity()
    for r2 in ("residual", "total"):
        x, y = found.plot("r2", r2=r2).lines[0].get_data()
        np.testing.assert_allclose(x * y, found.r2_zero.loc["acme", r2])
    assert not found.plot("r2", sign=-1).lines
    assert len(found.plot()) == 2
    assert len(found.plot(ax=plt.subplots()[1]).collections) == 2


def test_the_path_diagram_shows_the_coefficients(linear):
    result = fit(linear, ("M ~ T + X", "Y ~ T + M + X"))
    words = " ".join(text.get_text() for text in result.plot_paths().texts)
    assert f"a = {result.mediator_model.params['T']:.3f}" in words
    assert f"b = {result.outcome_model.params['M']:.3f}" in words


def test_results_are_read_only_and_picklable(odd):
    result = odd["rmpw"]
    with pytest.raises(AttributeError):
        result.effects = None
    with pytest.raises(AttributeError):
        result.anything = 1
    frame = result.effects
    frame.iloc[:] = 0
    assert result.effects["estimate"].abs().min() > 0
    for kind in KINDS:
        assert str(pickle.loads(pickle.dumps(odd[kind]))) == str(odd[kind])
