"""A regression's linear predictor with the treatment, and perhaps one more variable, set."""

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
from pymediate.methods.regressions.outcomes import fit_share, fit_timed


def fit_response(
    sample: Sample, role: Role, design: Design, family: Family | None = None
) -> Regression:
    """The mediator's or the outcome's model on the whole sample."""
    return fit_equation(sample, sample.equation(role), design, f"the {role} model", family)


def fit_equation(
    sample: Sample, equation: Equation, design: Design, title: str, family: Family | None = None
) -> Regression:
    if sample.sampling.groups:
        return fit_grouped(sample, equation, design.matrix, title)
    response = equation.response
    if response.timed:
        return fit_timed(sample, design.matrix, title)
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
    """Of the design, the offset and each setting's change to the columns; by draw, or once."""

    design: Array
    offset: Array
    change: Array


class Predictor:
    """Stores only the columns that the settings change.

    The terms in the ``free`` variables are left out of ``predict``. ``tabulate`` evaluates one's
    at chosen values, once for each pattern of the covariates they interact with.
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
        alike = [name for name, value in settings[0].items() if not isinstance(value, Shifted)]
        self.pattern, self._examples = design.patterns(self.free_columns, [*alike, *free])
        self.pattern_count = len(self._examples)
        share = model.weights[None] / model.weights.sum()
        self._means = self._column_means(share)
        if not free:
            self.check_identified(np.zeros((len(settings), 1, 1, 0)))

    def _raw(self, coefficients: Array, columns: Array) -> Array:
        basis, shares = self.model.basis, self.model.data.offset_shares
        return coefficients @ basis.transform[columns].T + basis.offsets[columns] * shares

    def predict(self, params: Array, rows: slice | Array) -> tuple[Array, Array]:
        """``eta`` as ``(settings, predictors, draws, rows)``, and the family's extras."""
        observed, extra = self.model.data.predict(params, rows)
        raw = self._raw(self.model.data.split(params)[0], self._columns)
        eta = np.empty((len(self.change), *observed.shape))
        for setting, change in zip(eta, self.change, strict=True):
            np.add(observed, _combine(raw, change[rows]), out=setting)
        return eta, extra

    def average(self, params: Array, means: ColumnMeans) -> Array:
        """``predict`` averaged over the rows, at no cost per row and draw: the last axis is 1."""
        design, offset, change = means
        coefficients = self.model.data.split(params)[0]
        observed = np.sum(coefficients * design, axis=-1) + offset
        moved = np.sum(self._raw(coefficients, self._columns) * change[:, None], axis=-1)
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
        """The free terms: ``(settings, values, patterns, columns)``."""
        [name] = self._free
        return design.over(self.free_columns, self._examples, self._settings, name, values)

    def free_coefficients(self, params: Array) -> Array:
        return self._raw(self.model.data.split(params)[0], self.free_columns)

    def free_part(self, coefficients: Array, entry: Array, rows: slice | Array) -> Array:
        """What an entry ``(patterns, columns)`` of a table adds to ``eta``."""
        return _combine(coefficients, entry if len(entry) == 1 else entry[self.pattern[rows]])

    def check_identified(self, table: Array) -> None:
        """Refuse predictions that hang on a coefficient that the data do not determine."""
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
        relied = dict.fromkeys(needed)
        for position, j in enumerate(basis.dropped):
            if basis.columns[j].name in needed:
                reach = np.abs(basis.null[basis.kept, position] * np.diag(basis.restore))
                relied.update({basis.columns[k].name: None for k in basis.kept[reach > 1e-6]})
        relied.pop("Intercept", None)
        variables = {v for c in basis.columns if c.name in relied for v in c.variables}
        if isinstance(model, Absorbed) and len(variables) == 1 and set(relied) == set(needed):
            [name], groups = variables, [g.column for g in model.absorber.groupings]
            return MediationError(
                f"The effects are not identified with {name!r} set to a value: in {model.title}, "
                f"absorbing the groups of {listing(groups)} leaves nothing of it. If it is a "
                f"covariate, compare subgroups with by={name!r} (cut it first if it has many "
                f"values), or write (1 | {groups[0]}) instead."
            )
        cause = "are collinear" if len(relied) > 1 else "does not vary"
        return MediationError(
            f"The effects are not identified: in {model.title}, {listing(relied, 8)} {cause}, and "
            "the effects depend on it. Remove a term that duplicates the treatment or the "
            "mediator, or merge levels so that no cell of an interaction is empty."
        )


def _combine(coefficients: Array, columns: Array) -> Array:
    # BLAS is slow on an inner dimension of one.
    return coefficients * columns[:, 0] if columns.shape[1] == 1 else coefficients @ columns.T
