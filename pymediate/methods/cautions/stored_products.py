"""What the effects mean when a column holds the product of the treatment and a covariate.

The column stays as observed when the treatment is set. So a model gives every row the treatment's
coefficient where the product does not depend on the treatment, as at a discontinuity's cutoff.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pymediate.design.formula.names import alias
from pymediate.design.formula.terms import term_expressions, term_variables
from pymediate.design.sample import Sample, StoredProduct
from pymediate.errors import Note
from pymediate.labels import in_words
from pymediate.methods.analysis import Analysis


def stored_product_cautions(analysis: Analysis) -> list[Note]:
    sample = analysis.sample
    products = [product for product in sample.stored_products if _matters(product, sample)]
    if not products:
        return []
    zeros, treatment = _shared_zeros(products, sample), repr(sample.treatment)
    columns = list(dict.fromkeys(repr(product.column) for product in products))
    covariates = in_words([repr(name) for name in zeros])
    where = f"the terms in {in_words(columns)} do not depend on {treatment}"
    if all(zeros.values()):
        where = in_words([f"{n!r} is {' or '.join(map(repr, v))}" for n, v in zeros.items()])
    verb = "stays" if len(columns) == 1 else "stay"
    cause = (
        f"{in_words(columns)} {verb} as observed when {treatment} is changed, though the formulas "
        f"use {'it' if len(columns) == 1 else 'them'} for {treatment} times {covariates}"
    )
    finding = f"{cause}, so {_meaning(analysis, products, where)}."
    if any(_is_outside(sample, name, values) for name, values in zeros.items()):
        finding += " That point lies outside the data."
    terms = dict.fromkeys(f"{product.term} in place of {product.column!r}" for product in products)
    advice = f"For the average effects, write {in_words(list(terms))}."
    if all(zeros.values()) and not sample.site:
        at = {name: values[0] for name, values in zeros.items()}
        method = "" if "at" in analysis.method.arguments else "method='simulation', "
        advice += f" For those where {where}, without this warning, also pass {method}at={at}."
    return [Note(f"{finding} {advice}", warn=True, for_reader=finding)]


def _matters(product: StoredProduct, sample: Sample) -> bool:
    """Not if it is alike in the two arms compared, or ``at`` holds it and its covariate at zero."""
    control, treated = (value in product.arms for value in sample.contrast)
    is_held = (
        sample.at.get(product.column) == 0 and sample.at.get(product.covariate) in product.zeros
    )
    return not is_held and not (product.arms and control == treated)


def _shared_zeros(products: Sequence[StoredProduct], sample: Sample) -> dict[str, list[Any]]:
    """Each covariate's values at which none of its products depends on the treatment."""
    zeros: dict[str, list[Any]] = {}
    for product in products:
        own = [sample.label(product.covariate, value) for value in product.zeros]
        zeros[product.covariate] = [v for v in zeros.get(product.covariate, own) if v in own]
    return zeros


def _is_outside(sample: Sample, covariate: str, zeros: Sequence[Any]) -> bool:
    if not zeros or sample.is_factor(covariate):
        return False
    values = sample.numbers(covariate)
    return not values.min() <= zeros[0] <= values.max()


def _meaning(analysis: Analysis, products: Sequence[StoredProduct], where: str) -> str:
    sample, method = analysis.sample, analysis.method
    if "at" not in method.arguments:  # it weights, and takes the column for a pretreatment one
        return f"the effects need be neither the average ones nor those where {where}"
    if not _are_coefficients(analysis, products):
        return (
            f"every row gets the coefficient that {sample.treatment!r} has where {where}; in this "
            "model the effects need be neither those at that point nor the average ones"
        )
    columns = {product.column for product in products}
    *in_mediators, in_outcome = (
        not columns.isdisjoint(equation.formula.terms.variables) for equation in sample.equations
    )
    which = "the effects"
    if not method.assumes_no_direct_effect and any(in_mediators) != in_outcome:
        which = f"the {'direct' if in_outcome else 'indirect'} and total effects"
    return f"{which} are those where {where}"


def _are_coefficients(analysis: Analysis, products: Sequence[StoredProduct]) -> bool:
    """Whether the effects are sums and products of slopes that the covariates do not change."""
    sample = analysis.sample
    mediators = set(sample.causes[1:])
    moving = {*sample.causes, *(name for p in products for name in (p.column, p.covariate))}
    if analysis.setting.quantile is not None:
        return False
    for equation in sample.equations:
        if equation.response.family != "gaussian":
            return False
        for term in equation.formula.terms.items:
            names = set(term_variables(term))
            if not names.isdisjoint(sample.causes) and len(names & moving) > 1:
                return False
            if any(alias(name) not in term_expressions(term) for name in names & mediators):
                return False
    return all(equation.response.name in mediators for equation in sample.modelled)
