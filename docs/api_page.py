"""Write api.md from the signatures and docstrings: python docs/api_page.py"""

import inspect
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pymediate
from pymediate import datasets

INTRODUCTION = """\
# Public names at a glance

This page lists all that is public, and is [written from](api_page.py) the code. Other modules are
private. `help()` on any name explains its arguments, as does [Docstrings in
full](api-reference.md) in the built site.
"""
FUNCTIONS = ["mediate", "compare"]
OPTIONS = ["Simulation", "RMPW", "Multisite", "MultiplyRobust"]
RESULTS = ["MediationResult", "ResultSet", "SensitivityResult", "SensitivitySet"]
ERRORS = ["MediationError", "MediationWarning"]


def call(name: str, function: Any) -> str:
    """The signature as a user writes it: without types, or ``self``."""
    given = inspect.signature(function).parameters.values()
    plain = [one.replace(annotation=one.empty) for one in given if one.name != "self"]
    return f"{name}{inspect.Signature(plain)}".replace("'", '"')


def first_paragraph(member: Any) -> str:
    assert member.__doc__, f"{member} has no docstring"
    return " ".join(member.__doc__.split("\n\n")[0].replace("``", "`").split())


def entry(name: str, member: Any, called: bool = True) -> str:
    text = f"`{call(name, member) if called else name}`: {first_paragraph(member)}"
    return textwrap.fill(
        text, 110, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False
    )


def members(cls: type) -> Iterator[str]:
    """Those that pymediate defines, in the order of the source."""
    names = [
        name
        for base in cls.__mro__
        if base.__module__.startswith("pymediate")
        for name in vars(base)
        if not name.startswith("_")
    ]
    for name in dict.fromkeys(names):
        member = getattr(cls, name)
        yield entry(name, member, called=not isinstance(member, property))


def page() -> str:
    public = vars(pymediate)
    sections = {
        "Functions": [entry(name, public[name]) for name in FUNCTIONS],
        "Options, for `method=`": [entry(name, public[name]) for name in OPTIONS],
        **{
            f"`{name}`": [first_paragraph(public[name]), "", *members(public[name])]
            for name in RESULTS
        },
        "`datasets`": [entry(name, getattr(datasets, name)) for name in datasets.__all__],
        "Errors": [entry(name, public[name], called=False) for name in ERRORS],
    }
    parts = [f"## {title}\n\n" + "\n".join(lines) + "\n" for title, lines in sections.items()]
    return "\n".join([INTRODUCTION, *parts])


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
