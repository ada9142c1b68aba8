"""Moderated mediation: how the effects change with a covariate W.

Let e(w) be an effect with W set to w in every row, from the fit's own models. Its slope is

    numeric W         (e(W + h) - e(W - h)) / 2h, with each row's W moved by h = 0.001 SD
    two-valued W      e(w2) - e(w1), divided by w2 - w1 unless W is a factor

If the fit holds W at a value, the first is taken there. In linear models the slope of the ACME is
the index of moderated mediation of Hayes (2015). Otherwise it is the average of the rows' slopes.

For a curve, e(w) is computed at 13 evenly spaced values and interpolated by a cubic spline. That is
linear in those values, so each point of the curve has its own pointwise interval.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.design.formula.matrices import Shifted
from pymediate.effects.engines import Joined
from pymediate.errors import MediationError, listing, suggestion
from pymediate.inference.effects import (
    CONTRASTS,
    as_frame,
    effect_table,
    effects_of,
    reported_contrasts,
    with_steps,
    without_rounding,
)
from pymediate.inference.statistic import ModelStatistic
from pymediate.inference.uncertainty import Uncertainty
from pymediate.methods.analysis import Analysis, Fit

_STEP = 1e-3  # SDs of the covariate
_KNOTS, _FINE_POINTS = 13, 241


class AtValues(Joined):
    """A fit's means with a covariate set to each of some values in turn, from the same models."""

    def __init__(
        self, analysis: Analysis, name: str, values: Sequence[Any], component: int
    ) -> None:
        sample, parts = analysis.sample, []
        with sample.data.designs.in_use():
            for value in values:
                held = replace(sample, at={**sample.at, name: value})
                part = analysis.method.estimate(held, analysis.setting)[1]
                assert isinstance(part, ModelStatistic)
                parts.append(part)
        super().__init__(sample, parts, slice(4 * component, 4 * component + 4))

    @property
    def contrasts(self) -> Array:
        return np.kron(with_steps(len(self._parts)), reported_contrasts(4))


class Moderation:
    def __init__(self, fit: Fit, name: str) -> None:
        sample = fit.sample
        covariates = [
            other
            for other in sample.formulas.terms.variables
            if other not in sample.formulas.causes
        ]
        if name not in covariates:
            known = listing(covariates, 12) or "they have none"
            raise MediationError(
                f"{name!r} is not a covariate in the formulas ({known}). "
                f"Write it into them, as in 'M ~ T*W'.{suggestion(name, covariates)}"
            )
        for product in sample.history.stored_products:
            if name in (product.covariate, product.column):
                raise MediationError(
                    f"The column {product.column!r} stays as observed when the treatment is "
                    f"changed, so the effects cannot vary with {name!r}. Write {product.term} in "
                    "its place."
                )
        self.fit, self._name = fit, name
        self.levels = sample.data.levels(name)
        if self.levels is None:
            distinct = np.unique(sample.data.numbers(name))
            if len(distinct) <= 2 or sample.is_factor(name):
                self.levels = list(distinct)

    def _means(self, values: Sequence[Any]) -> Uncertainty:
        return self.fit.derived(lambda a: AtValues(a, self._name, values, self.fit.component))

    def slopes(self) -> pd.DataFrame:
        """For a covariate with two levels, the second's effects less the first's."""
        sample, name = self.fit.sample, self._name
        ends: Sequence[Any]
        if self.levels is None:
            step = _STEP * sample.data.numbers(name).std()
            ends = [
                sample.at[name] + by if name in sample.at else Shifted(by) for by in (-step, step)
            ]
            width = 2 * step
        elif len(self.levels) == 2:
            ends, width = self.levels, 1.0 if sample.is_factor(name) else np.ptp(self.levels)
        else:
            raise MediationError(
                f"{name!r} has {len(self.levels)} levels, so the effects have no slope in it. See "
                f"plot_moderation(), or pass at=[{{{name!r}: ...}}, ...] and use differences()."
            )
        names = list(CONTRASTS)

        def slopes(means: Array) -> Array:
            low, high = (effects_of(part, names) for part in np.split(means, 2, axis=-1))
            return without_rounding(high - low, means) / width

        estimates = effect_table(self._means(ends), slopes, names, self.fit.level)
        return as_frame(estimates, pd.Index(names, name="effect"))

    def curves(self, effects: Sequence[str]) -> dict[str, pd.DataFrame]:
        """Each effect at every level, or on a fine grid over the covariate's range."""
        from scipy.interpolate import CubicSpline

        knots: Any = self.levels
        if self.levels is None:
            observed = self.fit.sample.data.numbers(self._name)
            knots, grid = (
                np.linspace(observed.min(), observed.max(), n) for n in (_KNOTS, _FINE_POINTS)
            )
            interpolation = CubicSpline(knots, np.eye(_KNOTS))(grid)
        else:
            grid, interpolation = knots, np.eye(len(knots))
        means = self._means(knots)

        def along(effect: str, values: Array) -> Array:
            return (
                effects_of(values.reshape(*values.shape[:-1], -1, 4), [effect])[..., 0]
                @ interpolation.T
            )

        return {
            effect: as_frame(means.table(partial(along, effect), self.fit.level), pd.Index(grid))
            for effect in effects
        }


def clear_of_zero(curve: pd.DataFrame) -> list[tuple[float, float]]:
    """The regions of significance (Johnson and Neyman 1936), where the band leaves out zero.

    Their ends are interpolated linearly between the points of the curve.
    """
    x = curve.index.to_numpy()
    regions: list[tuple[float, float]] = []
    for margin in (curve["conf_low"].to_numpy(), -curve["conf_high"].to_numpy()):
        j = np.flatnonzero(np.diff(margin > 0))
        ends = list(x[j] + (x[j + 1] - x[j]) * margin[j] / (margin[j] - margin[j + 1]))
        if margin[0] > 0:
            ends.insert(0, x[0])
        if margin[-1] > 0:
            ends.append(x[-1])
        regions += zip(ends[::2], ends[1::2], strict=True)
    return sorted(regions)
