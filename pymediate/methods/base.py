"""What a method must declare, and what its estimator gives.

The least that a method declares is its ``name``, ``title``, ``options_class`` and ``estimate``.
That gives it the bootstrap, the summary, the forest plot and a place in ``compare()``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, Literal, TypeVar

from pymediate.arrays import Array
from pymediate.choices import Role
from pymediate.design.formula.terms import Formula, Terms
from pymediate.design.sample import Sample
from pymediate.errors import MediationError
from pymediate.fitting.regression import Regression
from pymediate.inference.effects import ALL_EFFECTS
from pymediate.inference.plan import RESAMPLED
from pymediate.inference.statistic import Statistic
from pymediate.labels import Labels
from pymediate.methods.weights.censoring import Censoring
from pymediate.methods.weights.common_support import Support
from pymediate.methods.weights.weighting import Weighting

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
class StandardDeviations:
    """The standard deviations by which standardized effects are scaled: that of each component of
    the outcome, and that of a treatment that is a dose.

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
    sds: StandardDeviations = field(default_factory=StandardDeviations)
    robust: bool = False
    measure: str = "risk"
    accept: frozenset[str] = frozenset()  # the codes of the checks that the user overrules


@dataclass(frozen=True)
class Inferences:
    """The kinds that work, the default first, and any choice of the user's that narrows them."""

    kinds: tuple[str, ...]
    narrowed_by: str = ""


class Estimator(Statistic):
    """A statistic that starts with y00, y01, y10, y11 for each component of the outcome.

    Those are the means of the potential outcomes, y_ts = E[Y(t, M(s))], with the treatment at t and
    the mediator as it would be under s; 0 is the control value and 1 the treated one. Every effect
    is a contrast of them. The indirect effect (ACME) under t is y_t1 - y_t0, the direct effect
    (ADE) under s is y_1s - y_0s, and the total effect is y_11 - y_00. A component is a category of
    an ordinal or nominal outcome; any other outcome has one.
    """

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
    """A way to estimate the four means: which calls it accepts, and how it fits them."""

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
    # For compare(): whether its errors stack with others', and whether they are judged by it.
    has_influence: ClassVar[bool] = False
    is_reference_method: ClassVar[bool] = False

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
        """Its options and formulas that do not go together. ``refusals.py`` adds what follows from
        ``offers``, ``arguments`` and the inferences."""
        return iter(())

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

    def describe(self) -> str:
        return self.title

    @property
    def assumed_effects(self) -> list[str]:
        """Those that the method fixes, and so does not estimate."""
        fixed = ("ade", "prop_mediated", "interaction") if self.assumes_no_direct_effect else ()
        return [name for name in self.effects if name.startswith(fixed)]

    def model_terms(self, sample: Sample, role: Role) -> Terms:
        """The terms that its model of the mediator or the outcome was fitted to."""
        return sample.equation(role).formula.terms


# The models for which there is a sensitivity analysis, as refusals word it.
TREATABLE = (
    "sensitivity() treats the mean of any outcome but a multinomial one with a gaussian or gamma "
    "mediator, and of a gaussian or binary outcome with a binary or ordinal mediator"
)


@dataclass(frozen=True)
class Call:
    """A call as it was made, or as it would be after some changes.

    A changed one is only ever searched for conflicts, so its sample need not be fit to estimate.
    ``named`` is false if the method was left to ``"auto"``.
    """

    method: Method
    sample: Sample
    setting: Setting
    named: bool = True

    def gives(self, argument: str) -> bool:
        return argument in self.setting.given

    def with_sampling(self, **changes: Any) -> Call:
        return replace(self, sample=self.sample.with_sampling(**changes))

    def with_equations(self, **changes: Any) -> Call:
        return replace(self, sample=self.sample.with_formulas(**changes))

    def with_setting(self, **changes: Any) -> Call:
        return replace(self, setting=replace(self.setting, **changes))

    def with_argument(self, argument: str) -> Call:
        return self.with_setting(given=self.setting.given | {argument})

    def with_options(self, **changes: Any) -> Call:
        return replace(self, method=type(self.method)(replace(self.method.options, **changes)))

    def with_formulas(self, change: Callable[[Formula], Formula]) -> Call:
        formulas = self.sample.formulas.map(lambda e: replace(e, formula=change(e.formula)))
        return replace(self, sample=replace(self.sample, formulas=formulas))

    def with_outcome_terms(self, terms: Terms) -> Call:
        return self.with_equations(outcome=self.sample.formulas.outcome.with_terms(terms))


@dataclass(frozen=True)
class Change:
    """``text`` tells the user what to do, and ``after`` is the call once that is done.

    A remedy changes each ``subject`` once at most, so it never undoes its own advice.
    """

    subject: str
    text: str
    after: Call


@dataclass(frozen=True)
class Conflict:
    """Any one of ``changes`` ends it. With none, only another method does."""

    cause: str
    changes: Sequence[Change] = ()
