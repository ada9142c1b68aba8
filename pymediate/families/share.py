"""A share between 0 and 1, by the binomial quasi-likelihood (Papke and Wooldridge 1996)."""

from __future__ import annotations

from pymediate.arrays import Array
from pymediate.families.base import Derivatives
from pymediate.families.binary import Binary


class Share(Binary):
    def derivatives(self, y: Array, eta: Array, extra: Array) -> Derivatives:
        up, down = (self.latent.log_cdf_derivatives(sign * eta[0]) for sign in (1, -1))
        value, slope, curvature = (
            y * one + sign * (1 - y) * other
            for one, other, sign in zip(up, down, (1, -1, 1), strict=True)
        )
        return Derivatives(value, [slope], {(0, 0): curvature})

    def log_density(self, y: Array, eta: Array, extra: Array) -> Array:
        return self.derivatives(y, eta, extra).value
