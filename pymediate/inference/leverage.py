"""The small-sample correction of a sandwich or a bootstrap: CR2 (HC2) and its degrees of freedom.

In a ``WorkingModel``, an output's error is l' e, where ``l`` are the rows' loadings and ``e`` their
errors, which have the working covariance Phi. With ``r`` the residuals and H the hat matrix, unit g
contributes

    t_g = l_g' A_g r_g,    A_g = (I - H_gg)^(-1/2),

summed over the models, and sum_g t_g^2 is the CR2 variance (Bell and McCaffrey 2002). With Omega
the covariance of the t_g under the working model,

    variance = sum_g t_g^2 * (l' Phi l) / tr(Omega),    nu = tr(Omega)^2 / tr(Omega^2).

The factor after the sum removes the bias that CR2 keeps under weights or correlated rows; without
those it is one. A model without residuals has A_g = I, and the factor then does all the work.

The result is a multiplier of the usual standard error, so that draws, resamples and analytic errors
take it alike. It is phased in by a strength s between 0 and 1 (``phase_in``), a rule that is this
package's own:

    inflation = 1 + s max(sqrt(variance / usual variance) - 1, 0),
    1 / freedom = 1 / usual freedom + s max(1 / nu - 1 / usual freedom, 0).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from pymediate.arrays import Array, row_chunks
from pymediate.inference.intervals import t_quantile
from pymediate.inference.working_model import WorkingModel

# How much further t's 95% limit lies at the effective number of units than at the even number.
# Below the first the usual errors stand, and beyond the second the correction is whole.
_PHASE_IN = (0.025, 0.05)
_NEGLIGIBLE = 1e-8  # a variance that the residuals show, as a share of the true one


@dataclass(frozen=True)
class ErrorSource:
    """One working model's part in the error of a vector of k entries.

    ``slopes`` ``(p, k)`` are the vector's derivatives in the model's p coefficients. A model
    without residuals has one column of slopes, which serves for every output. ``factor`` is the
    small-sample factor that the usual variance already has.
    """

    model: WorkingModel
    slopes: Array
    factor: float

    def mapped(self, linear: Callable[[Array], Array]) -> ErrorSource:
        return self if self.model.residuals is None else replace(self, slopes=linear(self.slopes))

    def along(self, gradient: Array) -> Array:
        """``(p, outputs)``, for outputs with the ``gradient`` ``(k, outputs)`` in the vector."""
        if self.model.residuals is None:
            return self.slopes * gradient.any(axis=0)
        return self.slopes @ gradient


@dataclass(frozen=True)
class Concentration:
    """How unevenly the units contribute to each output's variance. Each field is ``(outputs,)``.

    With v_g = l_g' Phi_g l_g unit g's part of the working variance,

        variance = sum_g v_g,    effective = (sum_g v_g)^2 / sum_g v_g^2,

    which is the effective number of clusters of Carter, Schnepel and Steigerwald (2017).
    ``largest`` is the largest v_g as a share of their sum, and ``unit`` is that g.
    """

    variance: Array
    effective: Array
    largest: Array
    unit: Array


@dataclass(frozen=True)
class Correction:
    """The correction for any function of a vector, whose error comes from the ``sources``.

    ``even_count`` is the effective number of units at which leverage counts as even.
    """

    sources: Sequence[ErrorSource]
    even_count: float

    def mapped(self, linear: Callable[[Array], Array]) -> Correction:
        """For a linear function of the vector, which acts on the last axis."""
        return replace(self, sources=[source.mapped(linear) for source in self.sources])

    def concentration(self, gradient: Array) -> Concentration:
        """Of the outputs whose ``gradient`` in the vector is ``(k, outputs)``."""
        rows = max(len(source.model.units) for source in self.sources)
        chunks = [
            self._concentration(gradient[:, j]) for j in row_chunks(gradient.shape[1], rows, 4)
        ]
        return Concentration(*map(np.concatenate, zip(*chunks, strict=True)))

    @np.errstate(invalid="ignore", divide="ignore")
    def _concentration(self, gradient: Array) -> tuple[Array, Array, Array, Array]:
        by_unit = reduce(np.add, (s.model.unit_variances(s.along(gradient)) for s in self.sources))
        total = by_unit.sum(axis=0)
        share = np.nan_to_num(by_unit / total)
        return total, 1 / np.sum(share**2, axis=0), share.max(axis=0), share.argmax(axis=0)

    def strength(self, concentration: Concentration) -> Array:
        """How much of the correction each output gets, from 0 to 1."""
        return phase_in(concentration.effective, self.even_count)

    def __call__(self, gradient: Array, freedom: Array | float) -> tuple[Array, Array]:
        """For each output, what multiplies its usual standard error, and its degrees of freedom.

        ``freedom`` is the usual number. No interval is made narrower.
        """
        gradient = np.where(np.isfinite(gradient).all(axis=0), gradient, 0)
        concentration = self.concentration(gradient)
        strength = self.strength(concentration)
        inflation, freedoms = np.ones(len(strength)), np.full(len(strength), freedom, dtype=float)
        for j in np.flatnonzero(strength):
            ratio, satterthwaite = self._bell_mccaffrey(gradient[:, [j]], concentration.variance[j])
            inflation[j] += strength[j] * max(np.sqrt(ratio) - 1, 0)
            freedoms[j] = 1 / (
                1 / freedoms[j] + strength[j] * max(1 / satterthwaite - 1 / freedoms[j], 0)
            )
        return inflation, freedoms

    def _bell_mccaffrey(self, gradient: Array, variance: float) -> tuple[float, float]:
        """One output's corrected variance over its usual one, and its degrees of freedom nu.

        ``variance`` is l' Phi l. With the adjusted loadings a_g = A_g l_g and H = Q Q',

            Omega = diag(d) + B E' + E B',
            d_g = a_g' Phi a_g,    B_g = a_g' Q_g,    E_g = B_g Q' Phi Q / 2 - a_g' Phi Q_g.

        Here d is ``diagonal``, B is ``left`` and E is ``right``. Omega, which has a row and a
        column for every unit, is never formed.
        """
        has_residuals = all(source.model.residuals is not None for source in self.sources)
        diagonal, corrected, usual = np.zeros((3, self.sources[0].model.unit_count, 1))
        left, right = [], []
        for source in self.sources:
            model = source.model
            coordinates = model.coordinates(source.along(gradient))
            loadings = adjusted = model.basis @ coordinates
            if has_residuals and model.residuals is not None:
                adjusted = model.adjusted_basis @ coordinates
                corrected += model.by_unit(adjusted * model.residuals[:, None])
                usual += model.by_unit(loadings * model.residuals[:, None]) * source.factor**0.5
            covariance_times_adjusted = model.times_covariance(adjusted)
            diagonal += model.by_unit(adjusted * covariance_times_adjusted)
            left.append(model.by_unit(adjusted * model.basis))
            right.append(
                left[-1] @ model.score_covariance / 2
                - model.by_unit(covariance_times_adjusted * model.basis)
            )
        # In units of the variance, so that no square overflows.
        trace, trace_of_square = _traces(
            diagonal[:, 0] / variance, *(np.hstack(side) / variance**0.5 for side in (left, right))
        )
        if trace < _NEGLIGIBLE:
            return 1.0, 1.0
        ratio = 1 / self.sources[0].factor
        if np.sum(usual**2) > 0:
            ratio = np.sum(corrected**2) / np.sum(usual**2)
        return ratio / trace, trace**2 / np.clip(trace_of_square, _NEGLIGIBLE * trace**2, trace**2)


def phase_in(effective: Array | float, even_count: float) -> Array:
    """The strength s of the correction at this ``effective`` number of units.

    It rises linearly from 0 to 1 as t(0.975; effective) / t(0.975; even_count) goes from 1.025 to
    1.05, with t Student's quantile at those degrees of freedom.
    """
    ratio = t_quantile(0.975, effective) / t_quantile(0.975, even_count)
    return np.asarray(np.interp(ratio - 1, _PHASE_IN, (0, 1)))


def _traces(diagonal: Array, left: Array, right: Array) -> tuple[float, float]:
    """tr(Omega) and tr(Omega^2), for ``Omega = diag(diagonal) + left right' + right left'``."""
    on_diagonal, cross = 2 * np.sum(left * right, axis=1), left.T @ right
    low_rank = np.sum((left.T @ left) * (right.T @ right)) + np.sum(cross * cross.T)
    trace_of_square = diagonal @ (diagonal + 2 * on_diagonal) + 2 * low_rank
    return float(np.sum(diagonal + on_diagonal)), float(trace_of_square)


def joined_corrections(
    first: Correction | None, second: Correction | None, widths: tuple[int, int]
) -> Correction | None:
    """For two vectors of these ``widths``, end to end."""
    parts = []
    if first:
        parts.append(first.mapped(lambda slopes: np.pad(slopes, ((0, 0), (0, widths[1])))))
    if second:
        parts.append(second.mapped(lambda slopes: np.pad(slopes, ((0, 0), (widths[0], 0)))))
    if not parts:
        return None
    sources = [source for part in parts for source in part.sources]
    return Correction(sources, min(part.even_count for part in parts))
