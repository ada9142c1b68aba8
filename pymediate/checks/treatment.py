"""Whether the treatment, its contrast and the baselines are those that the user meant."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymediate.checks.check import Prepared, Question, check, note, warning
from pymediate.design.formula.coding import Coding, FactorCoding, Flag, choose_coding
from pymediate.design.formula.expressions import Expression, evaluating
from pymediate.design.formula.factors import reference_of
from pymediate.design.formula.inverse import find_inverse
from pymediate.design.formula.names import alias, readable, variables
from pymediate.design.formula.terms import is_offset, term_expressions, term_variables
from pymediate.design.formula.values import same, split, take
from pymediate.design.response import Labelling
from pymediate.design.sample import Sample
from pymediate.design.table.columns import is_categorical
from pymediate.design.table.levels import levels_of, usual_order
from pymediate.errors import MediationError
from pymediate.findings import Finding

_MOST_ARMS = 10
_MARGIN = 0.01  # of a range; an end of it that was rounded is no extrapolation
_SMALLEST_STEP = 1e-10  # SDs of the treatment
_ABOUT_ONE = 0.005  # a step or an SD that is this near to one counts as one
_EXACTLY_ONE = 1e-9
_SOUNDS_LIKE_TREATMENT = re.compile(
    r"(?i)(t|tx|arm|dose|cond|drug)$|treat|trt|expos|condition|interven"
)


@check(
    Prepared,
    tests="whether another column with few values interacts with the mediator, is named like a "
    "treatment, or holds the values of `contrast`; or the first is continuous and said to be "
    "randomized",
    meaning="Without `treatment=`, the first variable on the right of the mediator formula is the "
    "treatment. If a covariate was written first, the effects are that covariate's.",
    remedies={"name": "Name the treatment with `treatment=`."},
    for_reader="The variable {columns} was taken as the treatment.",
    applies=lambda prepared: prepared.table.spec.treatment is None,
    for_analyst=True,
)
def which_treatment(prepared: Prepared) -> Iterator[Finding]:
    sample, spec = prepared.sample, prepared.table.spec
    treatment, mediator = sample.formulas.causes[:2]
    first, second = sample.formulas.modelled[0].formula, sample.outcome_formula
    column, contrasts = sample.data.column(treatment), spec.contrasts
    # The columns of at and by are known to be covariates, as are the treatment's own partners.
    known = {treatment, spec.by, *spec.held, *(first.terms | second.terms).partners(treatment)}
    rivals = [n for n in first.terms.variables if n in second.terms.variables and n not in known]
    is_named = _SOUNDS_LIKE_TREATMENT.match
    if is_named(treatment) and not any(map(is_named, rivals)):
        return
    partners, written = second.terms.partners(mediator), variables(second.right).index

    def evidence(name: str) -> str:
        # In "T + M*W" the treatment leads and W follows the mediator: that is a moderator.
        if (
            name in partners
            and treatment not in partners
            and (
                treatment not in second.terms.variables
                or written(name) < max(written(treatment), written(mediator))
            )
        ):
            return f"it is {name!r} that interacts with the mediator"
        if contrasts and not _could_hold(column, contrasts):
            return f"it is {name!r} that has the values of the contrast"
        if not contrasts and is_named(name) and not is_named(treatment) and column.nunique() > 2:
            return f"it has {column.nunique():,} values, and {name!r} is named like a treatment"
        if prepared.randomized and not contrasts and column.nunique() > _MOST_ARMS:
            return f"it has {column.nunique():,} values, which a randomized one seldom has"
        return ""

    for name in filter(evidence, rivals):
        rival = sample.data.column(name)
        if rival.nunique() <= _MOST_ARMS and _could_hold(rival, contrasts):
            yield warning(
                f"{treatment!r} is taken as the treatment because it comes first in the mediator "
                f"formula, but {evidence(name)}.",
                [treatment],
                name="pass treatment= to confirm or change it",
            )
            return


def _could_hold(column: pd.Series, contrasts: Sequence[tuple[Any, Any]]) -> bool:
    """Whether every value that the contrasts name occurs in the column."""
    values = {value for pair in contrasts for value in pair}
    if is_categorical(column):
        return {str(value) for value in values} <= {str(level) for level in levels_of(column)}
    return all((column == value).any() for value in values)


def _pairs(question: Question) -> list[tuple[str, Labelling]]:
    """The variables with two words for values, whose order the user has not stated."""
    sample = question.sample
    labellings = [
        (equation.response.name, equation.response.labelling)
        for equation in sample.formulas.equations
    ]
    if not question.chosen:
        is_text = sample.treatment in sample.data.plain_text
        labellings.insert(0, (sample.treatment, Labelling(sample.contrast, False, is_text)))
    return [
        (name, labelling)
        for name, labelling in labellings
        if labelling and not labelling.is_stated and len(labelling.labels) == 2
        if all(isinstance(label, str) for label in labelling.labels)
    ]


@check(
    Question,
    tests="whether the baseline of two labels was chosen by the alphabet",
    meaning="The baseline of the treatment or the outcome sets the sign of every effect, and a "
    "note says which was taken. It is a warning where a categorical's alphabetical order makes the "
    "baseline of a label such as 'active' and not 'placebo'. The mediator's changes no effect.",
    remedies={
        "contrast": "For the treatment, pass `contrast=(control, treated)`.",
        "categorical": "For another column, make it a categorical with the baseline first.",
    },
    for_reader="The baseline of {columns} followed the alphabetical order of its labels.",
    applies=_pairs,
    for_analyst=True,
)
def baseline_level(question: Question) -> Iterator[Finding]:
    sample = question.sample
    for name, labelling in _pairs(question):
        first, second = pair = list(labelling.labels)
        usual = usual_order(pair)
        remedy = {"contrast": f"for the other way round, pass contrast=({second!r}, {first!r})"}
        if name != sample.treatment:
            remedy = {
                "categorical": "for the other way round, make the column "
                f"pd.Categorical(..., categories=[{second!r}, {first!r}])"
            }
        if labelling.is_text and usual is None:
            yield note(
                f"{name!r}: {first!r} is taken as the baseline and {second!r} is compared with "
                "it, by alphabetical order alone.",
                [name],
                **remedy,
            )
        elif usual == pair[::-1] and pair == sorted(pair):
            sets_sign = name in (sample.treatment, sample.outcome.name)
            yield (warning if sets_sign else note)(
                f"{name!r}: its category order makes {first!r} the baseline, though {second!r} "
                "usually is.",
                [name],
                **remedy,
            )
    for response in (equation.response for equation in sample.formulas.equations):
        if response.labelling and not response.categorical:
            first, second = response.labelling.labels
            yield note(f"{response.name!r} is coded 0 for {first!r} and 1 for {second!r}.")


def _is_dose(sample: Sample) -> bool:
    return not sample.is_factor(sample.treatment) and sample.treatment_value_count > 2


def _is_outside(values: Sequence[float], low: float, high: float) -> bool:
    margin = _MARGIN * (high - low)
    return min(values) < low - margin or max(values) > high + margin


def _moves_effects(sample: Sample, name: str) -> bool:
    """Whether the effects depend on where the treatment or a covariate is set.

    They do not in linear models that hold the mediators as they are, if it multiplies no cause and
    the treatment's own terms are straight.
    """
    causes = set(sample.formulas.causes)
    if any(e.response.family != "gaussian" for e in sample.formulas.equations):
        return True
    if any(e.response.name != e.response.column for e in sample.formulas.modelled):
        return True
    for term in sample.formulas.terms.items:
        names, straight = set(term_variables(term)), term_expressions(term)
        if any(alias(cause) not in straight for cause in names & causes) or len(names & causes) > 1:
            return True
        if name in names - causes and names & causes:
            return True
    return False


@check(
    Question,
    tests=f"whether the contrast or `at` lies outside the data by over {_MARGIN:.0%} of their "
    "range, where that changes the effects",
    meaning="The models say nothing reliable about values that no row has. A numeric treatment is "
    "compared at 0 and 1 by default, which may be far from the data. In additive linear models "
    "every step of one unit has the same effects, so nothing is extrapolated.",
    remedies={
        "contrast": "Choose two values within the data, with `contrast=(control, treated)`.",
        "at": "Give `at=` a value within the data.",
    },
    for_reader="The effects were extrapolated to values of {columns} outside the data.",
    applies=lambda question: _is_dose(question.sample) or question.sample.at,
)
def extrapolation(question: Question) -> Iterator[Finding]:
    sample = question.sample
    if _is_dose(sample):
        name, values = sample.treatment, sample.data.numbers(sample.treatment)
        low, high, (control, treated) = values.min(), values.max(), sample.contrast
        if _is_outside(sample.contrast, low, high) and _moves_effects(sample, name):
            first, third = np.quantile(values, [0.25, 0.75], method="nearest")
            first, third = (first, third) if first < third else (low, high)
            yield warning(
                f"The contrast of {name!r}, {control:g} to {treated:g}, lies outside the data "
                f"({low:g} to {high:g}), so the effects are extrapolated.",
                [name],
                contrast=f"choose values inside it, such as contrast=({first:g}, {third:g})",
            )
    for name, held in sample.at.items():
        if sample.data.levels(name) is not None:
            continue
        low, high = sample.data.numbers(name).min(), sample.data.numbers(name).max()
        if _is_outside([held], low, high) and _moves_effects(sample, name):
            yield warning(
                f"at sets {name!r} to {held:g}, outside the data ({low:g} to {high:g}). The "
                "effects are extrapolated.",
                [name],
                at="choose a value inside it",
            )


@check(
    Question,
    tests=f"whether the contrast is under {_SMALLEST_STEP:g} of the treatment's SD",
    meaning="An effect is a difference of two means, which have about 16 digits. A step that small "
    "leaves none of them.",
    remedies={"contrast": "Pass a larger step, such as one SD, with `contrast=`."},
    for_reader="The step in {columns} was so small that rounding affects the effects.",
    applies=lambda question: _is_dose(question.sample),
)
def tiny_contrast(question: Question) -> Iterator[Finding]:
    name, (control, treated) = question.sample.treatment, question.sample.contrast
    values = question.sample.data.numbers(name)
    mean, sd = values.mean(), values.std(ddof=1)
    if abs(treated - control) < _SMALLEST_STEP * sd:
        yield warning(
            f"The contrast of {name!r}, {control:g} to {treated:g}, is so small beside its SD "
            f"({sd:.3g}) that the effects lose their digits to rounding, and may show as zero.",
            [name],
            contrast=f"pass a larger step, such as contrast=({mean:.6g}, {mean + sd:.6g})",
        )


def _written_forms(question: Question) -> list[tuple[list[str], list[str]]]:
    """For each formula without the plain treatment: its main terms, and all its expressions."""
    sample, name, forms = question.sample, question.sample.treatment, []
    for terms in sample.formulas.modelled[0].formula.terms, sample.outcome_formula.terms:
        texts = [t for term in terms.items if not is_offset(term) for t in term_expressions(term)]
        texts = [text for text in dict.fromkeys(texts) if name in variables(text)]
        if texts == [alias(name)]:
            continue
        mains = [t for t in texts if variables(t) == (name,) and t in map(str, terms.items)]
        if mains and alias(name) not in mains:
            forms.append((mains, texts))
    return forms


@check(
    Question,
    tests="whether the way the treatment is written implies another contrast than the default",
    meaning="The contrast is always between two values of the treatment's own column. Writing "
    "`scale(T)`, `I(T / 10)` or another reference level changes the coefficients, but not the "
    "effects.",
    remedies={"contrast": "Pass the `contrast=` that you mean; the message gives it."},
    for_reader="The effects compare values of {columns} itself, not of its term in the formulas.",
    applies=lambda question: not question.chosen and _written_forms(question),
    for_analyst=True,
)
def transformed_treatment(question: Question) -> Iterator[Finding]:
    sample, name = question.sample, question.sample.treatment
    column, objects = sample.data.column(name), sample.data.objects
    control, treated = (sample.data.label(name, value) for value in sample.contrast)
    changes = {alias(name): pd.Series(sample.contrast, dtype=column.dtype, name=column.name)}
    raw_unit = f"but the effects are those of one raw unit of {name!r}, from 0 to 1"
    for mains, texts in _written_forms(question):
        try:
            with evaluating("The treatment"):
                expressions = [Expression(text, sample.data.frame, objects) for text in mains]
                codings = [choose_coding(expression, objects) for expression in expressions]
                pairs = [coding.expression.at(changes, np.zeros(2, int)) for coding in codings]
                backwards = [_runs_backwards(*c, column) for c in zip(codings, pairs, strict=True)]
        except MediationError:
            continue  # the fit reports it, if it needs these terms
        if all(backwards):
            text = (
                f"whose baseline is {name} = {treated!r}, but the effects are those of "
                f"{treated!r} against {control!r}"
            )
            remedy = (
                f"for the other way round, pass contrast=({treated!r}, {control!r}); to keep this "
                f"way, contrast=({control!r}, {treated!r})"
            )
        elif mains == texts and all(same(p, take(p, np.array([1, 0]))) for p in pairs):
            text = (
                f"which is the same at the values compared, {name} = {control!r} and {treated!r}, "
                "so it has no effect between them"
            )
            remedy = f"choose values of {name!r} with contrast=(control, treated)"
        elif _is_standardized(codings[0].expression.value, column):
            mean, sd = column.mean(), column.std()
            digits = max(0, 4 - int(np.floor(np.log10(sd))))
            text = raw_unit
            remedy = (
                f"for one SD of it ({sd:.4g}) from its mean, pass "
                f"contrast=({mean:.{digits}f}, {mean + sd:.{digits}f})"
            )
        elif unit := _one_unit(codings[0].expression, pairs[0], column, alone=len(mains) == 1):
            text = raw_unit
            remedy = (
                f"for one unit of {readable(mains[0])}, pass "
                f"contrast=({unit[0]:.10g}, {unit[1]:.10g}); to keep this one, contrast=(0, 1)"
            )
        else:
            continue
        written = " + ".join(map(readable, mains))
        yield warning(f"The treatment is written {written}, {text}.", [name], contrast=remedy)
        return


def _runs_backwards(coding: Coding, pair: Any, column: pd.Series) -> bool:
    """Whether the term's baseline is the treated value; ``pair`` is at control, then treated."""
    if list(split(pair)) != [None]:
        return False
    at_control, at_treated = np.asarray(pair)
    if isinstance(coding, FactorCoding) and not isinstance(at_control, bool | np.bool_):
        return at_control != at_treated == reference_of(coding.levels, coding.stated)
    if isinstance(coding, FactorCoding):
        reference = reference_of(coding.levels, coding.stated) or False
        return at_control != at_treated == reference
    return (isinstance(coding, Flag) or column.nunique() == 2) and at_treated < at_control


