"""The sample that an analyst would have who had not measured a covariate."""

from __future__ import annotations

from dataclasses import replace

from pymediate.design.equations import Equation
from pymediate.design.formula.names import variables
from pymediate.design.formula.terms import Terms, is_offset, term_expressions
from pymediate.design.sample import Sample


def without_covariate(sample: Sample, name: str) -> Sample:
    """The same rows, with ``name`` left out of every mediator's formula and of the outcome's."""
    formulas = sample.formulas.map(lambda equation: _equation_without(equation, name))
    return replace(sample, formulas=formulas, data=replace(sample.data, slow_fits={}))


def _equation_without(equation: Equation, name: str) -> Equation:
    formula = equation.formula
    terms = Terms.of([]) | _terms_without(formula.terms, name)
    random = [replace(term, terms=term.terms.without(name)) for term in formula.random]
    kept = tuple(term for term in random if term.terms.items)
    return replace(equation, formula=replace(formula, terms=terms, random=kept))


def _terms_without(terms: Terms, name: str) -> Terms:
    """A product keeps its other parts, so that ``U / M`` and ``I(U * M)`` both leave ``M``.

    An offset stays: it is an exposure, with no coefficient to be left out.
    """
    kept = Terms(())
    for term in terms.items:
        parts = term_expressions(term)
        others = [part for part in parts if name not in variables(part)]
        if is_offset(term) or len(others) == len(parts):
            kept |= Terms((term,))
        elif others:
            kept |= Terms.parse("0+" + ":".join(others))
    lost = [column for column in terms.variables if column not in (name, *kept.variables)]
    return kept | Terms.of(lost)
