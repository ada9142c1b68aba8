"""A Cox model at a horizon h, as a regression with a few parameters.

With the baseline cumulative hazard H0(t) of its stratum, a row has P(T > t) = exp(-H0(t) exp(x'b)).
The baseline matters only through a few summaries in each stratum. The first, log H0(h), is the
stratum's intercept, so that eta = log H0(h) + x'b and the survival to h is exp(-H), with H =
exp(eta).

For the restricted mean survival time, let u(t)^3 = H0(t) / H0(h), which lies in [0, 1].
Interpolating exp(-H u^3) at the Chebyshev points u_j, with their Lagrange polynomials L_j, gives

    RMST / h = (1 / h) integral from 0 to h of exp(-H u(t)^3) dt = sum_j c_j exp(-H u_j^3)
    c_j      = (1 / h) integral from 0 to h of L_j(u(t)) dt

The weights c_j are the other summaries. This reduction is this package's own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev
from scipy import linalg

from pymediate.arrays import Array, row_chunks
from pymediate.design.formula.matrices import Matrix
from pymediate.errors import MediationError, capitalized, listing
from pymediate.families.survival import POINT_COUNT, POINTS, Cox, Exponential
from pymediate.fitting.basis import find_basis
from pymediate.fitting.cross_products import CrossProducts
from pymediate.fitting.likelihood import Likelihood, LikelihoodWithColumns
from pymediate.fitting.regression import Regression
from pymediate.fitting.separation import MOVED, ONE_SIDED, Separation
from pymediate.fitting.survival.partial_likelihood import RiskSets, fit_to_limit

_NO_HAZARD = 1e-12  # keeps the log finite in a stratum without events
_MOST_STRATA = 50  # for a restricted mean
# From Chebyshev's polynomials to those that are one at one of the points and zero at the others.
_LAGRANGE = np.linalg.inv(chebyshev.chebvander(2 * POINTS - 1, POINT_COUNT - 1))


class CoxFit:
    """The partial likelihood's fit, which all horizons share.

    The design, in its orthogonal ``basis``, spans the strata's indicators. ``intercepts``
    ``(strata, width)`` are the coefficients that give each indicator, and ``slopes``
    ``(coefficients, width)`` span the rest of the design, on which the partial likelihood is
    fitted.
    """

    def __init__(
        self, matrix: Matrix, times: Array, events: Array, strata: Array, weights: Array
    ) -> None:
        self.basis, self.times, self.strata = find_basis(matrix), times, strata
        values = np.asarray(self.basis.project(matrix.values)[0])
        self.rows = CrossProducts(values)
        sums = np.array([np.bincount(strata, column) for column in values.T])
        self.intercepts = sums.T / len(times)
        self.slopes = linalg.null_space(self.intercepts).T
        self.partial = fit_to_limit(values @ self.slopes.T, times, events, strata, weights)
        if not np.isfinite(self.partial.information).all():
            raise MediationError(
                "The outcome model did not converge. Look for outliers in the covariates, and for "
                "a term that orders the times perfectly; simplify the formula."
            )


class BaselineSummary:
    """A stratum's log H0(h) and any weights c_j, as functions of the baseline hazard's steps.

    ``steps`` selects its event times up to the horizon. H0 is a step function, so c_j is a sum over
    the intervals between those times, whose lengths over h are the ``_spans``.
    """

    def __init__(self, sets: RiskSets, stratum: slice, family: Cox) -> None:
        times = sets.times[stratum]
        times = times[times <= family.horizon]
        self.steps = slice(stratum.start, stratum.start + len(times))
        self._spans = np.diff(times, prepend=0, append=family.horizon) / family.horizon
        self.size = 1 + POINT_COUNT if family.measure == "rmst" else 1

    def __call__(self, hazard: Array) -> Array:
        """The summaries ``(draws, size)``, from the steps ``(times, draws)``."""
        total = hazard[self.steps].sum(axis=0) + _NO_HAZARD
        if self.size == 1:
            return np.log(total)[:, None]
        moments = np.zeros((len(total), POINT_COUNT))
        u = np.cbrt(np.cumsum(np.pad(hazard[self.steps], ((1, 0), (0, 0))), axis=0) / total)
        for part in row_chunks(len(u), 8 * len(total)):
            polynomials = chebyshev.chebvander(2 * u[part] - 1, POINT_COUNT - 1)
            moments += np.tensordot(self._spans[part], polynomials, 1)
        return np.column_stack([np.log(total), moments @ _LAGRANGE])

    def slopes(self, hazard: Array) -> Array:
        """``(steps, size)``: the summaries' derivatives in each step, from ``hazard`` ``(times,)``.

        That of log H0(h) is 1 / H0(h). An interval adds span L_j'(u) u / 3 (``by_log``) to the
        derivative of c_j in log(H0(t) / H0(h)). A step raises H0(h), and H0(t) in all later
        intervals.
        """
        cumulative = np.cumsum(hazard[self.steps])[:, None]
        if self.size == 1 or not len(cumulative):
            return np.ones((len(cumulative), self.size)) / cumulative[-1:]
        u = np.cbrt(cumulative / cumulative[-1])
        lagrange_slopes = chebyshev.chebvander(
            2 * u[:, 0] - 1, POINT_COUNT - 2
        ) @ chebyshev.chebder(_LAGRANGE)
        by_log = self._spans[1:, None] * lagrange_slopes * 2 * u / 3
        later = np.cumsum((by_log / cumulative)[::-1], axis=0)[::-1]
        return np.hstack(
            [np.ones_like(cumulative) / cumulative[-1], later - by_log.sum(axis=0) / cumulative[-1]]
        )


@dataclass(frozen=True, kw_only=True)
class CoxRegression(Regression):
    """The parameters are the design's coefficients, with log H0(h) in them, and then any c_j."""

    fit: CoxFit
    baselines: list[BaselineSummary]

    @cached_property
    def _slopes(self) -> Array:
        """``(times, size)``: the derivatives of a stratum's summaries in each of its steps."""
        hazard = self.fit.partial.hazard
        slopes = np.zeros((len(hazard), self.baselines[0].size))
        for baseline in self.baselines:
            slopes[baseline.steps] = baseline.slopes(hazard)
        return slopes

    @cached_property
    def _by_coefficient(self) -> Array:
        """``(coefficients, q)``: the parameters' derivatives in b, as the baseline follows b."""
        hazard_slopes = self.fit.partial.hazard_slopes
        moved = [hazard_slopes[base.steps].T @ self._slopes[base.steps] for base in self.baselines]
        return _as_params(self.fit, np.eye(hazard_slopes.shape[1]), np.stack(moved, axis=1))

    @cached_property
    def _by_summary(self) -> Array:
        """``(strata, size, q)``: the parameters' derivatives in each stratum's summaries."""
        shape = len(self.baselines), self.baselines[0].size
        each = np.eye(shape[0] * shape[1]).reshape(-1, *shape)
        mapping = _as_params(self.fit, np.zeros((len(each), len(self.fit.slopes))), each)
        return mapping.reshape(*shape, -1)

    @cached_property
    def covariance(self) -> Array:
        """The delta method: J' Cov(b) J + sum over steps of Var(step) g g'.

        J is ``_by_coefficient``, and g the parameters' derivative in a step. At known b the steps'
        errors are uncorrelated with one another and with that of b (Tsiatis 1981).
        """
        partial = self.fit.partial
        total = self._by_coefficient.T @ partial.covariance @ self._by_coefficient
        for baseline, mapping in zip(self.baselines, self._by_summary, strict=True):
            slopes = self._slopes[baseline.steps]
            variances = partial.hazard_variance[baseline.steps]
            total += mapping.T @ (slopes.T * variances @ slopes) @ mapping
        return total

    @cached_property
    def finite_params(self) -> Array:
        """To count the events that a cell would expect, its hazard is taken to be constant."""
        if self.separation is None:
            return self.params
        if not self.separation.exact.any():  # only rows whose events come first
            return self.params - self.separation.runaway
        assert isinstance(self.family, Cox)
        constant = Exponential(self.family.horizon, "risk")
        censored = replace(self.data, y=-self.fit.times, family=constant)
        cells = replace(self.separation, rows=self.separation.exact)
        return cells.softened(censored, self.params, self.weights)

    def find_separation(self) -> Separation | None:
        """The flat directions of the partial likelihood, and the strata without any hazard."""
        partial = self.fit.partial
        flat = partial.flat_directions
        totals = np.array([partial.hazard[base.steps].sum() for base in self.baselines])
        empty = totals == 0
        if not flat.size and not empty.any():
            return None
        # (k, q). The baseline makes up for a flat direction in all rows but those at the limit.
        by_level, by_stratum = flat.T @ self._by_coefficient, self._by_summary[empty, 0]
        fall = np.log(_NO_HAZARD / totals[~empty].mean())
        runaway = partial.params @ flat @ by_level + fall * by_stratum.sum(axis=0)
        moves = self.data.predict(runaway[None])[0][0, 0]
        directions = np.linalg.qr(np.vstack([by_level, by_stratum]).T)[0]
        return Separation(directions, runaway, np.abs(moves) > MOVED, moves < -MOVED)

    @cached_property
    def _on_summaries(self) -> Array:
        return self.fit.partial.hazard_influence(self._slopes)

    def influence(self, rows: slice) -> Array:
        """``(rows, q)``: each row's influence through b, and through its stratum's baseline."""
        total = self.fit.partial.influence[rows] @ self._by_coefficient
        strata = self.fit.strata[rows]
        for stratum in np.unique(strata):
            in_stratum = strata == stratum
            total[in_stratum] += self._on_summaries[rows][in_stratum] @ self._by_summary[stratum]
        return total

    def row_scores(self) -> Array:
        """The martingale residuals."""
        partial = self.fit.partial
        risk = np.exp(partial.rows.values @ partial.params)
        return partial.sets.events - risk * partial.sets.exposure(partial.fitted.hazard).T

    def refit(self, weights: Array) -> Array:
        return _params_from_hazard(self.fit, self.baselines, *self.fit.partial.refit(weights))

    def at_times(self, times: Array) -> Array:
        """``(times, width)``: the coefficients if each of these were the horizon."""
        partial = self.fit.partial
        log_hazards = []
        for stratum in partial.sets.strata:
            cumulative = np.cumsum(np.append(_NO_HAZARD, partial.hazard[stratum]))
            log_hazards.append(
                np.log(cumulative[np.searchsorted(partial.sets.times[stratum], times, "right")])
            )
        return partial.params @ self.fit.slopes + np.transpose(log_hazards) @ self.fit.intercepts


