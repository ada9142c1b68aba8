"""The choices a user can make, and the options class of each method."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, ClassVar, Literal, get_args

import numpy as np

from pymediate.errors import MediationError, listing, misspelt

MethodName = Literal["auto", "simulation", "rmpw", "multisite", "multiply_robust", "iv"]
Inference = Literal["auto", "quasi_bayes", "bootstrap", "bca", "delta", "two_step", "naive"]
FamilyName = Literal[
    "auto",
    "gaussian",
    "logit",
    "probit",
    "ordered_logit",
    "ordered_probit",
    "multinomial",
    "poisson",
    "negative_binomial",
    "gamma",
]
Scale = Literal["difference", "ratio", "odds_ratio"]
QuantileType = Literal["conditional", "marginal"]
Decomposition = Literal["three_way", "two_way"]
Stratification = Literal["nested", "separate"]
SiteWeighting = Literal["size", "equal"]
SitePropensity = Literal["auto", "pooled", "fixed", "random_intercept"]
SiteVariance = Literal["corrected", "robust", "model"]

# Only names that mean the very same thing. Case, spaces, dots and hyphens do not count.
_SYNONYMS = {
    "gaussian": ("normal", "linear", "ols", "lm"),
    "logit": ("binomial", "logistic", "bernoulli", "binary"),
    "ordered_logit": ("ologit", "ordinal_logit", "ordered_logistic", "proportional_odds"),
    "ordered_probit": ("oprobit", "ordinal_probit"),
    "multinomial": ("mlogit", "mnlogit", "multinom", "multinomial_logit", "nominal"),
    "negative_binomial": ("negbin", "negbinomial", "nbinom", "nb", "nb2"),
    "difference": ("risk_difference", "mean_difference", "rd", "additive"),
    "ratio": ("risk_ratio", "relative_risk", "rr", "rate_ratio", "mean_ratio"),
    "odds_ratio": ("or",),
    "quasi_bayes": ("quasi_bayesian", "monte_carlo"),
    "bootstrap": ("boot", "percentile", "perc"),
    "delta": ("delta_method", "sobel"),
    "multiply_robust": ("triply_robust",),
    "iv": ("instrumental_variable", "instrumental_variables"),
}


def _bare(name: str) -> str:
    return re.sub(r"[\s_.-]", "", name.casefold())


def _spellings(alias: Any) -> dict[str, str]:
    return {
        _bare(name): choice
        for choice in get_args(alias)
        for name in (choice, *_SYNONYMS.get(choice, ()))
    }


def read_choice(argument: str, value: Any, alias: Any) -> Any:
    """The choice that ``value`` names, by its own name or a usual synonym."""
    if isinstance(value, str):
        value = _spellings(alias).get(_bare(value), value)
    check_choice(argument, value, alias)
    return value


def check_choice(argument: str, value: Any, alias: Any) -> None:
    choices = get_args(alias)
    if not isinstance(value, str) or value not in choices:
        spellings = _spellings(alias)
        meant = misspelt(value, spellings)
        hint = f" Did you mean {spellings[meant]!r}?" if meant else ""
        raise MediationError(f"{argument}={value!r} is not one of {listing(choices, 12)}.{hint}")


def settle_choices(options: Any, **aliases: Any) -> None:
    """Check these fields of a frozen record, and store each choice by its own name."""
    for name, alias in aliases.items():
        object.__setattr__(options, name, read_choice(name, getattr(options, name), alias))


def check_flag(argument: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise MediationError(f"{argument} must be True or False, not {value!r}.")


def is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_count(argument: str, value: Any, least: int, most: int) -> None:
    if not is_integer(value) or not least <= value <= most:
        raise MediationError(
            f"{argument} must be a whole number from {least:,} to {most:,}, not {value!r}."
        )


def check_share(argument: str, value: Any, example: float) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise MediationError(
            f"{argument} must lie between 0 and 1, such as {example}, not {value!r}."
        )


def column_names(argument: str, value: Any) -> tuple[str, ...]:
    """One column name or several, as a tuple."""
    if value is None:
        return ()
    names = tuple(value) if np.iterable(value) and not isinstance(value, str) else (value,)
    if not all(isinstance(name, str) for name in names):
        raise MediationError(f"{argument} takes column names, such as ['age'].")
    return tuple(dict.fromkeys(names))


@dataclass(frozen=True)
class Simulation:
    """Model-based mediation (Imai, Keele and Tingley).

    Parameters
    ----------
    quantile_type
        With ``quantile=``: ``"conditional"`` averages the rows' conditional quantiles;
        ``"marginal"`` takes the quantile of the whole distribution of Y(t, M(s)).
    """

    quantile_type: QuantileType = "conditional"
    _name: ClassVar[str] = "simulation"

    def __post_init__(self) -> None:
        settle_choices(self, quantile_type=QuantileType)


@dataclass(frozen=True)
class RMPW:
    """Ratio-of-mediator-probability weighting (Hong; Hong, Deutsch and Hill).

    Parameters
    ----------
    decomposition
        ``"two_way"`` leaves out E[Y(0, M(1))], and the effects that need it.
    strata
        Strata on each propensity score, for nonparametric weights.
    common_support
        Drop the rows outside the common support, then refit on the rest.
    post_treatment
        Columns that the treatment affects and that confound mediator and outcome.
    trim
        Cap the weights: at this quantile if below 1 (``0.99``), else at this multiple of
        their mean (``10``).
    treatment_strata
        Strata on the treatment's propensity score, for marginal mean weighting.
    stratification
        ``"nested"`` gives ``strata`` by ``strata`` cells; ``"separate"`` stratifies on each
        score apart (Hong 2010).
    """

    decomposition: Decomposition = "three_way"
    strata: int | None = None
    common_support: bool = False
    post_treatment: Sequence[str] = ()
    trim: float | None = None
    treatment_strata: int | None = None
    stratification: Stratification = "nested"
    _name: ClassVar[str] = "rmpw"

    def __post_init__(self) -> None:
        settle_choices(self, decomposition=Decomposition, stratification=Stratification)
        check_flag("common_support", self.common_support)
        names = column_names("post_treatment", self.post_treatment)
        object.__setattr__(self, "post_treatment", names)
        for argument in ("strata", "treatment_strata"):
            if getattr(self, argument) is not None:
                check_count(argument, getattr(self, argument), 2, 100)
        if self.trim is not None and not (
            isinstance(self.trim, Real) and 0.5 < self.trim < np.inf and self.trim != 1
        ):
            raise MediationError(
                f"trim={self.trim!r} is no cap. Give the quantile at which to cap the weights, "
                "such as 0.99, or a multiple of the mean weight, such as 10."
            )
        if self.stratification == "separate" and self.strata is None:
            raise MediationError("stratification='separate' needs strata, such as strata=5.")
        if names and self.strata and self.stratification == "nested":
            raise MediationError(
                "Nested strata need both propensity scores for every row, which post_treatment "
                "does not give. Add stratification='separate', or leave out strata."
            )


@dataclass(frozen=True)
class Multisite:
    """Weighting within the sites of a multisite trial (Qin and Hong).

    Parameters
    ----------
    weighting
        Average the site effects by site ``"size"``, or with ``"equal"`` weights.
    propensity
        ``"auto"`` calibrates pooled weights to each site's own difference in the mediator, so
        that sites may differ in either path; with the paper's variances it means ``"pooled"``.
        The paper's mediator models are ``"pooled"`` over sites, or have ``"fixed"`` or
        ``"random_intercept"`` site effects.
    variance
        ``"robust"`` and ``"model"`` are the paper's estimators. ``"corrected"`` removes their
        small-site bias, from the site effects too.
    common_support
        Drop the rows outside the common support, then refit on the rest.
    """

    weighting: SiteWeighting = "size"
    propensity: SitePropensity = "auto"
    variance: SiteVariance = "corrected"
    common_support: bool = False
    _name: ClassVar[str] = "multisite"

    def __post_init__(self) -> None:
        settle_choices(
            self, weighting=SiteWeighting, propensity=SitePropensity, variance=SiteVariance
        )
        check_flag("common_support", self.common_support)

    @property
    def _calibrated(self) -> bool:
        return self.propensity == "auto" and self.variance == "corrected"

    @property
    def _site_intercepts(self) -> bool:
        return self.propensity in ("fixed", "random_intercept")


@dataclass(frozen=True)
class MultiplyRobust:
    """The multiply robust estimator (Tchetgen Tchetgen and Shpitser).

    Parameters
    ----------
    learner
        ``None`` uses the formulas' parametric models. Otherwise a scikit-learn regressor, or a
        ``(regressor, classifier)`` pair whose classifier predicts the treatment.
    folds
        Cross-fitting folds, for a learner.
    """

    learner: Any = None
    folds: int = 5
    _name: ClassVar[str] = "multiply_robust"

    def __post_init__(self) -> None:
        check_count("folds", self.folds, 2, 100)
        if self.learner is None and self.folds != 5:
            raise MediationError(
                "folds applies to cross-fitting: give a learner, or leave folds out."
            )


@dataclass(frozen=True)
class InstrumentalVariable:
    """What ``method="iv"`` stands for; it has no options."""

    _name: ClassVar[str] = "iv"


Method = Simulation | RMPW | Multisite | MultiplyRobust | InstrumentalVariable
