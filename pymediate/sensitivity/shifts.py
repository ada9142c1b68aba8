"""What an outcome's mean gains when its normal score is lowered by ``slope * gap``."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from scipy import special

from pymediate.arrays import Array
from pymediate.families.base import Family
from pymediate.families.latent import NORMAL, normal_density, normal_rule, rough_normal_rule
from pymediate.families.survival import Survival
from pymediate.inference.averaging import average
from pymediate.sensitivity.mean_table import MeanTable

# Estimates need nine digits, and draws four. So do slopes, but with no noise from rounding.
Purpose = Literal["estimate", "slopes", "draws"]
_TERMS_IN_SINGLE_PRECISION = 24


class Shift:
    """A weighted sum over values of the mediator, for each of the ``slopes``.

    Those of a ``ChanceShift`` may differ by draw, as ``(slopes, draws)``.
    """

    def __init__(self, slopes: Array, extra: Array, purpose: Purpose) -> None:
        self.slopes, self.extra, self.purpose = slopes, extra, purpose
        self.sum: Any = 0.0

    def add(self, weight: Array, eta: Array, gap: Array) -> None:
        """``eta`` is the outcome's predictor; all three broadcast to ``(draws, rows)``."""
        raise NotImplementedError

    def add_normal(self, eta: Array, spread: Array, gap: Array) -> None:
        """The same for a predictor that is normal about ``eta``."""
        rule = normal_rule if self.purpose == "estimate" else rough_normal_rule
        for z, weight in zip(*rule(float(np.abs(spread).max())), strict=True):
            self.add(weight, eta + z * spread, gap)

    def total(self, share: Array | None = None) -> Array:
        """``(slopes, draws, rows)``; or with the rows' ``share``, their sum ``(slopes, draws)``."""
        return self.sum if share is None else average(self.sum, share)


class NormalShift(Shift):
    """A Gaussian outcome moves by its SD times the shift."""

    def add(self, weight: Array, eta: Array, gap: Array) -> None:
        self.sum = self.sum - self.slopes[:, None, None] * (weight * gap * np.exp(self.extra[0]))


class TabledShift(Shift):
    """Counts, and gamma outcomes."""

    def __init__(self, slopes: Array, extra: Array, purpose: Purpose, table: MeanTable) -> None:
        super().__init__(slopes, extra, purpose)
        self._table = table

    def add(self, weight: Array, eta: Array, gap: Array) -> None:
        gains = self._table.relative_gains(eta, self.extra, self.slopes, gap)
        self.sum = self.sum + gains * (weight * np.exp(eta))


class ChanceShift(Shift):
    """A probability Phi(z), which becomes Phi(z + slope * gap).

    A short shift is expanded in Hermite polynomials, whose sums then serve every slope:
    Phi(z + c) - Phi(z) = -phi(z) sum over j of He_{j-1}(z) (-c)^j / j!.
    """

    def __init__(self, slopes: Array, extra: Array, purpose: Purpose) -> None:
        super().__init__(slopes, extra, purpose)
        self._by_draw = slopes.reshape(len(slopes), -1)
        self._steepest = np.abs(self._by_draw).max(axis=0)[:, None] + 1e-300
        self._moments: list[Array] = []

    def _add_cut(self, weight: Array, z: Array, gap: Array) -> None:
        z, step = np.clip(z, -37, 37), -self._steepest * gap
        terms = _terms_needed(np.abs(step).max(), 1e-10 if self.purpose == "estimate" else 1e-4)
        if not 0 < terms <= 8 * len(self.slopes):
            shifted = special.ndtr(z + self._by_draw[:, :, None] * gap)
            self.sum = self.sum + weight * (shifted - special.ndtr(z))
            return
        if self.purpose == "draws" and terms <= _TERMS_IN_SINGLE_PRECISION:
            weight, z, step = (np.asarray(part, np.float32) for part in (weight, z, step))
        else:
            z = np.asarray(z, float)
        term = -weight * normal_density(z) * step
        self._moments += [np.zeros_like(term) for _ in range(terms - len(self._moments))]
        before, rise, squared = np.zeros_like(term), z * step, step * step
        self._moments[0] += term
        spare = np.empty_like(term)
        for order, moment in enumerate(self._moments[1:terms]):
            before *= squared
            before *= -order
            before += np.multiply(rise, term, out=spare)
            before, term = term, before
            moment += term

    def total(self, share: Array | None = None) -> Array:
        direct = super().total(share) if np.ndim(self.sum) else 0.0
        moments = [m if share is None else average(m, share) for m in self._moments]
        if not moments:
            return np.asarray(direct)
        orders = np.arange(1, len(moments) + 1)
        powers = (self._by_draw.T / self._steepest)[:, :, None] ** orders / special.factorial(
            orders
        )
        if len(powers) == 1:
            return direct + np.tensordot(powers[0], np.array(moments), 1)
        return direct + (powers @ np.stack(moments, axis=1)).swapaxes(0, 1)


class CategoryShift(ChanceShift):
    """One category's chance, which is the difference of that at its two cuts."""

    def __init__(
        self, slopes: Array, extra: Array, purpose: Purpose, family: Family, component: int
    ) -> None:
        super().__init__(slopes, extra, purpose)
        assert family.latent is not None
        self._family, self._latent = family, family.latent
        category = component if family.extra_names else 1  # a binary outcome has one component
        cuts = [(category - 1, -1.0), (category, 1.0)]
        self._cuts = [(cut, sign) for cut, sign in cuts if 0 <= cut < family.categories - 1]

    def add(self, weight: Array, eta: Array, gap: Array) -> None:
        cutpoints = self._family.cutpoints(eta[None], self.extra)
        latent = self._latent
        to_normal = latent.roughly_to_normal if self.purpose == "draws" else latent.to_normal
        for cut, sign in self._cuts:
            self._add_cut(sign * weight, to_normal(cutpoints[cut]), gap)

    def add_normal(self, eta: Array, spread: Array, gap: Array) -> None:
        if self._latent.name != NORMAL.name:
            super().add_normal(eta, spread, gap)
            return
        scale = (1 + spread**2) ** -0.5
        cutpoints = self._family.cutpoints(eta[None], self.extra)
        for cut, sign in self._cuts:
            self._add_cut(np.array(sign), cutpoints[cut] * scale, gap * scale)


class RiskShift(ChanceShift):
    """The risk by a horizon, or the survival to it, as a binary outcome."""

    def __init__(self, slopes: Array, extra: Array, purpose: Purpose, family: Survival) -> None:
        super().__init__(slopes, extra, purpose)
        self._family = family

    def add(self, weight: Array, eta: Array, gap: Array) -> None:
        self._add_cut(-weight, -special.ndtri(self._family.mean(eta[None], self.extra)[0]), gap)


def _terms_needed(longest: float, tolerance: float) -> int:
    """Zero where the terms would cancel away the digits."""
    if not longest < 5:
        return 0
    orders = np.arange(1, 150)
    sizes = orders * np.log(longest + 1e-300) - special.gammaln(orders + 3) / 2
    return int(orders[sizes < np.log(tolerance)][0])