def _one_unit(
    term: Expression, pair: Any, column: pd.Series, alone: bool
) -> tuple[float, float] | None:
    """For a rescaled dose, values one unit of the term apart, unless those of ``pair`` are."""
    if is_categorical(column) or column.nunique() <= 2 or list(split(term.value)) != [None]:
        return None
    if term.value.dtype.kind not in "fiu":
        return None
    values, (low, high) = np.asarray(term.value, dtype=float), np.asarray(pair, dtype=float)
    if not np.isfinite([low, high, values.sum()]).all() or abs(high - low - 1) < _ABOUT_ONE:
        return None
    with np.errstate(all="ignore"):
        inverse = find_inverse(term.text, values, column.to_numpy())
    # Beside other terms, a curved one is part of a basis and no unit.
    if inverse is None or (len(inverse.steps) > 1 and not alone):
        return None
    start = 0.0 if values.min() <= 0 <= values.max() - 1 else values.min()
    control, treated = inverse(np.array([start, start + 1]))
    return float(control), float(treated)


def _is_standardized(value: Any, column: pd.Series) -> bool:
    """Whether a term has an SD of one, with n or n - 1, and a treatment that is a dose has not."""
    if is_categorical(column) or column.nunique() <= 2 or list(split(value)) != [None]:
        return False
    if value.dtype.kind != "f" or abs(column.std() - 1) < _ABOUT_ONE:
        return False
    return any(abs(np.std(np.asarray(value), ddof=ddof) - 1) < _EXACTLY_ONE for ddof in (0, 1))
