"""Fitting an equation, and its linear predictor with the treatment and other variables set.

A setting a gives values to the treatment and to any covariates in ``at=``. With x_i the row's
observed design row, x_i(a) the same under the setting, and m the values of the free variables,

    eta_i(a, m) = x_i'beta + offset_i + (x_i(a) - x_i)'beta + g_i(a, m)'beta_free.

Here x_i(a) has zeros in the columns that hold a free variable, and g_i(a, m) are those columns. The
free variables are the mediators to be integrated over, or a variable to be held at several values.
``Predictor.predict`` gives all but the last term, and ``Predictor.free_part`` the last.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymediate.arrays import Array
from pymediate.choices import Role
from pymediate.design.equations import Equation
from pymediate.design.formula.matrices import Design, Shifted
from pymediate.design.sample import Sample
from pymediate.errors import MediationError, listing
from pymediate.families import Family, make_family
from pymediate.fitting.multilevel.absorbed import Absorbed
from pymediate.fitting.regression import Regression, fit_regression
from pymediate.inference.averaging import Averaging
from pymediate.methods.regressions.multilevel import fit_grouped
from pymediate.methods.regressions.outcomes import fit_share, fit_survival

_LEAST_LOADING = 1e-6  # of a column in a collinearity, for the message to name it


def fit_response(
    sample: Sample, role: Role, design: Design, family: Family | None = None
) -> Regression:
    """The mediator's or the outcome's model on the whole sample."""
    return fit_equation(sample, sample.equation(role), design, f"the {role} model", family)


def fit_equation(
    sample: Sample, equation: Equation, design: Design, title: str, family: Family | None = None
) -> Regression:
    """The model that suits the response and the groups; ``family`` overrides a plain one's."""
    if sample.sampling.groups:
        return fit_grouped(sample, equation, design.matrix, title)
    response = equation.response
    if response.timed:
        return fit_survival(sample, design.matrix, title)
    if response.is_share:
        return fit_share(sample, design.matrix, title)
    return fit_regression(
        family or make_family(response.family, len(response.levels)),
        design.matrix,
        response.values,
        sample.weights,
        title=title,
        response=response.name,
    )


class ColumnMeans(NamedTuple):
    """Weighted means over the rows, for each resample, or with ``draws`` = 1 for the sample."""

    design: Array  # (draws, width), in the fitting's basis
    offset: Array  # (draws,)
    change: Array  # (settings, draws, changed columns)


