"""The one list of checks, by topic; running those of a subject; and reading ``accept``."""

from __future__ import annotations

from collections.abc import Collection
from difflib import get_close_matches
from typing import Any

from pymediate.checks import (
    balance,
    censoring,
    covariates,
    data,
    formulas,
    groups,
    imputations,
    intervals,
    mediators,
    models,
    requests,
    sensitivity,
    sites,
    stored_columns,
    survival,
    treatment,
    weights,
)
from pymediate.checks.check import Check
from pymediate.errors import MediationError, listing
from pymediate.findings import Finding

_MODULES = {
    "The data": [data, imputations],
    "The formulas": [formulas, stored_columns],
    "The treatment and the contrast": [treatment],
    "Covariates": [covariates],
    "Models": [models, mediators],
    "Weights": [weights, balance],
    "Groups": [groups],
    "Multisite trials": [sites],
    "Survival times": [survival, censoring],
    "Intervals": [intervals],
    "Arguments and later requests": [requests],
    "Sensitivity analysis": [sensitivity],
}
TOPICS: dict[str, list[Check[Any]]] = {
    topic: [item for module in modules for item in vars(module).values() if isinstance(item, Check)]
    for topic, modules in _MODULES.items()
}
CHECKS = {check.code: check for checks in TOPICS.values() for check in checks}


def run_checks(subject: object, accept: Collection[str]) -> list[Finding]:
    """What every check of this kind of subject finds in it."""
    checks = [check for check in CHECKS.values() if check.subject is type(subject)]
    return [finding for check in checks for finding in check.run(subject, accept)]


def read_accept(given: Any) -> frozenset[str]:
    """The codes of ``accept``, which may be one code alone."""
    is_list = isinstance(given, Collection) and not isinstance(given, str | bytes | dict)
    codes = list(given) if is_list else [] if given is None else [given]
    for code in codes:
        if not isinstance(code, str):
            raise MediationError(
                f"accept takes the codes of checks, as in accept=['few_clusters'], not {code!r}. "
                "A warning ends with its code, and fit.diagnostics() lists them."
            )
        if code not in CHECKS:
            raise MediationError(
                f"accept has {code!r}, which is not the code of a check. The nearest are "
                f"{listing(_near_codes(code))}. The manual's page Checks lists them all."
            )
    return frozenset(codes)


def _near_codes(code: str) -> list[str]:
    """Those that hold it, and then those spelt most like it."""
    typed = code.strip().casefold()
    holding = [known for known in CHECKS if len(typed) > 3 and typed in known]
    return list(dict.fromkeys([*holding, *get_close_matches(typed, CHECKS, cutoff=0)]))[:4]
