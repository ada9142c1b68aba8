"""Every example runs, and the docs say what the code does."""

import doctest
import re
import runpy

import api_page
import checks_page
import pytest
from helpers import ROOT

import pymediate
from pymediate import api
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


def decimals(text):
    return re.findall(r"(?<![\w.])\d+\.\d+", text)


def rounds_to(printed, quoted):
    """As it is, or as a percentage."""
    half = 0.5001 * 10.0 ** -len(quoted.split(".")[1])
    return any(abs(scale * float(printed) - float(quoted)) <= half for scale in (1, 100))


@pytest.mark.parametrize("vignette", VIGNETTES, ids=lambda path: path.name)
def test_a_vignette_quotes_only_numbers_that_it_prints(vignette, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(vignette))
    printed = decimals(capsys.readouterr().out)
    story = "\n".join(re.findall("^#.*", vignette.read_text(encoding="utf-8"), re.MULTILINE))
    assert "What to write" in story
    assert decimals(story)
    assert not [q for q in decimals(story) if not any(rounds_to(p, q) for p in printed)]
    assert vignette.name in PAGES[0].read_text(encoding="utf-8")


@pytest.mark.parametrize("module", [api, single_site])
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(module)
    assert attempted
    assert not failed


def test_the_interface_page_is_current_and_whole():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert text == api_page.page(), "Run python docs/api_page.py"
    reference = (ROOT / "docs/api-reference.md").read_text(encoding="utf-8")
    for name in set(pymediate.__all__) - {"datasets"}:
        assert f"`{name}" in text
        assert re.search(rf":: {name}\b", reference)


def test_the_page_of_checks_is_current():
    text = (ROOT / "docs/checks.md").read_text(encoding="utf-8")
    assert text == checks_page.page(), "Run python docs/checks_page.py"


def test_every_source_cited_with_a_year_is_in_the_references():
    listed = (ROOT / "docs/references.md").read_text(encoding="utf-8")
    entries = re.findall(r"^- (.*?)\((\d{4})\)", listed, re.MULTILINE)
    files = [*PAGES, *VIGNETTES, *(ROOT / "pymediate").rglob("*.py")]
    text = " ".join(" ".join(path.read_text(encoding="utf-8").split()) for path in files)
    cited = set(re.findall(r"([A-Z][a-zA-Z]+)(?:'s| et al\.)?,? \(?((?:19|20)\d\d)[);]", text))
    assert len(cited) > 30
    assert not [
        (name, year)
        for name, year in cited
        if not any(name in authors and year == own for authors, own in entries)
    ]


def test_the_changelog_and_the_citation_name_this_version():
    version = pymediate.__version__
    assert re.findall("^## (.*)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.M)[0] == version
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
