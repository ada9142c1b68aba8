"""Every example runs, and the docs say what the code does."""

import doctest
import inspect
import re
import runpy

import pytest
from helpers import ROOT

import pymediate
from pymediate import api, datasets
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


# For each row of the grid: the call's arguments, columns to replace, and what to ask of the result.
