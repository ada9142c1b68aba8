"""A model and its formula, as a methods section words them."""

from __future__ import annotations

import re

from pymediate.choices import Role
from pymediate.design.formula.names import readable, variables
from pymediate.design.formula.terms import Terms, term_text
from pymediate.design.sample import Sample

_MODELS = {
    "gaussian": "a linear",
    "logit": "a logistic",
    "ordered_logit": "an ordered logistic",
    "ordered_probit": "an ordered probit",
    "multinomial": "a multinomial logistic",
    "poisson": "a Poisson",
    "gamma": "a log-link gamma",
}


def formula_words(sample: Sample, role: Role, terms: Terms | None = None) -> str:
    """The formula as it was written, unless its terms have changed or a dot stands for them."""
    formula, response = sample.equation(role).formula, sample.equation(role).response
    terms = terms or formula.terms
    as_written = set(terms.variables) == set(variables(formula.right))
    if (
        as_written
        and terms is formula.terms
        and not re.search(r"[~+(\s]\.($|[\s+)^-])", formula.text)
    ):
        return " ".join(formula.text.split())
    right = [readable(term_text(term)) for term in terms.items if term.degree]
    return f"{response.name} ~ {' + '.join(right) or '1'}"


def model_words(
    sample: Sample, role: Role, family: str | None = None, terms: Terms | None = None
) -> str:
    family = family or sample.equation(role).response.family
    kind = _MODELS.get(family, f"a {family.replace('_', ' ')}")
    smooth = re.search(r"(?<![\w.])s\(", sample.equation(role).formula.text)
    splines = " with penalized splines" if smooth else ""
    return f"{kind} regression{splines}, {formula_words(sample, role, terms)}"
