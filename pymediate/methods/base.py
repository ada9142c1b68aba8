"""What a method must say of itself. Nothing outside ``methods/`` branches on a method's name.

The least that a method declares is its ``name``, ``title``, ``options_class`` and ``estimate``.
That gives it the bootstrap, the summary, the forest plot and a place in ``compare()``.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Literal, TypeVar

import pandas as pd

from pymediate.arrays import Array
from pymediate.choices import Role
from pymediate.design.formula.terms import Terms
from pymediate.design.sample import Sample
from pymediate.errors import MediationError
from pymediate.fitting.regression import Regression
from pymediate.inference.effects import ALL_EFFECTS
from pymediate.inference.plan import INFERENCE_NAMES, RESAMPLED
from pymediate.inference.statistic import Statistic
from pymediate.inference.uncertainty import Estimates, Uncertainty
from pymediate.labels import Labels
from pymediate.methods.conflicts import (
    Call,
    Change,
    Conflict,
    dose_conflicts,
    without_groups,
    without_offset,
)
from pymediate.methods.graph_words import graph_assumption, some_names

if TYPE_CHECKING:
    from pymediate.methods.analysis import Analysis, Fit
    from pymediate.methods.survival.censoring import Censoring
    from pymediate.methods.weighting.support import Support
    from pymediate.methods.weighting.weights import Weighting

# The arguments of mediate() that only some methods use.
Argument = Literal["outcome_family", "quantile", "at", "treatment_formula", "site"]
Feature = Literal[
    "continuous_treatment",
    "categories",  # of an ordinal or nominal outcome, each with four means of its own
    "offset",
    "several_mediators",
    "multilevel",
    "survival",
    "sensitivity",
    "controlled_direct",
    "paths",
    "diagnostics",
]
_FEATURE_NAMES: dict[Feature, str] = {
    "continuous_treatment": "a continuous treatment",
    "categories": "an ordinal or nominal outcome",
    "offset": "an offset in the outcome formula",
    "several_mediators": "several mediators",
    "multilevel": "random or absorbed effects, the | terms of a formula",
    "survival": "survival outcomes",
    "sensitivity": "sensitivity()",
    "controlled_direct": "controlled direct effects",
    "paths": "the paths a, b and c'",
    "diagnostics": "weighting diagnostics",
}


@dataclass(frozen=True)
class Options:
    """The choices that a user can make for one method."""


OwnOptions = TypeVar("OwnOptions", bound=Options)


@dataclass(frozen=True)
class Units:
    """The SD of each component of the outcome, and that of a treatment that is a dose.

    ``start`` is the dose's mean, where the user chose no contrast.
    """

    outcome: tuple[float, ...] = (1.0,)
    treatment: float | None = None
    start: float | None = None


@dataclass(frozen=True)
class Setting:
    """What a method is told of the call, beside its sample."""

    randomized: bool = False
    quantile: float | None = None
    inference: str = "auto"
    given: frozenset[str] = frozenset()  # the arguments that the user set
    labels: Labels = field(default_factory=Labels)
    units: Units = field(default_factory=Units)
    robust: bool = False
    measure: str = "risk"
    accept: frozenset[str] = frozenset()  # the codes of the checks that the user overrules


@dataclass(frozen=True)
class Inferences:
    """The kinds that work, the default first, and any choice of the user's that narrows them."""

    kinds: tuple[str, ...]
    narrowed_by: str = ""


@dataclass(frozen=True)
class ExtraTable:
    """Estimates that a method adds to the summary, with any further p-values by column title."""

    title: str
    labels: Sequence[str]
    estimates: Estimates
    tests: Mapping[str, Array]
    note: str


