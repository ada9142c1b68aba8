"""A labelled collection of results."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from pymediate.checks import on_request
from pymediate.checks.requests import Unanswered
from pymediate.choices import Scale, check_share
from pymediate.effects.comparison import joinable
from pymediate.errors import MediationError
from pymediate.inference.differences import as_contrasts, gap_table
from pymediate.inference.effects import COLUMNS
from pymediate.inference.plan import RESAMPLED
from pymediate.inference.uncertainty import Estimates, Uncertainty
from pymediate.labels import in_words
from pymediate.methods.analysis import Fit
from pymediate.report import figures
from pymediate.report.set_views import CATEGORY, HORIZON, Place, SetView, shown_label
from pymediate.report.tables.table import Report
from pymediate.report.text.methods_text import methods_text
from pymediate.report.view import View
from pymediate.results.labelled import Labelled
from pymediate.results.result import MediationResult
from pymediate.results.sensitivity_set import SensitivitySet
from pymediate.results.views import Reported, shows_progress

if TYPE_CHECKING:
    from pymediate.report.plots.canvas import Panels, Target

Answer = TypeVar("Answer")


@shows_progress
class ResultSet(Reported, Labelled[MediationResult]):
    """Results by subgroup, contrast, setting, quantile, horizon, outcome category or method.

    It is a read-only mapping from label to ``MediationResult``. A contrast is labelled ``"2 vs 0"``
    and a setting ``"age=60"``; ``results[0, 2]`` and ``results[{"age": 60}]`` find them too. With
    several dimensions, labels are joined by commas, or given as a tuple.
    """

    @property
    def _progress(self) -> bool | str:
        return self._first._progress

    @property
    def effects(self) -> pd.DataFrame:
        """Every result's ``effects``, indexed by label and effect."""
        return _labelled(
            {label: result.effects for label, result in self._results.items()}, "label"
        )

    @property
    def through(self) -> dict[str, ResultSet]:
        """For each mediator, this set with every result's part through it."""
        found = {}
        for name in self._first._fit.parts:
            members = [(self._places[k], one.through[name]) for k, one in self._results.items()]
            found[name] = self._like(members)
        return found

    def _like(self, members: Sequence[tuple[Place, MediationResult]]) -> ResultSet:
        return ResultSet(members)

    def tidy(self, level: float | None = None, scale: Scale = "difference") -> pd.DataFrame:
        """Every result's ``tidy()``, with a ``label`` column."""
        frames = {
            label: r.tidy(level, scale).set_index("effect") for label, r in self._results.items()
        }
        return _labelled(frames, "label").reset_index()

    def _joint(self, label: Hashable) -> Uncertainty:
        """The result's uncertainty, in a form that joins with the others'."""
        fit = self._results[label]._fit
        if any(position.dimension == HORIZON for position in self._places[label]):
            # Each horizon has parameters of its own, whose draws do not show how they covary.
            return fit.four_means(joinable(fit, fit.first.plan.kind in RESAMPLED))
        return self._results[label]._uncertainty

    @cached_property
    def _contrasts(self) -> dict[Hashable, Uncertainty]:
        return dict(zip(self, as_contrasts([self._joint(label) for label in self]), strict=True))

    def _pairs(self) -> list[tuple[Hashable, Hashable]]:
        """Results that differ in one dimension; in the category only if nothing else varies."""
        labels = list(self._places)
        alike: dict[Hashable, list[int]] = {}
        for number, place in enumerate(self._places.values()):
            compared = len(place) - 1 if len(place) > 1 and self._by_category else len(place)
            for free in range(compared):
                others = tuple(position.label for position in place[:free] + place[free + 1 :])
                alike.setdefault((free, others), []).append(number)
        pairs = sorted(pair for numbers in alike.values() for pair in combinations(numbers, 2))
        return [(labels[first], labels[second]) for first, second in pairs]

    @property
    def _by_category(self) -> bool:
        return bool(self._first._fit.first.sample.outcome.components)

    def _difference(
        self, first: Hashable, second: Hashable, level: float
    ) -> tuple[list[str], Estimates]:
        names = [
            name
            for name in self._results[first]._fit.method.effects
            if name in self._results[second]._fit.method.effects
        ]
        return names, gap_table(self._contrasts[first], self._contrasts[second], names, level)

    def differences(self, level: float | None = None) -> pd.DataFrame:
        """Each effect's difference between pairs of results, with their joint uncertainty.

        Indexed by comparison (``"b - a"``) and effect. The p-values are not adjusted for the
        number of pairs.
        """
        level = self._first._fit.level if level is None else level
        check_share("level", level, 0.95)
        if len(self) < 2:
            raise MediationError("differences() needs two results, and this set has one.")
        if not (pairs := self._pairs()):
            raise MediationError(
                "These results differ only in the outcome's category, so there is no pair to test."
            )
        index, tables = [], []
        for first, second in pairs:
            names, found = self._difference(first, second, level)
            index += [(f"{second} - {first}", name) for name in names]
            tables.append(found)
        return pd.DataFrame(
            {name: np.concatenate([getattr(table, name) for table in tables]) for name in COLUMNS},
            pd.MultiIndex.from_tuples(index, names=["comparison", "effect"]),
        )

    def _each(self, ask: Callable[[MediationResult], Answer]) -> dict[Hashable, Answer]:
        """Every result's answer. A method that has none is left out, with a warning."""
        answers, refusals = {}, {}
        for label, result in self._results.items():
            try:
                answers[label] = ask(result)
            except MediationError as error:
                refusals[label] = error
        if not answers:
            raise next(iter(refusals.values()))
        reasons = {str(label): str(error) for label, error in refusals.items()}
        on_request.warn_of(self._first._fit, Unanswered(reasons))
        return answers

    def _frames(self, ask: Callable[[MediationResult], pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(self._each(ask), names=["label"])

    def controlled_direct(self, m: Any, scale: Scale = "difference") -> pd.DataFrame:
        """Every result's ``controlled_direct()``, under its label."""
        return self._frames(lambda result: result.controlled_direct(m, scale))

    def coefficients(self) -> pd.DataFrame:
        """Every result's ``coefficients()``, under its label."""
        return self._frames(MediationResult.coefficients)

    @property
    def random_effects(self) -> pd.DataFrame:
        """Every result's ``random_effects``, under its label."""
        return self._frames(lambda result: result.random_effects)

    def paths(self) -> pd.DataFrame:
        """Every result's ``paths()``, under its label."""
        return self._frames(MediationResult.paths)

    def indirect_paths(self) -> pd.DataFrame:
        """Every result's ``indirect_paths()``, under its label."""
        return self._frames(MediationResult.indirect_paths)

    def four_way(self, m: Any) -> pd.DataFrame:
        """Every result's ``four_way()``, under its label."""
        return self._frames(lambda result: result.four_way(m))

    def e_values(self) -> pd.DataFrame:
        """Every result's ``e_values()``, under its label."""
        return self._frames(MediationResult.e_values)

    def sensitivity(self, rho: Any = None, benchmarks: Sequence[str] = ()) -> SensitivitySet:
        """Every result's ``sensitivity()``, with one table and a panel for each."""
        found = self._each(lambda result: result.sensitivity(rho, benchmarks))
        return SensitivitySet([(self._places[label], one) for label, one in found.items()])

    def _settable(self, what: str) -> dict[Hashable, Fit]:
        """The fits that can hold a covariate; if there are none, their counterparts."""
        fits = {k: r._fit for k, r in self._results.items() if "at" in r._fit.method.arguments}
        return fits or self._each(
            lambda result: on_request.with_settable_covariates(result._fit, what)
        )

    def moderation(self, covariate: str) -> pd.DataFrame:
        """Every result's ``moderation()``; in a comparison, that of the model-based methods."""
        fits = self._settable("moderation()")
        slopes = {
            label: on_request.moderation(fit, covariate).slopes() for label, fit in fits.items()
        }
        return _labelled(slopes, "label")

    def plot_moderation(
        self, covariate: str, ax: Target = None, *, effects: Sequence[str] | None = None
    ) -> Panels:
        """``plot_moderation()`` with a panel for each result."""
        fits = {}
        for label, fit in self._settable("plot_moderation()").items():
            origin = "" if fit is self._results[label]._fit else ", model-based"
            fits[shown_label(self._places[label]) + origin] = fit
        if len({fit.sample.at.get(covariate) for fit in fits.values()}) > 1:
            raise MediationError(
                f"These results hold {covariate!r} at several values, and the plot runs along it. "
                f"Use .plot(), or one result's plot: results[{label!r}].plot_moderation(...)."
            )
        return figures.plot_moderation(fits, covariate, View(effects=effects), ax)

    def diagnostics(self) -> pd.DataFrame:
        """Every result's ``diagnostics()``, under its label."""
        return self._frames(MediationResult.diagnostics)

    def methods_text(self) -> str:
        """A paragraph for a paper: the formulas, sample, methods, inference and assumptions."""
        variation = []
        for positions in zip(*self._places.values(), strict=True):
            values = in_words(list(dict.fromkeys(position.shown for position in positions)))
            how = "for each" if positions[0].dimension == CATEGORY else "separately by"
            variation.append(f"We estimated them {how} {positions[0].dimension} ({values}).")
        fits = {shown_label(self._places[k]): result._fit for k, result in self._results.items()}
        return methods_text(fits, variation, self._closing_sentences())

    def _view(self, view: View) -> SetView:
        return SetView(
            [(self._places[k], result._fit) for k, result in self._results.items()], view
        )

    def plot(
        self,
        ax: Target = None,
        *,
        scale: Scale = "difference",
        effects: Sequence[str] | None = None,
    ) -> Panels:
        """A forest plot; for quantiles, doses or horizons, the average ACME and ADE as curves."""
        return self._view(View(scale, effects=effects)).plot(ax)

    def plot_survival(self, ax: Target = None) -> Panels:
        """``plot_survival()`` with a panel for each result; of several horizons, the last."""
        ordered = sorted(
            self, key=lambda k: [p.label for p in self._places[k] if p.dimension == HORIZON]
        )
        fits = {
            shown_label(tuple(p for p in self._places[k] if p.dimension != HORIZON)): self[k]._fit
            for k in ordered
        }
        return figures.plot_survival(fits, ax)

    def _closing_sentences(self) -> list[str]:
        return []

    def _report(self, view: View) -> Report:
        notes = []
        if len(self) > 1 and not view.for_paper:
            notes.append("differences() tests each effect between the results.")
        return self._view(view).report([], notes)


def _labelled(frames: Mapping[Any, pd.DataFrame], name: str) -> pd.DataFrame:
    return pd.concat(frames, names=[name, "effect"])
