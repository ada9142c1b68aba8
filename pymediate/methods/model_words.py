"""A model and its formula, as a methods section words them."""

from __future__ import annotations

import re

from pymediate.design.equations import Equation
from pymediate.design.formula.groups import group_name
from pymediate.design.formula.names import readable, variables
from pymediate.design.formula.terms import Terms, term_text

_MODELS = {
    "gaussian": "a linear",
    "logit": "a logistic",
    "ordered_logit": "an ordered logistic",
    "ordered_probit": "an ordered probit",
    "multinomial": "a multinomial logistic",
    "poisson": "a Poisson",
    "cox": "a Cox",
    "weibull": "a Weibull",
    "exponential": "an exponential",
    "lognormal": "a log-normal",
    "loglogistic": "a log-logistic",
    "gamma": "a log-link gamma",
}


def formula_words(equation: Equation, terms: Terms | None = None) -> str:
    """The formula as it was written, unless its terms have changed or a dot stands for them."""
    formula, response = equation.formula, equation.response
    terms = terms or formula.terms
    as_written = set(terms.variables) == set(variables(formula.right))
    if (
        as_written
        and terms is formula.terms
        and not re.search(r"[~+(\s]\.($|[\s+)^-])", formula.text)
    ):
        return " ".join(formula.text.split())
    right = [readable(term_text(term)) for term in terms.items if term.degree]
    for term in formula.random:
        effects = [readable(term_text(one)) for one in term.terms.items]
        if "1" not in effects:
            effects.insert(0, "0")
        bar = "|" if term.correlated else "||"
        right.append(f"({' + '.join(effects)} {bar} {group_name(term.group)})")
    absorbed = f" | {' + '.join(map(group_name, formula.absorbed))}" if formula.absorbed else ""
    return f"{response.name} ~ {' + '.join(right) or '1'}{absorbed}"


def model_words(equation: Equation, family: str | None = None, terms: Terms | None = None) -> str:
    family = family or equation.response.family
    kind = _MODELS.get(family, f"a {family.replace('_', ' ')}")
    smooth = re.search(r"(?<![\w.])s\(", equation.formula.text)
    extras = " with penalized splines" if smooth else ""
    if family == "cox":
        extras = " with Efron's ties"
    if equation.formula.groups:
        extras = f" with {'random' if equation.formula.random else 'absorbed fixed'} effects"
    return f"{kind} regression{extras}, {formula_words(equation, terms)}"