class Predictor:
    """eta_i(a, m), for each of the ``settings``.

    ``change`` is x_i(a) - x_i, as ``(settings, rows, columns)`` for only the columns that change.
    Rows that agree in the covariates with which the ``free`` variables interact have the same g.
    They share a ``pattern``, and ``tabulate`` evaluates g once for each.
    """

    def __init__(
        self,
        model: Regression,
        design: Design,
        settings: Sequence[Mapping[str, Any]],
        free: Sequence[str] = (),
    ) -> None:
        self.model, self._settings, self._free = model, settings, free
        self.free_columns = design.using(*free)
        moved = np.setdiff1d(design.using(*settings[0]), self.free_columns).astype(int)
        self._columns = np.concatenate([moved, self.free_columns])
        values = design.at(moved, settings)
        self.change = np.zeros((len(settings), len(model.weights), len(self._columns)))
        self.change[:, :, : len(moved)] = values
        self.change -= design.matrix.values[:, self._columns]
        self.change = model.as_modelled(self.change)
        set_alike = [name for name, value in settings[0].items() if not isinstance(value, Shifted)]
        self.pattern, self._examples = design.patterns(self.free_columns, [*set_alike, *free])
        self.pattern_count = len(self._examples)
        share = model.weights[None] / model.weights.sum()
        self._means = self._column_means(share)
        if not free:
            self.check_identified(np.zeros((len(settings), 1, 1, 0)))

    def _original_coefficients(self, coefficients: Array, columns: Array) -> Array:
        """From the orthogonal basis to these design columns. An offset's coefficient is one."""
        basis, shares = self.model.basis, self.model.data.offset_shares
        return coefficients @ basis.transform[columns].T + basis.offsets[columns] * shares

    def predict(self, params: Array, rows: slice | Array) -> tuple[Array, Array]:
        """``eta`` as ``(settings, predictors, draws, rows)``, and the family's extras."""
        observed, extra = self.model.data.predict(params, rows)
        coefficients = self._original_coefficients(self.model.data.split(params)[0], self._columns)
        eta = np.empty((len(self.change), *observed.shape))
        for setting, change in zip(eta, self.change, strict=True):
            np.add(observed, _linear_combination(coefficients, change[rows]), out=setting)
        return eta, extra

    def average(self, params: Array, means: ColumnMeans) -> Array:
        """``predict`` averaged over the rows, at no cost per row and draw: the last axis is 1."""
        design, offset, change = means
        coefficients = self.model.data.split(params)[0]
        observed = np.sum(coefficients * design, axis=-1) + offset
        moved = np.sum(
            self._original_coefficients(coefficients, self._columns) * change[:, None], axis=-1
        )
        return (observed + moved)[..., None]

    def average_design(self, means: ColumnMeans) -> Array:
        """What ``average`` multiplies the coefficients by: ``(settings, draws, width)``."""
        return means.design + means.change @ self.model.basis.transform[self._columns]

    def column_means(self, over: Averaging) -> ColumnMeans:
        """Of resamples, or else of the whole sample."""
        return self._means if over.weights is None else self._column_means(over.share)

    def _column_means(self, share: Array) -> ColumnMeans:
        data = self.model.data
        return ColumnMeans(share @ data.rows.values, share @ data.offset, share @ self.change)

    def tabulate(self, design: Design, values: Array) -> Array:
        """g at these values of the free variable: ``(settings, values, patterns, columns)``."""
        [name] = self._free
        return design.over(self.free_columns, self._examples, self._settings, name, values)

    def free_coefficients(self, params: Array) -> Array:
        """beta_free: ``(predictors, draws, columns)``."""
        return self._original_coefficients(self.model.data.split(params)[0], self.free_columns)

    def free_part(self, coefficients: Array, entry: Array, rows: slice | Array) -> Array:
        """g'beta_free ``(predictors, draws, rows or 1)``, for g as ``(patterns, columns)``."""
        return _linear_combination(
            coefficients, entry if len(entry) == 1 else entry[self.pattern[rows]]
        )

    def check_identified(self, table: Array) -> None:
        """Refuse predictions that are not estimable, for the values of g in ``table``.

        A prediction is estimable if its change from the observed row is orthogonal to the null
        space of the design.
        """
        basis = self.model.basis
        if not basis.dropped.size:
            return
        needed: dict[str, None] = {}
        for change, entries in zip(self.change, table, strict=True):
            base = change @ basis.null[self._columns]
            for entry in entries @ basis.null[self.free_columns]:
                needed.update(dict.fromkeys(basis.unidentified(base + entry[self.pattern])))
        if needed:
            raise self._not_identified(list(needed))

    def _not_identified(self, needed: Sequence[str]) -> MediationError:
        """``needed`` are the dropped columns on which the predictions hang."""
        model, basis = self.model, self.model.basis
        collinear = dict.fromkeys(needed)
        for position, j in enumerate(basis.dropped):
            if basis.columns[j].name in needed:
                loadings = np.abs(basis.null[basis.kept, position] * np.diag(basis.restore))
                collinear.update(
                    {basis.columns[k].name: None for k in basis.kept[loadings > _LEAST_LOADING]}
                )
        collinear.pop("Intercept", None)
        variables = {v for c in basis.columns if c.name in collinear for v in c.variables}
        if isinstance(model, Absorbed) and len(variables) == 1 and set(collinear) == set(needed):
            [name], groups = variables, [g.column for g in model.absorber.groupings]
            return MediationError(
                f"The effects are not identified with {name!r} set to a value: in {model.title}, "
                f"absorbing the groups of {listing(groups)} leaves nothing of it. If it is a "
                f"covariate, compare subgroups with by={name!r} (cut it first if it has many "
                f"values), or write (1 | {groups[0]}) instead."
            )
        cause = "are collinear" if len(collinear) > 1 else "does not vary"
        return MediationError(
            f"The effects are not identified: in {model.title}, {listing(collinear, 8)} {cause}, "
            "and the effects depend on it. Remove a term that duplicates the treatment or the "
            "mediator, or merge levels so that no cell of an interaction is empty."
        )


def _linear_combination(coefficients: Array, columns: Array) -> Array:
    # BLAS is slow on an inner dimension of one.
    return coefficients * columns[:, 0] if columns.shape[1] == 1 else coefficients @ columns.T
