"""The two kinds of statistic to which inference can give an interval.

A ``Statistic`` can be recomputed under other row weights, which is enough for the bootstrap. A
``ModelStatistic`` can also be evaluated at other parameters, which gives it the delta method, the
sandwich and quasi-Bayesian draws. Throughout, k is the length of the statistic.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cached_property, partial

import numpy as np

from pymediate.arrays import TINY, Array, Selection, row_chunks, shares
from pymediate.design.sample import Sample
from pymediate.inference.averaging import Averaging, average
from pymediate.inference.finite_differences import chained_differences, differences, step_covariance
from pymediate.inference.fitted_model import ParameterBlock

_STEP = 1e-3  # of a finite difference, in standard errors


class Statistic:
    """A vector computed from the sample, which can be computed again on resamples."""

    block = 128  # the resamples to compute at once

    def __init__(self, sample: Sample) -> None:
        self.weights = sample.weights
        self._cells = _needed_cells(sample)

    @cached_property
    def estimate(self) -> Array:
        return self.compute(None)[0]

    def compute(self, weights: Array | None) -> Array:
        """``(draws, k)`` for row weights ``(draws, rows)``; None means the sample as fitted."""
        raise NotImplementedError

    def resample(self, counts: Array) -> Array:
        """``(draws, k)`` for frequency weights; a resample that fails gives NaN."""
        with np.errstate(all="ignore"):
            values = self.from_counts(counts)
        for cell, first_rows in self._cells:
            suspects = np.flatnonzero(~counts[:, first_rows].any(axis=1))
            values[suspects[~counts[suspects].any(axis=1, where=cell)]] = np.nan
        return values

    def from_counts(self, counts: Array) -> Array:
        return self.compute(counts * self.weights)

    def influence(self, naive: bool = False) -> Array:
        """The influence function psi_i, ``(rows, k)``: the estimate's error is about sum_i psi_i.

        ``naive`` takes estimated weights as known.
        """
        raise NotImplementedError("Sandwich errors need the statistic's influence().")

    def heavy_tails(self) -> list[tuple[int, int, float]]:
        """A triple for each entry whose weights have a heavy tail.

        It holds the entry's position, the position of the same mean without those weights, and the
        degrees of freedom of their difference.
        """
        return []

    def analytic_covariance(self) -> Array | None:
        """An analytic covariance, where that does not come from ``influence``."""
        return None


class ModelStatistic(Statistic):
    """A function of fitted models, usually an average over the rows of their predictions.

        f(theta) = sum_i a_i f_i(theta).

    Here theta holds the parameters of the ``models``, f_i is ``by_row``, f is ``averaged``, and a_i
    is row i's share of the weights.
    """

    models: Sequence[ParameterBlock]
    # Whether analytic errors hold the covariates fixed, as the classical estimators do.
    conditional = True
    # A draw's work on one row, where one logit outcome's is 1; 0 if a draw need not visit the rows.
    row_cost = 0.0
    # The variables that ``by_row`` sets, if it is known to leave all others as they are.
    held: Collection[str] | None = None
    # How far trial draws on a subset of rows may be off, in SDs. The limits then move by about this
    # share of their width.
    subset_tolerance = 0.006

    @property
    def follows_models(self) -> bool:
        """Whether the responses reach it only through the models' parameters."""
        return self.conditional

    def by_row(self, params: Sequence[Array], rows: Selection) -> Array:
        """``(k, draws, rows)``, given each model's parameters ``(draws, q)``."""
        raise NotImplementedError

    def averaged(self, params: Sequence[Array], over: Averaging) -> Array:
        """``(draws, k)``."""
        chunks = over.chunks(len(params[0]) * 2)
        return np.transpose(
            sum(average(self.by_row(params, rows), share) for rows, share in chunks)
        )

    def evaluate(self, params: Sequence[Array], weights: Array | None) -> Array:
        """``averaged`` over the sample, or over resamples of it."""
        over = self.every_row if weights is None else Averaging(shares(weights), weights=weights)
        return self.averaged(params, over)

    def refinement(self, changes: Array) -> Array | float:
        """What ``averaged`` leaves out, if it is exact only to first order in the parameters."""
        return 0.0

    @cached_property
    def every_row(self) -> Averaging:
        return Averaging(shares(self.weights[None]))

    @property
    def contrasts(self) -> Array:
        """``(k, any)``: the combinations that get intervals, so whose draws must be accurate."""
        return np.eye(len(self.estimate))

    def sort_key(self) -> Array:
        """A number for each row, which is alike in rows that move alike."""
        chunks = self.every_row.chunks(8)
        return np.concatenate([self.by_row(self.fitted, rows)[-1, 0] for rows, _ in chunks])

    @property
    def fitted(self) -> list[Array]:
        return [model.params[None] for model in self.models]

    def compute(self, weights: Array | None) -> Array:
        if weights is None:
            return self.evaluate(self.fitted, None)
        return self.at_refits([model.refit(weights) for model in self.models], weights)

    def at_refits(self, params: Sequence[Array], weights: Array) -> Array:
        """The statistic on resamples, given their parameters; NaN where a refit failed."""
        failed = ~np.isfinite(np.hstack(params)).all(axis=1)
        for refitted, model in zip(params, self.models, strict=True):
            refitted[failed] = model.params
        values = self.evaluate(params, weights)
        values = values + self.refinement(np.hstack(params) - np.hstack(self.fitted))
        return np.where(failed[:, None], np.nan, values)

    def changed(self, changes: Array) -> list[Array]:
        """Each model's parameters, with ``changes`` ``(draws, all parameters)`` added."""
        ends = np.cumsum([len(model.params) for model in self.models])
        parts = zip(self.models, np.split(changes, ends[:-1], axis=1), strict=True)
        return [model.admissible(model.params + part) for model, part in parts]

    def shifted(self, changes: Array, over: Averaging | None = None) -> Array:
        """The statistic at the ``changed`` parameters."""
        with np.errstate(all="ignore"):
            return self.averaged(self.changed(changes), over or self.every_row)

    @cached_property
    def jacobian(self) -> Array:
        """J = df/dtheta, ``(all parameters, k)``, by central differences."""
        return (self.one_sided_jacobian + self.slopes(self.every_row, -_STEP)) / 2

    @cached_property
    def one_sided_jacobian(self) -> Array:
        """Half the work of ``jacobian``, and close enough for draws and diagnostics."""
        return self.slopes(self.every_row)

    def slopes(self, over: Averaging, step_size: float = _STEP) -> Array:
        """J by one-sided differences, with steps of ``step_size`` standard errors."""
        if self.held is None:
            variances = np.concatenate([np.diag(step_covariance(m)) for m in self.models])
            steps = step_size * np.sqrt(np.maximum(variances, TINY))
            return differences(partial(self.shifted, over=over), steps)

        def by_row(changes: Array, rows: Selection) -> Array:
            with np.errstate(all="ignore"):
                return self.by_row(self.changed(changes), rows)

        return chained_differences(by_row, self.models, self.held, over, step_size)

    def row_influence(self) -> Array:
        """a_i (f_i - f), ``(rows, k)``: the part of ``influence`` from sampling the covariates."""
        influence = np.empty((len(self.weights), len(self.estimate)))
        for rows, share in self.every_row.chunks(8):
            influence[rows] = share.T * (self.by_row(self.fitted, rows)[:, 0].T - self.estimate)
        return influence

    def influence(self, naive: bool = False) -> Array:
        """psi_i = a_i (f_i - f) + J' psi_i(theta), with psi_i(theta) the models' influence."""
        jacobian, influence = self.jacobian, self.row_influence()
        for part in row_chunks(len(influence), 8):
            influence[part] += np.hstack([m.influence(part) for m in self.models]) @ jacobian
        return influence


def _needed_cells(sample: Sample) -> list[tuple[Array, Array]]:
    """Indicators of the groups without which a resample does not identify the effects.

    Each comes with its first few rows, which nearly always settle the matter.
    """
    arms = [sample.arm == arm for arm in (0, 1)] if sample.has_arms else []
    binary = [e.response for e in sample.formulas.modelled if len(e.response.levels) == 2]
    partners = sample.outcome_formula.terms.partners(sample.treatment)
    levels = [response.values == code for response in binary for code in (0, 1)]
    crossed = [
        response.values == code
        for response in binary
        if response.column in partners
        for code in (0, 1)
    ]
    cells = [arm & level for arm in arms for level in crossed]
    needed = [cell for cell in cells if cell.any()] + arms + levels
    return [(cell, np.flatnonzero(cell)[:16].copy()) for cell in needed]
