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
from pymediate.methods.weights.site_arms import SiteArms, WithinRegression

_KNOTS = (0.01, 0.25, 0.75, 0.99)  # quantiles of the index
_FEWEST_ROWS = 200  # in the arm


def with_splines(matrix: Matrix, sample: Sample, cells: SiteArms, rows: Array) -> Matrix:
    """An arm's design with natural cubic splines added, if the mediator is numeric.

    There is one spline in each of three indices: the mediator, the covariates' part of a first,
    linear fit of the outcome, and that whole fit. With the mediator's spline alone, its curve would
    also take up that of the covariates that it goes with.
    """
    if sample.mediator.categorical or rows.sum() < _FEWEST_ROWS:
        return matrix
    linear = WithinRegression(cells, matrix, rows, cells.centred)
    slopes = linear.transform @ linear.fit(linear.responses(sample.outcome.values[:, None]))
    uses = np.array([sample.mediator.column in column.variables for column in matrix.columns])
    indices = [sample.mediator.values]
    if slopes[0, ~uses].any():
        indices += [matrix.values @ (slopes[0, :, 0] * part) for part in (~uses, 1)]
    splines = [_spline(index) for index in indices]
    # The other lines are in the design, and rescaled copies could pass for new columns by rounding.
    line = [sample.mediator.values] if splines[0].size else []
    added = np.column_stack([*line, *splines])
    columns = (Column("bend", ()),) * added.shape[1]
    return Matrix(np.hstack([matrix.values, added]), matrix.columns + columns)


def _spline(values: Array) -> Array:
    """A natural cubic spline's basis without its line; no columns if the values are too few."""
    from scipy.interpolate import CubicSpline

    unit = (values - values.mean()) / (values.std() + TINY)
    knots = np.unique(np.quantile(unit, _KNOTS).round(9))
    if len(knots) < 3:
        return np.empty((len(values), 0))
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    return extend_linearly(unit, spline)[:, 1:-1]
