"""The outcome's slopes in the mediator, by adjusting for the covariates in each arm.

In each arm this fits, by least squares under the plain (treatment) weights w,

    Y = an intercept for each site + X'g + M'b + error,

and reports b. M is the mediator, or its dummies. X holds the covariates, any ``post_treatment``
variables and, for a log link, the mediator's fitted mean. With sites, M is also multiplied by
``site_level``, so b is the slope in a site whose mediator has the average level. This is the
package's own choice of estimator.

The inverse weights P(M | T) / P(M | T, X) of a numeric mediator have no finite variance once the
covariates explain half of it, and pooled ones miss what differs between sites. If X spans the
mediator's mean, the outcome need not be linear in X (Frisch and Waugh 1933). Where the slope varies
with M or X, b is an average slope, which gives most weight to rows with a large Var(M | X).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymediate.arrays import Array, shares
from pymediate.design.formula.matrices import Column, Matrix
from pymediate.design.formula.terms import Terms
from pymediate.design.response import Response
from pymediate.design.sample import Sample
from pymediate.errors import MediationError
from pymediate.fitting.cross_products import CrossProducts
from pymediate.fitting.newton import solve_each
from pymediate.fitting.regression import ANCHOR
from pymediate.methods.weights.site_arms import SiteArms
from pymediate.methods.weights.weighting import Weighting


@dataclass(frozen=True)
class ArmRegression:
    """One arm's regression, on its ``rows``. ``design`` and ``centred_y`` are centred within sites,
    or in the arm as a whole. ``slopes`` ``(coefficients, d)`` turns the coefficients into b."""

    rows: Array
    design: CrossProducts
    centred_y: Array
    slopes: Array

    def _coefficients(self, weights: Array) -> Array:
        # ANCHOR, a tiny weight on every row, keeps a singular resample solvable.
        gram = self.design.gram(weights + ANCHOR)
        return solve_each(gram, self.design.cross(weights + ANCHOR, self.centred_y))

    def fit(self, weights: Array) -> Array:
        """b ``(draws, d)``, for ``weights`` ``(draws, all rows)``."""
        return self._coefficients(weights[:, self.rows]) @ self.slopes

    def influence(self, weights: Array) -> Array:
        """The mediator's part of (Z'WZ)^-1 z_i w_i e_i, ``(all rows, d)``, with Z the design and e
        the residuals. The weights are taken as known."""
        w, x = weights[self.rows], self.design.values
        scores = (w * (self.centred_y - x @ self._coefficients(w[None])[0]))[:, None] * x
        influence = np.zeros((len(weights), self.slopes.shape[1]))
        influence[self.rows] = scores @ np.linalg.solve(self.design.gram(w[None])[0], self.slopes)
        return influence


def arm_regressions(
    sample: Sample, weighting: Weighting, post_treatment: Sequence[str], columns: Array, y: Array
) -> list[ArmRegression]:
    """Each arm's regression of ``y`` on the mediator's ``columns`` ``(rows, d)``."""
    covariates = sample.design(
        sample.formulas.pretreatment_terms() | Terms.of(post_treatment)
    ).matrix.values
    cells, lines = site_cells(sample, weighting), []
    for arm in (0, 1):
        rows, mediator = np.flatnonzero(sample.arm == arm), columns
        if sample.sampling.site:
            mediator = with_site_level(columns, site_level(sample, cells, arm))
        values = np.hstack([covariates, fitted_mediator(sample, weighting, arm), mediator])
        basis = cells.basis(Matrix(values, (Column("", ()),) * values.shape[1]), rows)
        positions = values.shape[1] - mediator.shape[1] + np.arange(columns.shape[1])
        if np.isin(positions, basis.dropped).any():
            raise not_identified(sample, arm)
        design = CrossProducts(cells.centred(values)[rows] @ basis.transform)
        lines.append(
            ArmRegression(rows, design, cells.centred(y)[rows], basis.transform[positions].T)
        )
    return lines


def mediator_columns(mediator: Response) -> Array:
    """``(rows, 1 + d)``: a dummy for each level, or one and the centred value."""
    values = mediator.values
    if mediator.categorical:
        return np.equal.outer(values, np.arange(len(mediator.levels))) * 1.0
    return np.column_stack([np.ones(len(values)), values - values.mean()])


def fitted_mediator(sample: Sample, weighting: Weighting, arm: int) -> Array:
    """``(rows, 0 or 1)``: the mediator's fitted mean, where the covariates do not span it."""
    if sample.mediator.family in ("poisson", "negative_binomial", "gamma"):
        return np.exp(weighting.scores()[arm]).T  # the scores are linear predictors
    return np.empty((len(sample), 0))


def site_cells(sample: Sample, weighting: Weighting) -> SiteArms:
    """The arms of each site, or the two arms, under the treatment weights."""
    sites = np.zeros(len(sample), dtype=int)
    if sample.sampling.site:
        sites = np.unique(sample.sampling.site.codes, return_inverse=True)[1]
    return SiteArms(2 * sites + sample.arm, weighting.plain_weights)


def site_level(sample: Sample, cells: SiteArms, arm: int) -> Array:
    """``(rows, d)``: the mediator's mean in the row's cell, less its mean in the arm."""
    level = cells.mean(mediator_columns(sample.mediator)[:, 1:])[cells.codes]
    return level - shares(cells.weights * (sample.arm == arm)) @ level


def with_site_level(columns: Array, level: Array) -> Array:
    """The mediator's ``columns`` ``(..., rows, k)``, then their products with the ``site_level``.

    A slope that rises with the site's mediator would otherwise pass for a direct effect.
    """
    products = (columns[..., None] * level[:, None]).reshape(*columns.shape[:-1], -1)
    return np.concatenate([columns, products], axis=-1)


def not_identified(sample: Sample, arm: int) -> MediationError:
    return MediationError(
        f"In the arm {sample.arm_name(arm)}, the mediator {sample.mediator.name!r} does not vary "
        "beyond what the covariates and any sites explain, so its effect on the outcome is not "
        "identified. Drop the covariate that fixes it."
    )
