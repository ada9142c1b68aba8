"""The choices that a user can make in any call, and checks of single arguments."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any, Literal, get_args

import numpy as np

from pymediate.errors import MediationError, bare, listing, misspelt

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
SurvivalFamily = Literal["cox", "weibull", "lognormal", "loglogistic", "exponential"]
OutcomeFamily = Literal[FamilyName, SurvivalFamily]
Measure = Literal["risk", "survival", "rmst"]
Role = Literal["outcome", "mediator"]
Scale = Literal["difference", "ratio", "odds_ratio", "standardized", "hazard_ratio"]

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
    "hazard_ratio": ("hr",),
    "cox": ("coxph",),
    "rmst": ("restricted_mean",),
    "standardized": ("standardised", "std"),
    "quasi_bayes": ("quasi_bayesian", "monte_carlo"),
    "bootstrap": ("boot", "percentile", "perc"),
    "delta": ("delta_method", "sobel"),
}


def read_spelling(argument: str, value: Any, choices: Mapping[str, Sequence[str]]) -> str:
    """The choice that ``value`` names, by its own name or one of the synonyms listed for it."""
    spellings = _spellings(choices)
    if isinstance(value, str) and bare(value) in spellings:
        return spellings[bare(value)]
    raise _unknown(argument, value, choices)


def read_choice(argument: str, value: Any, alias: Any) -> Any:
    """The same for the choices of a ``Literal``."""
    return read_spelling(argument, value, _with_synonyms(alias))


def check_choice(argument: str, value: Any, alias: Any) -> None:
    if not isinstance(value, str) or value not in get_args(alias):
        raise _unknown(argument, value, _with_synonyms(alias))


def _with_synonyms(alias: Any) -> dict[str, Sequence[str]]:
    return {choice: _SYNONYMS.get(choice, ()) for choice in get_args(alias)}


def _spellings(choices: Mapping[str, Sequence[str]]) -> dict[str, str]:
    return {bare(name): choice for choice, others in choices.items() for name in (choice, *others)}


def _unknown(argument: str, value: Any, choices: Mapping[str, Sequence[str]]) -> MediationError:
    spellings = _spellings(choices)
    meant = misspelt(value, spellings)
    hint = f" Did you mean {spellings[meant]!r}?" if meant else ""
    return MediationError(f"{argument}={value!r} is not one of {listing(choices, 16)}.{hint}")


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
