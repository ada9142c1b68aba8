"""The arguments of one call, checked one by one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np

from pymediate.checks.catalogue import read_accept
from pymediate.choices import (
    FamilyName,
    Inference,
    Measure,
    OutcomeFamily,
    check_count,
    check_flag,
    check_share,
    is_integer,
    read_choice,
    settle_choices,
)
from pymediate.design.estimand import at_horizon, default_horizon, with_contrast
from pymediate.design.sample import Sample
from pymediate.design.specification import Specification
from pymediate.effects.scales import standard_deviations
from pymediate.errors import MediationError, plain
from pymediate.inference.effects import ALL_EFFECTS
from pymediate.inference.plan import MAX_DRAWS
from pymediate.labels import Labels
from pymediate.methods.base import Method, Setting
from pymediate.methods.registry import METHODS

DEFAULT_DRAWS = 1000


@dataclass(frozen=True)
class Request:
    """Every argument of ``mediate()`` but the data and the method."""

    mediator_formula: str | Sequence[str]
    outcome_formula: str
    treatment: str | None = None
    contrast: Any = None
    inference: str = "auto"
    mediator_family: Any = "auto"
    outcome_family: str = "auto"
    randomized: bool = False
    treatment_formula: str | None = None
    quantile: Any = None
    at: Any = None
    by: str | None = None
    weights: str | None = None
    cluster: str | None = None
    site: str | None = None
    robust: bool = False
    draws: int = DEFAULT_DRAWS
    level: float = 0.95
    seed: Any = None
    n_jobs: int = 1
    progress: bool | str = "auto"
    labels: Any = None
    horizon: Any = None
    measure: str = "risk"
    accept: Any = ()

    def __post_init__(self) -> None:
        settle_choices(self, inference=Inference, outcome_family=OutcomeFamily, measure=Measure)
        object.__setattr__(self, "mediator_family", _read_families(self.mediator_family))
        check_flag("randomized", self.randomized)
        check_flag("robust", self.robust)
        check_count("draws", self.draws, 2, MAX_DRAWS)
        check_share("level", self.level, 0.95)
        if not is_integer(self.n_jobs) or self.n_jobs == 0:
            raise MediationError(
                f"n_jobs is a number of workers, or -1 for all, not {self.n_jobs!r}."
            )
        if self.progress not in (True, False, "auto"):
            raise MediationError(f"progress must be True, False or 'auto', not {self.progress!r}.")
        object.__setattr__(self, "seed", _read_seed(self.seed))
        object.__setattr__(self, "contrast", _read_contrast(self.contrast))
        object.__setattr__(self, "quantile", _read_quantile(self.quantile))
        object.__setattr__(self, "horizon", _read_horizon(self.horizon))
        object.__setattr__(self, "at", _read_at(self.at))
        object.__setattr__(self, "accept", read_accept(self.accept))

    def setting(self) -> Setting:
        """What a method is told of the call before there is a sample."""
        given = [f.name for f in fields(self) if _is_given(getattr(self, f.name))]
        return Setting(
            self.randomized,
            None,
            self.inference,
            frozenset(given),
            robust=self.robust,
            measure=self.measure,
            accept=self.accept,
        )

    def settings(self, samples: Sequence[Sample]) -> list[Setting]:
        """The same for each imputation, with its labels and standard deviations."""
        labels = _read_labels(self.labels, samples[0])
        return [
            replace(
                self.setting(),
                labels=labels,
                sds=standard_deviations(sample, self.contrast is None),
            )
            for sample in samples
        ]

    def label_names(self, sample: Sample) -> tuple[list[str], list[str]]:
        """The keys of ``labels``, but for those of a method with options; and what may be one."""
        columns, effects, methods = _labelled_names(sample) if self.labels else ([], [], [])
        given = [name for name in self.labels or () if name.split("(")[0] not in methods]
        return given, [*columns, *effects, *methods]

    def horizons(self, samples: Sequence[Sample]) -> list[Any]:
        """Those given, or else the default; ``[None]`` unless the outcome is a survival time."""
        if samples[0].outcome.timed is None:
            return [None]
        if self.horizon is None:
            contrasted = [with_contrast(s, pair) for s in samples for pair in each(self.contrast)]
            return [default_horizon(contrasted)]
        return each(self.horizon)

    def timed(self, sample: Sample, horizon: float | None) -> Sample:
        """The sample with a survival outcome measured at this horizon; as it is for None."""
        if horizon is None:
            return sample
        return at_horizon(sample, horizon, self.measure)

    def specification(self, methods: Sequence[Method]) -> Specification:
        """``methods`` is empty for ``"auto"``, which chooses once it has seen the sample."""
        return Specification(
            self.mediator_formula,
            self.outcome_formula,
            self.treatment_formula,
            self.treatment,
            self.mediator_family,
            self.outcome_family,
            self.weights,
            self.cluster,
            self.site,
            self.by,
            post_treatment=[name for method in methods for name in method.post_treatment],
            direct_path=not methods or not all(m.assumes_no_direct_effect for m in methods),
            contrasts=[pair for pair in each(self.contrast) if pair],
            held=[name for setting in each(self.at) for name in setting or ()],
            confounders=[text for method in methods for text in method.confounders],
        )


def _is_given(value: Any) -> bool:
    return value is not None and value != "auto"


def each(argument: Any) -> list[Any]:
    """The entries of an argument that may be one value or a list of them."""
    return argument if isinstance(argument, list) else [argument]


def _read_families(given: Any) -> Any:
    """A name, or a dict of them by mediator."""
    if not isinstance(given, Mapping):
        return read_choice("mediator_family", given, FamilyName)
    return {
        name: read_choice("mediator_family", family, FamilyName) for name, family in given.items()
    }


def _read_seed(seed: Any) -> int:
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**31))
    if not is_integer(seed) or seed < 0:
        raise MediationError(
            f"seed must be a non-negative whole number or a NumPy Generator, not {seed!r}."
        )
    return int(seed)


def _is_sequence(value: Any) -> bool:
    return np.iterable(value) and not isinstance(value, str | bytes | Mapping | set)


def _distinct(argument: str, values: list[Any]) -> list[Any]:
    if not values or any(value in values[:j] for j, value in enumerate(values)):
        raise MediationError(f"The list given as {argument} must have entries, and no repeats.")
    return values


def _read_contrast(contrast: Any) -> Any:
    """None, a tuple, or a list of tuples."""
    if contrast is None:
        return None
    items = list(contrast) if _is_sequence(contrast) else []
    if len(items) == 2 and not any(map(_is_sequence, items)):
        return tuple(items)
    if not items or not all(_is_sequence(item) and len(item) == 2 for item in items):
        raise MediationError(
            f"contrast takes (control, treated), or a list of such pairs, not {contrast!r}."
        )
    return _distinct("contrast", [tuple(item) for item in items])


def _read_quantile(quantile: Any) -> Any:
    """None, a number, or a list of numbers."""
    if quantile is None:
        return None
    levels = list(quantile) if _is_sequence(quantile) else [quantile]
    for level in levels:
        check_share("quantile", level, 0.5)
    levels = _distinct("quantile", [round(float(level), 12) for level in levels])
    return levels if _is_sequence(quantile) else levels[0]


def _read_horizon(horizon: Any) -> Any:
    """None, a number, or a list of numbers."""
    if horizon is None:
        return None
    times = list(horizon) if _is_sequence(horizon) else [horizon]
    if any(isinstance(t, timedelta | np.timedelta64) for t in times):
        raise MediationError(
            f"horizon takes a number, in the unit of Surv()'s time, not the duration {horizon!r}. "
            "If that unit is days, divide each duration by pd.Timedelta(days=1)."
        )
    if not all(
        isinstance(t, Real) and not isinstance(t, bool) and 0 < float(t) < np.inf for t in times
    ):
        raise MediationError(
            f"horizon takes a time above zero, in the unit of Surv()'s, or a list, not {horizon!r}."
        )
    times = _distinct("horizon", list(map(plain, times)))
    return times if _is_sequence(horizon) else times[0]


def _read_at(at: Any) -> Any:
    """None, a dict, or a list of dicts."""
    if at is None:
        return None
    settings = list(at) if _is_sequence(at) else [at]
    if not all(
        isinstance(setting, Mapping) and setting and not any(map(_is_sequence, setting.values()))
        for setting in settings
    ):
        raise MediationError(
            "at takes one value for each covariate, as {'age': 60}, or a list of such settings, as "
            f"[{{'age': 30}}, {{'age': 60}}], not {at!r}."
        )
    return (
        _distinct("at", [dict(setting) for setting in settings]) if _is_sequence(at) else dict(at)
    )


def _analysed_names(sample: Sample) -> set[str]:
    responses = [equation.response.name for equation in sample.formulas.equations]
    return {*responses, *sample.formulas.terms.variables, sample.outcome.column}


def _labelled_names(sample: Sample) -> tuple[list[str], list[str], list[str]]:
    """The columns, effects and methods that can take a label."""
    responses, used = [e.response.name for e in sample.formulas.equations], _analysed_names(sample)
    effects = [name for name in ALL_EFFECTS if name not in used]
    return [*sample.data.source.columns, *responses], effects, [method.name for method in METHODS]


def _read_labels(given: Any, sample: Sample) -> Labels:
    """A key that is a column of the analysis names that column, not an effect of its name."""
    if given is None:
        return Labels()
    if not isinstance(given, Mapping) or not all(
        isinstance(part, str) for pair in given.items() for part in pair
    ):
        raise MediationError(
            "labels takes a dict from names to text, such as {'age': 'Age', 'acme': 'NIE'}."
        )
    columns, effects, methods = _labelled_names(sample)
    return Labels(
        {name: text for name, text in given.items() if name in columns},
        {name: text for name, text in given.items() if name in effects},
        {
            name: text
            for name, text in given.items()
            if name.split("(")[0] in methods and name not in _analysed_names(sample)
        },
    )
