"""Curved terms for the pooled outcome regression of the default multisite estimator.

Calibration matches only the mediator's mean. In a small site the weights can do little more, so a
curved outcome, as a binary one or a count is, would leave a bias.
"""

from __future__ import annotations

import numpy as np

from pymediate.arrays import TINY, Array
from pymediate.design.formula.matrices import Column, Matrix
from pymediate.design.formula.splines import extend_linearly
from pymediate.design.sample import Sample
from pymediate.methods.weights.site_arms import Cells, WithinRegression

_KNOTS = (0.01, 0.25, 0.75, 0.99)
_FEWEST_ROWS = 200


def with_bends(matrix: Matrix, sample: Sample, cells: Cells, rows: Array) -> Matrix:
    """An arm's design with splines in a numeric mediator, the covariates' part and their sum.

    With the mediator's alone, its curve would also take up that of the covariates it goes with.
    """
    if sample.mediator.categorical or rows.sum() < _FEWEST_ROWS:
        return matrix
    straight = WithinRegression(cells, matrix, rows, cells.centred)
    slopes = straight.transform @ straight.fit(straight.responses(sample.outcome.values[:, None]))
    uses = np.array([sample.mediator.column in column.variables for column in matrix.columns])
    indices = [sample.mediator.values]
    if slopes[0, ~uses].any():
        indices += [matrix.values @ (slopes[0, :, 0] * part) for part in (~uses, 1)]
    splines = [_spline(index) for index in indices]
    # The other lines are in the design, and rescaled copies could pass for new columns by rounding.
    line = [sample.mediator.values] if splines[0].size else []
    bends = np.column_stack([*line, *splines])
    columns = (Column("bend", ()),) * bends.shape[1]
    return Matrix(np.hstack([matrix.values, bends]), matrix.columns + columns)


def _spline(values: Array) -> Array:
    """A natural cubic spline's basis without its line; no columns if the values are too few."""
    from scipy.interpolate import CubicSpline

    unit = (values - values.mean()) / (values.std() + TINY)
    knots = np.unique(np.quantile(unit, _KNOTS).round(9))
    if len(knots) < 3:
        return np.empty((len(values), 0))
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    return extend_linearly(unit, spline)[:, 1:-1]
