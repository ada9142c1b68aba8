"""The joint indirect effect of several mediators, taken apart by mediator.

    joint ACME = the sum of the mediators' ACMEs + remainder

On a ratio scale the same holds of the logs. The remainder is zero in additive linear models.
"""

from __future__ import annotations

from dataclasses import fields, replace

import numpy as np

from pymediate.arrays import Array
from pymediate.design.sample import Sample
from pymediate.effects.scales import Scaled
from pymediate.inference.effects import CONTRASTS
from pymediate.inference.uncertainty import Estimates
from pymediate.methods.analysis import Fit

# A remainder within these shares of the largest mean and of its own error is rounding error.
_OF_MEANS, _OF_ERROR = 1e-12, 1e-7


def is_joint(sample: Sample) -> bool:
    """Whether the indirect effect is that of several mediators together, and so has parts."""
    return sample.focus is None


def main_acme(fit: Fit) -> str:
    """The average ACME; or the treated arm's, which alone the two-way decomposition has."""
    return "acme" if "acme" in fit.method.effects else "acme_treated"


def part_estimates(scaled: Scaled) -> Estimates:
    """The ACME of each of the fit's ``parts``, and then the remainder, unless that is zero."""
    fit, name = scaled.fit, main_acme(scaled.fit)
    place = scaled.names.index(name)
    rows = [(Scaled(part, scaled.scale).estimates, place) for part in fit.parts.values()]
    if (remainder := _remainder(scaled, name)) is not None:
        rows.append((remainder, 0))
    columns = {
        field.name: np.array([getattr(estimates, field.name)[j] for estimates, j in rows])
        for field in fields(Estimates)
        if getattr(rows[0][0], field.name) is not None
    }
    return Estimates(**columns)


def _remainder(scaled: Scaled, name: str) -> Estimates | None:
    """The estimator's vector has the joint means, and then as many for each mediator."""
    fit = scaled.fit
    size = len(fit.first.estimator.estimate) // (1 + len(fit.parts))
    places = size * np.arange(1 + len(fit.parts))[:, None] + 4 * fit.component + np.arange(4)
    means = fit.pooled_vector().take(places.ravel())
    contrast = np.kron([1, *[-1] * len(fit.parts)], CONTRASTS[name])[:, None]

    def on_scale(values: Array) -> Array:
        if scaled.is_ratio:
            values = scaled.compared(values)
            return np.log(values / (1 - values) if scaled.scale == "odds_ratio" else values)
        return values

    remainder = means.table(lambda values: on_scale(values) @ contrast, fit.level)
    largest = np.abs(means.point(on_scale)).max()
    if abs(remainder.estimate[0]) <= _OF_MEANS * largest + _OF_ERROR * remainder.std_error[0]:
        return None
    if not scaled.is_ratio:
        return remainder
    ratio, low, high = np.exp([remainder.estimate, remainder.conf_low, remainder.conf_high])
    return replace(remainder, estimate=ratio, conf_low=low, conf_high=high)