class Estimator(Statistic):
    """A statistic that starts with y00, y01, y10, y11 for each component of the outcome."""

    regressions: Sequence[Regression] = ()  # every one that it fitted
    mediator_model: Regression | None = None
    outcome_model: Regression | None = None
    weighting: Weighting | None = None
    censoring: Censoring | None = None
    support: Support | None = None  # before any rows were dropped for lying outside it

    @property
    def weightings(self) -> list[Weighting]:
        """Every set of weights that it fitted."""
        return [self.weighting] if self.weighting else []

    @property
    def uncensored(self) -> Array | float:
        """The rows' weights for censoring."""
        return 1.0 if self.censoring is None else self.censoring.fitted[0]

    def model(self, role: Role) -> Regression | None:
        return self.mediator_model if role == "mediator" else self.outcome_model

    def means_of(self, values: Array) -> Array:
        """For one that weights: ``(k, 4)``, the means if ``(rows, k)`` were the outcome."""
        raise NotImplementedError("A weighting method that offers 'survival' must write this.")

    def on_placebos(self, values: Array) -> Statistic:
        """For one whose weights are checked: four means for each column of ``(rows, k)``, taken as
        outcomes that are never censored."""
        raise NotImplementedError("A method whose weights are checked must write on_placebos().")

    def part(self, mediator: int) -> Estimator:
        """With several mediators the vector has the joint means, and then as many for each one.

        This is the estimator of that one's alone.
        """
        raise NotImplementedError("A method that offers 'several_mediators' must write part().")


