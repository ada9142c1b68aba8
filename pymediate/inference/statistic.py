"""What inference needs of anything that it is to give an interval."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from pymediate.arrays import Array, row_chunks, shares
from pymediate.design.sample import Sample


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
            values = self.compute(counts * self.weights)
        values[(counts @ self._cells == 0).any(axis=1)] = np.nan
        return values

    def influence(self, naive: bool = False) -> Array:
        """``(rows, k)``: what each row adds to the error. ``naive`` takes weights as known."""
        raise NotImplementedError("Sandwich errors need the statistic's influence().")

    def own_covariance(self) -> Array | None:
        """An analytic covariance, where that does not come from ``influence``."""
        return None


class Estimated(Protocol):
    """A block of parameters with a normal approximation, such as a regression's."""

    @property
    def params(self) -> Array: ...
    @property
    def covariance(self) -> Array: ...
    def counted(self, free: Collection[str]) -> int: ...
    def influence(self, rows: slice) -> Array: ...
    def admissible(self, params: Array) -> Array: ...
    def refit(self, weights: Array) -> Array: ...


class ModelStatistic(Statistic):
    """A function of fitted models, usually an average over the rows of their predictions."""

    models: Sequence[Estimated]
    # Whether analytic errors hold the covariates fixed, as the classical estimators do.
    conditional = True

    def by_row(self, params: Sequence[Array], rows: slice) -> Array:
        """``(k, draws, rows)``, given each model's parameters ``(draws, q)``."""
        raise NotImplementedError

    def evaluate(self, params: Sequence[Array], weights: Array | None) -> Array:
        """``(draws, k)``."""
        share = self.row_shares(weights)
        total = sum(
            average(self.by_row(params, part), share[:, part])
            for part in row_chunks(len(self.weights), len(params[0]) * 2)
        )
        return np.transpose(total)

    def row_shares(self, weights: Array | None) -> Array:
        return self._fitted_shares if weights is None else shares(weights)

    @cached_property
    def _fitted_shares(self) -> Array:
        return shares(self.weights[None])

    @property
    def fitted(self) -> list[Array]:
        return [model.params[None] for model in self.models]

    def compute(self, weights: Array | None) -> Array:
        if weights is None:
            return self.evaluate(self.fitted, None)
        params = [model.refit(weights) for model in self.models]
        failed = ~np.isfinite(np.hstack(params)).all(axis=1)
        for own, model in zip(params, self.models, strict=True):
            own[failed] = model.params
        return np.where(failed[:, None], np.nan, self.evaluate(params, weights))

    def shifted(self, changes: Array) -> Array:
        """The statistic with ``changes`` ``(draws, all parameters)`` added to the fit."""
        ends = np.cumsum([len(model.params) for model in self.models])
        parts = zip(self.models, np.split(changes, ends[:-1], axis=1), strict=True)
        with np.errstate(all="ignore"):
            return self.evaluate([m.admissible(m.params + part) for m, part in parts], None)

    @cached_property
    def jacobian(self) -> Array:
        """``(all parameters, k)``, by central differences of a thousandth of a standard error."""
        return (self.one_sided_jacobian + self._differences(-1e-3)) / 2

    @cached_property
    def one_sided_jacobian(self) -> Array:
        """Half the work of ``jacobian``, and close enough for a diagnostic."""
        return self._differences(1e-3)

    def _differences(self, errors: float) -> Array:
        variances = np.concatenate([np.diag(m.covariance) for m in self.models])
        steps = errors * np.sqrt(np.maximum(variances, 1e-300))
        blocks = np.split(np.diag(steps), range(64, len(steps), 64))
        moved = np.vstack([self.shifted(block) for block in blocks])
        return (moved - self.estimate) / steps[:, None]

    def row_influence(self) -> Array:
        """The part of ``influence`` that comes from averaging over these rows' covariates."""
        values = [
            self.by_row(self.fitted, part)[:, 0].T for part in row_chunks(len(self.weights), 8)
        ]
        return self.row_shares(None).T * (np.vstack(values) - self.estimate)

    def influence(self, naive: bool = False) -> Array:
        jacobian, influence = self.jacobian, self.row_influence()
        for part in row_chunks(len(influence), 8):
            influence[part] += np.hstack([m.influence(part) for m in self.models]) @ jacobian
        return influence


def average(values: Array, share: Array) -> Array:
    """Sum ``(..., draws, rows)`` over the rows, with shares ``(draws or 1, rows)``."""
    if len(share) == 1:
        return values @ share[0]
    return np.einsum("...bn,bn->...b", values, share)


def _needed_cells(sample: Sample) -> Array:
    """Indicators of the groups without which a resample does not identify the effects."""
    arms = [sample.arm == arm for arm in (0, 1)] if sample.has_arms else []
    levels = [
        equation.response.values == code
        for equation in sample.mediators
        if len(equation.response.levels) == 2
        for code in (0, 1)
    ]
    cells = [arm & level for arm in arms for level in levels] if sample.interaction else []
    needed = [cell for cell in cells if cell.any()] or arms + levels
    return np.array(needed, dtype=float).reshape(len(needed), len(sample)).T
