"""Every example runs, and the docs say what the code does."""

import ast
import doctest
import inspect
import re
import runpy

import numpy as np
import pytest
from helpers import ROOT, fit

import pymediate
from pymediate import MediationError, api, datasets
from pymediate.datasets import single_site

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
VIGNETTES = sorted((ROOT / "vignettes").glob("*.py"))


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {}
    for code, shown in re.findall(
        r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", text, re.DOTALL
    ):
        exec(code, namespace)
        printed = capsys.readouterr().out
        assert not shown or printed == shown
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists(), target
    assert not re.search(r"pip install\W+pymediate(?!-causal)", text)


@pytest.mark.parametrize("vignette", VIGNETTES, ids=lambda path: path.name)
def test_vignettes(vignette, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(vignette))
    assert "acme" in capsys.readouterr().out.lower()
    assert vignette.name in PAGES[0].read_text(encoding="utf-8")


@pytest.mark.parametrize("module", [api, single_site])
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(module)
    assert attempted
    assert not failed


def test_the_reference_names_everything_public():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    classes = pymediate.MediationResult, pymediate.SensitivityResult, pymediate.ResultSet
    names = {name for cls in classes for name in dir(cls) if not name.startswith("_")}
    names -= {"get", "items", "keys", "values"}
    names |= {
        *pymediate.__all__,
        *datasets.__all__,
        *inspect.signature(pymediate.mediate).parameters,
    }
    assert not [name for name in names if not re.search(rf"\b{name}\b", text)]


def test_imports_point_one_way():
    order = "errors arrays options design families estimators inference sensitivity report results"
    order = [*order.split(), "request", "dispatch", "expansion", "comparing", "api", "datasets"]
    order.insert(order.index("api"), "keywords")
    for path in (ROOT / "pymediate").rglob("*.py"):
        layer = path.relative_to(ROOT / "pymediate").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and layer != "__init__":
                package, *inside = node.module.split(".")
                assert package != "formulaic" or layer == "design"
                if package == "pymediate":
                    for target in inside[:1] or [alias.name for alias in node.names]:
                        assert order.index(target) <= order.index(layer), (path, target)


def outcome_formula(terms):
    return {"formulas": ("M ~ T + X", f"Y ~ T*M + {terms}")}


# For each row of the grid: the call's arguments, columns to replace, and what to ask of the result.
CELLS = {
    "any `mediator_family`": ({"mediator_family": "poisson"}, {}, None),
    "`outcome_family`": ({"outcome_family": "gaussian"}, {}, None),
    "ordinal or nominal outcome": ({}, {"Y": list("abc") * 200}, None),
    "continuous treatment": ({}, {"T": np.sin(np.arange(600))}, None),
    "two of several arms": ({"contrast": ("a", "c")}, {"T": list("abc") * 200}, None),
    "`s()` terms": ({"formulas": ("M ~ T + s(X)", "Y ~ T*M + s(X)")}, {}, None),
    "`offset()` in the outcome formula": (outcome_formula("offset(X)"), {}, None),
    "`quantile`": ({"quantile": 0.5}, {}, None),
    "`at`": ({"at": {"X": 1}}, {}, None),
    "`by`": ({"by": "half"}, {}, None),
    "`weights`": ({"weights": "w"}, {}, None),
    "`cluster`": ({"cluster": "site"}, {}, None),
    "`treatment_formula`": ({"treatment_formula": "T ~ X"}, {}, None),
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
    site = "site" if method == "multisite" else None

    def run():
        tables = [data, data.assign(Y=data["Y"] * 1.1)] if feature == "imputations" else data
        result = fit(tables, method=method, site=site, draws=16, **arguments)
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