class Method(Generic[OwnOptions]):
    name: ClassVar[str]
    title: ClassVar[str]  # in legends and column heads
    synonyms: ClassVar[tuple[str, ...]] = ()
    options_class: type[OwnOptions]

    arguments: ClassVar[tuple[Argument, ...]] = ()
    inferences: ClassVar[tuple[str, ...]] = RESAMPLED
    offers: ClassVar[tuple[Feature, ...]] = ()
    reasons: ClassVar[Mapping[Feature, str]] = {}  # why not, for what it does not offer
    limits: ClassVar[tuple[str, ...]] = ()  # narrower cases, as the manual words them

    assumes_no_direct_effect: ClassVar[bool] = False
    # For compare(): whether its errors stack with others', and what a gap from it would mean.
    has_influence: ClassVar[bool] = False
    is_referee: ClassVar[bool] = False
    standing_apart: ClassVar[str] = ""

    def __init__(self, options: OwnOptions) -> None:
        self.options = options

    # What it accepts.

    @property
    def effects(self) -> Sequence[str]:
        return ALL_EFFECTS

    @property
    def post_treatment(self) -> Sequence[str]:
        """Columns that it takes to be affected by the treatment."""
        return ()

    @property
    def confounders(self) -> Sequence[str]:
        """The formulas by which it models confounders that the treatment affects."""
        return ()

    @classmethod
    def left_out(cls, setting: Setting) -> str:
        """Why ``compare()`` does not run it unless it is named; empty if it does."""
        return ""

    def conflicts(self, call: Call) -> Iterator[Conflict]:
        """What it cannot take of a call. ``refusals.py`` adds the arguments and the inference."""
        sample = call.sample

        def unless_offered(feature: Feature, *changes: Change) -> list[Conflict]:
            reason = self.refusal(feature, call.setting)
            return [Conflict(reason, changes)] if reason else []

        if len(sample.formulas.mediators) > 1:
            yield from unless_offered("several_mediators")
        if sample.outcome.timed:
            yield from unless_offered("survival")
        if sample.sampling.groups:
            yield from unless_offered("multilevel", without_groups(call))
        if "continuous_treatment" not in self.offers:
            yield from dose_conflicts(call)
        if sample.outcome.components:
            yield from unless_offered("categories")
        if sample.outcome_formula.terms.has_offset:
            yield from unless_offered("offset", without_offset(call))

    def refusal(self, feature: Feature, setting: Setting) -> str:
        """Why a feature does not work; empty if it does."""
        if feature in self.offers:
            return ""
        generic = f"method={self.name!r} does not offer {_FEATURE_NAMES[feature]}."
        return self.reasons.get(feature, generic)

    def require(self, feature: Feature, setting: Setting) -> None:
        if reason := self.refusal(feature, setting):
            raise MediationError(reason)

    def allowed_inferences(self, sample: Sample, setting: Setting) -> Inferences:
        return Inferences(self.inferences)

    def prefers_resampling(self, sample: Sample) -> bool:
        """Whether its analytic errors, if they are the default, are too small for this sample."""
        return False

    # How it is estimated.

    def with_every_covariate(self, sample: Sample) -> Sample:
        """The sample as ``"auto"`` and ``compare()`` give it to this method."""
        return sample

    def keeping_every_row(self) -> Method:
        """The method without any option that sets rows aside."""
        return self

    def fit(self, sample: Sample, setting: Setting) -> tuple[Sample, Estimator]:
        """``estimate``, on the arms that it compares, for a call that has no conflict."""
        if "continuous_treatment" not in self.offers:
            sample = sample.two_arms()
        return self.estimate(sample, setting)

    def estimate(self, sample: Sample, setting: Setting) -> tuple[Sample, Estimator]:
        """The rows that it can use, and its four means on them."""
        raise NotImplementedError

    # What it says.

    def describe(self) -> str:
        return self.title

    def describe_inference(self, kind: str) -> str:
        return INFERENCE_NAMES[kind]

    def has_family(self, role: Role) -> bool:
        """Whether it fits a model of that family, which the summary then names."""
        return False

    def quantity(self, setting: Setting) -> str:
        """What its four means are of a numeric outcome."""
        return "mean"

    def assumption(self, sample: Sample, setting: Setting) -> str:
        _, mediator, outcome = names(sample, setting.labels)
        several = len(sample.formulas.mediators) > 1
        text = (
            f"Assumes sequential ignorability: {assignment(sample, setting)}, and no unmeasured "
            f"variable affects both {'a mediator' if several else mediator} and {outcome}."
        )
        if sample.outcome.timed:
            given = f"given the arm, {mediator} and the covariates"
            text += f" It also assumes random censoring, {given}."
        return f"{text} {graph_assumption(sample, setting.labels)}" if several else text

    def account(self, analysis: Analysis) -> list[str]:
        """Sentences for a paper's methods: what was fitted, to which formulas, after whom."""
        return [f"The effects were estimated by the method {self.title}."]

    def probe(self, sample: Sample, setting: Setting) -> str:
        """The call that shows how much the assumption matters; empty if there is none."""
        return ""

    @property
    def assumed_effects(self) -> list[str]:
        """Those that the method fixes, and so does not estimate."""
        fixed = ("ade", "prop_mediated", "interaction") if self.assumes_no_direct_effect else ()
        return [name for name in self.effects if name.startswith(fixed)]

    def diagnostics(self, analysis: Analysis) -> str:
        """How its weights turned out, if it has any."""
        return ""

    def facts(self, analysis: Analysis) -> dict[str, str]:
        """Further lines for the head of the summary."""
        return {}

    def tables(self, fit: Fit) -> list[ExtraTable]:
        return []

    # What else a result can ask of it.

    def legs(self, fit: Fit) -> pd.DataFrame:
        """With ``"paths"``: the treatment's effect on the mediator (row ``"first"``), then any of
        the mediator's on the outcome (``"control"``, ``"treated"`` and ``"average"``)."""
        raise NotImplementedError("A method that offers 'paths' must write legs().")

    def held_means(self, fit: Fit, values: Array, joinable: bool) -> Uncertainty:
        """With ``"controlled_direct"``: E[Y(0, m)] at each value m, then E[Y(1, m)].

        In a graph each value is a dict by column. ``joinable`` is as for ``Fit.derived``.
        """
        raise NotImplementedError("A method that offers 'controlled_direct' must write this.")

    def details(self, fit: Fit) -> object:
        """What its own tables and views are made from; a fit keeps it once made."""
        return None

    def model_terms(self, sample: Sample, role: Role) -> Terms:
        """The terms that its model of the mediator or the outcome was fitted to."""
        return sample.equation(role).formula.terms

    def export_treatment(self, analysis: Analysis) -> Any:
        """The treatment's model as a statsmodels result, or None."""
        weighting = analysis.estimator.weighting
        if weighting is None or weighting.treatment is None:
            return None
        terms = analysis.sample.formulas.treatment_terms(*self.post_treatment)
        return analysis.export(weighting.treatment, terms, {})

    def export(self, analysis: Analysis, role: Role) -> Any:
        """That model as a statsmodels result, or None."""
        model = analysis.estimator.model(role)
        is_timed = role == "outcome" and analysis.sample.outcome.timed
        if type(model) is not Regression or is_timed:  # statsmodels has none of the others
            return None
        return analysis.export(model, self.model_terms(analysis.sample, role), {})


def names(sample: Sample, labels: Labels) -> tuple[str, str, str]:
    """Those of the treatment, the mediator or mediators in focus, and the outcome, for display."""
    mediators = [labels.column(equation.response.name) for equation in sample.in_focus]
    return (
        labels.column(sample.treatment),
        some_names(mediators),
        labels.column(sample.outcome.name),
    )


def assignment(sample: Sample, setting: Setting) -> str:
    treatment = setting.labels.column(sample.treatment)
    if setting.randomized:
        return f"{treatment} was randomized"
    return f"{treatment} is as good as random given the covariates"
