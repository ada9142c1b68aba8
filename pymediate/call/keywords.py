"""What to say of an argument that we do not have, above all one of R's."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Iterable
from functools import wraps
from typing import ParamSpec, TypeVar

from pymediate.errors import MediationError, listing, suggestion

Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")

# Ours, and the names that R's packages, statsmodels and pingouin have for the same.
_INSTEAD = {
    "use treatment=": ("treat", "exposure", "x"),
    "the mediator is the left side of the first formula": ("mediator", "m"),
    "the outcome is the left side of the second formula": ("outcome", "y"),
    "give the mediator's formula first, as 'M ~ T + X'": ("model_m", "mediator_model"),
    "give the outcome's formula second, as 'Y ~ T + M + X'": ("model_y", "outcome_model"),
    "use inference='bootstrap'": ("boot", "bootstrap"),
    "use inference='bca', or 'bootstrap' for percentile intervals": ("boot_ci_type",),
    "use draws=": ("sims", "nsims", "n_sims", "nboot", "n_boot", "n_rep"),
    "use level=, such as 0.95": ("conf_level", "alpha"),
    "use contrast=(control, treated)": ("control_value", "treat_value", "control"),
    "write covariates in the formulas, and hold them at values with at={'age': 60}": (
        "covariates",
        "covar",
    ),
    "write covariates in the formulas": ("propensity_x", "outcome_x"),
    "use robust=True": ("robustse",),
    "use mediator_family= or outcome_family=": ("family",),
    "use quantile=": ("tau",),
    "use horizon=": ("time", "times", "tmax"),
    "use seed=": ("random_state",),
    "use n_jobs=": ("ncpus", "mc_cores", "parallel"),
    "write 'Y ~ T*M + X' for an interaction": ("int", "interaction"),
    "leave it out, since incomplete rows are always dropped": ("dropobs", "na_action"),
    "leave it out, since the result keeps its draws": ("long",),
}
_ADVICE = {name: advice for advice, names in _INSTEAD.items() for name in names}


class UnknownArgument(MediationError, TypeError):
    """Also the ``TypeError`` that Python raises for an unknown keyword."""


def check_keywords(function: str, given: Iterable[str], known: Collection[str]) -> None:
    """Refuse all unknown arguments at once, each with what to write instead."""
    unknown = [name for name in given if name not in known]
    if not unknown:
        return
    sentences = [f"{function}() has no argument {listing(unknown, 12)}."]
    for name in unknown:
        if advice := _ADVICE.get(name.casefold().replace(".", "_")):
            sentences.append(f" For {name}, {advice}.")
        else:
            sentences.append(suggestion(name, known))
    raise UnknownArgument("".join(sentences))


def explains_keywords(function: Callable[Parameters, Returned]) -> Callable[Parameters, Returned]:
    """Run ``check_keywords`` before Python's own check, keeping the function's signature."""
    known = inspect.signature(function).parameters

    @wraps(function)
    def checked(*args: Parameters.args, **keywords: Parameters.kwargs) -> Returned:
        check_keywords(function.__name__, keywords, known)
        return function(*args, **keywords)

    return checked