def _as_params(fit: CoxFit, coefficients: Array, summaries: Array) -> Array:
    """``(draws, q)``, from b ``(draws, coefficients)`` and summaries ``(draws, strata, size)``."""
    design = coefficients @ fit.slopes + summaries[:, :, 0] @ fit.intercepts
    extras = summaries[:, :, 1:]
    return np.hstack([design, extras.reshape(len(design), extras.shape[1] * extras.shape[2])])


def _params_from_hazard(
    fit: CoxFit, baselines: list[BaselineSummary], coefficients: Array, hazard: Array
) -> Array:
    return _as_params(
        fit, coefficients, np.stack([baseline(hazard) for baseline in baselines], axis=1)
    )


def cox_regression(fit: CoxFit, family: Cox, title: str, response: str) -> CoxRegression:
    """The fit at the family's horizon, with any separation recorded."""
    partial, count = fit.partial, len(fit.intercepts)
    baselines = [BaselineSummary(partial.sets, stratum, family) for stratum in partial.sets.strata]
    data = Likelihood(fit.rows, fit.times, np.broadcast_to(0.0, len(fit.times)), family)
    if family.measure == "rmst" and count > 1:
        if count > _MOST_STRATA:
            raise MediationError(
                f"measure='rmst' takes at most {_MOST_STRATA} strata, not {count}. Merge some, or "
                "write C() for strata()."
            )
        stratum = (np.arange(count) @ fit.intercepts)[None]
        data = LikelihoodWithColumns(data.rows, data.y, data.offset, family, stratum)
    params = _params_from_hazard(fit, baselines, partial.params[None], partial.hazard[:, None])[0]
    model = CoxRegression(
        title,
        response,
        data,
        fit.basis,
        partial.weights,
        params,
        slice(None),
        fit=fit,
        baselines=baselines,
    )
    separation = model.find_separation()
    if separation is None:
        return model
    _check_limit(model, separation, family.horizon)
    return replace(model, separation=separation)


def _check_limit(model: CoxRegression, separation: Separation, horizon: float) -> None:
    """Refuse a limit that leaves the risks undetermined. Empty strata never do."""
    fit, flat = model.fit, model.fit.partial.flat_directions
    if not flat.size:
        return
    moves = model.data.predict(separation.directions.T)[0][0]  # (k, rows)
    is_open = (np.abs(moves[:, ~separation.rows]) > MOVED).any()
    orders_events = (
        separation.rows[fit.partial.sets.events & (fit.times <= horizon)].mean() > ONE_SIDED
    )
    if is_open or orders_events or not separation.has_usable_limit(model.data):
        culprits = model.basis.culprits(flat.T @ fit.slopes, fit.rows.values)
        raise MediationError(
            f"{capitalized(model.title)} has separation: it has no maximum in "
            f"{listing(culprits, 4)}, so the effects are not identified. That happens where a term "
            "orders the events perfectly, or has very many levels. Merge levels, or drop the term "
            "from the formula."
        )
