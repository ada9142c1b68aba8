"""The outcome's slopes in the mediator, by adjusting for the covariates in each arm.

The inverse weights P(M | T) / P(M | T, X) of a numeric mediator have no finite variance once the
covariates explain half of it, and pooled ones miss what differs between sites. Adjustment needs no
more than they do: by the Frisch-Waugh theorem the slope is right if the mediator's mean is.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymediate.arrays import Array, shares
from pymediate.design.formula.matrices import Column, Matrix
from pymediate.design.formula.terms import Terms
from pymediate.design.sample import Sample
from pymediate.errors import MediationError
from pymediate.fitting.newton import solve_each
from pymediate.fitting.regression import ANCHOR
from pymediate.fitting.rows import Rows
from pymediate.methods.weighting.cells import Cells
from pymediate.methods.weighting.weights import Weighting


@dataclass(frozen=True)
class ArmLine:
    """One arm's regression, centred within its sites (or in the arm as a whole).

    ``slopes`` ``(coefficients, d)`` picks the mediator's. ``through`` ``(rows, coefficients)`` is
    what they add to each row's outcome, which the intercept leaves out.
    """

    rows: Array
    design: Rows
    centred_y: Array
    y: Array
    slopes: Array
    through: Array

    def _coefficients(self, weights: Array) -> Array:
        gram = self.design.gram(weights + ANCHOR)
        return solve_each(gram, self.design.cross(weights + ANCHOR, self.centred_y))

    def fit(self, weights: Array) -> Array:
        """``(draws, 1 + d)``: the intercept and the slopes, for weights on the whole sample."""
        coefficients, share = (
            self._coefficients(weights[:, self.rows]),
            shares(weights[:, self.rows]),
        )
        intercept = share @ self.y - np.sum(share @ self.through * coefficients, axis=1)
        return np.column_stack([intercept, coefficients @ self.slopes])

    def influence(self, weights: Array) -> Array:
        """``(all rows, 1 + d)``, with the weights taken as known."""
        own, x = weights[self.rows], self.design.values
        coefficients, share = self._coefficients(own[None])[0], shares(own)
        scores = (own * (self.centred_y - x @ coefficients))[:, None] * x
        errors = scores @ np.linalg.inv(self.design.gram(own[None])[0])
        rest = self.y - self.through @ coefficients
        intercept = share * (rest - share @ rest) - errors @ (share @ self.through)
        found = np.zeros((len(weights), 1 + self.slopes.shape[1]))
        found[self.rows] = np.column_stack([intercept, errors @ self.slopes])
        return found


def arm_lines(
    sample: Sample, weighting: Weighting, later: Sequence[str], columns: Array, y: Array
) -> list[ArmLine]:
    """For the mediator's ``columns`` ``(rows, d)``; ``later`` are post-treatment covariates."""
    covariates = sample.design(sample.pretreatment_terms() | Terms.of(later)).matrix.values
    sites = np.zeros(len(y), dtype=int)
    if sample.site:
        sites = np.unique(sample.site.codes, return_inverse=True)[1]
    cells = Cells(2 * sites + sample.arm, weighting.final(weighting.fitted, None)[0][0])
    lines = []
    for arm in (0, 1):
        rows, own = np.flatnonzero(sample.arm == arm), columns
        if sample.site:
            # A slope that rises with the site's mediator would otherwise pass for a direct effect.
            level = cells.mean(columns)[cells.codes]
            level = level - shares(cells.weights[rows]) @ level[rows]
            own = np.hstack([columns, (columns[:, :, None] * level[:, None]).reshape(len(y), -1)])
        blocks = [covariates, own]
        if sample.mediator.family in ("poisson", "negative_binomial", "gamma"):
            blocks.insert(1, np.exp(weighting.scores()[arm]).T)  # the mediator's fitted mean
        values = np.hstack(blocks)
        basis = cells.basis(Matrix(values, (Column("", ()),) * values.shape[1]), rows)
        first = values.shape[1] - own.shape[1]
        positions = first + np.arange(columns.shape[1])
        if np.isin(positions, basis.dropped).any():
            raise MediationError(
                f"In the arm {sample.arm_name(arm)}, the mediator {sample.mediator.name!r} does "
                "not vary beyond what the covariates and any sites explain, so its effect on the "
                "outcome is not identified. Drop the covariate that fixes it."
            )
        design = Rows(cells.centred(values)[rows] @ basis.transform)
        slopes, through = basis.transform[positions].T, own[rows] @ basis.transform[first:]
        lines.append(ArmLine(rows, design, cells.centred(y)[rows], y[rows], slopes, through))
    return lines
