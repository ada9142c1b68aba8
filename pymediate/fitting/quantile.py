"""Linear quantile regression by the Frisch-Newton interior-point method, for a block of weights.

At the level tau, with row weights p that sum to one and P = diag(p), the coefficients minimise the
check loss sum_i p_i rho(y_i - x_i'b), where rho(r) = r (tau - 1(r < 0)). Following Portnoy and
Koenker (1997), it solves the dual linear programme

    maximise y'Pa  subject to  X'Pa = (1 - tau) X'p,  a + s = 1,  a >= 0,  s >= 0

The a are the regression rank scores and s their slacks. The multipliers are b for the first
constraint, z for a >= 0 and w for s >= 0, with y - Xb = w - z. At the optimum a z = s w = 0 in
every row, and the duality gap is sum_i p_i (a_i z_i + s_i w_i).

statsmodels' reweighted least squares takes no weights and fits one resample at a time;
``benchmarks/speed.py`` measures the difference.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pymediate.arrays import TINY, Array
from pymediate.fitting.cross_products import CrossProducts, Observations
from pymediate.fitting.newton import solve_each

_MOST_STEPS = 100
_CELLS = 2**16  # rows times draws, in one block
# Duality gaps, in units of the mean absolute residual.
_FIT_GAP, _RESAMPLE_GAP, _USABLE_GAP = 1e-11, 1e-5, 1e-7
_START_MARGIN = 0.3  # keeps the first z and w away from zero
_TO_BOUNDARY = 0.99  # the share of the way to the nearest bound that a step may go


def fit_quantiles(
    levels: Sequence[float], data: Observations, start: Array, weights: Array
) -> Array:
    """``(draws, levels * width)``: the coefficients of each level in turn; NaN where it fails.

    Each level is fitted to the scaled residuals from its part of ``start``, so that the tolerances
    are free of the response's units.
    """
    tolerance = _FIT_GAP if len(weights) == 1 else _RESAMPLE_GAP
    size = max(16, _CELLS // data.rows.count)
    blocks = np.split(weights, range(size, len(weights), size))
    fits = []
    for level, level_start in zip(levels, np.split(start, len(levels)), strict=True):
        residual = data.residuals(level_start)
        scale = np.abs(residual).mean() + TINY
        steps = [
            _frisch_newton(data.rows, residual / scale, block, level, tolerance) for block in blocks
        ]
        fits.append(level_start + scale * np.vstack(steps))
    return np.hstack(fits)


def _frisch_newton(
    rows: CrossProducts, y: Array, weights: Array, tau: float, tolerance: float
) -> Array:
    """``(draws, width)``: b, by the predictor-corrector steps of Mehrotra (1992).

    Row by row, let q = 1 / (z / a + w / s) and r = w - z + target_z - target_w. Newton's step
    towards a z = s w = mu is then a weighted least squares fit:

        d_b = (X'PQX)^-1 X'PQ r          d_z = target_z - z - (z / a) d_a
        d_a = q (r - X d_b)              d_w = target_w - w + (w / s) d_a

    The predictor has targets of zero. If it would reduce the gap to g, the corrector takes mu = (g
    / gap)^3 gap / 2, target_z = (mu - d_a d_z) / a and target_w = (mu + d_a d_w) / s. All of a, s,
    z and w are ``(draws, rows)``.
    """
    x = rows.values
    solution = np.full((len(weights), x.shape[1]), np.nan)
    active = np.arange(len(weights))
    p = weights / weights.sum(axis=1, keepdims=True)
    b = np.zeros_like(solution)
    a = np.full(weights.shape, 1 - tau)
    s = 1 - a
    w = np.tile(np.maximum(y, 0) + _START_MARGIN, (len(weights), 1))
    z = w - y
    for _ in range(_MOST_STEPS):
        gap = np.einsum("dn,dn->d", p, a * z + s * w)  # d: draws, n: rows
        # At a degenerate optimum the last steps can be singular; the one before them will do.
        is_usable = (gap <= max(tolerance, _USABLE_GAP)) & np.isfinite(b).all(axis=1)
        solution[active[is_usable]] = b[is_usable]
        if (done := ~(gap > tolerance)).any():
            state = (active, p, b, a, s, w, z, gap)
            active, p, b, a, s, w, z, gap = (part[~done] for part in state)
            if not len(active):
                break
        z_over_a, w_over_s = z / a, w / s
        q = 1 / (z_over_a + w_over_s)
        pq = p * q
        gram = rows.gram(pq)
        residual = w - z

        # Predictor: the affine-scaling step, with mu = 0.
        d_b = solve_each(gram, (pq * residual) @ x)
        d_a = q * (residual - d_b @ x.T)
        d_z, d_w = -z - z_over_a * d_a, w_over_s * d_a - w
        primal_length = _step_length(-d_a / a, d_a / s)
        dual_length = _step_length(-d_z / z, -d_w / w)
        a_step = primal_length * d_a
        affine_products = (a + a_step) * (z + dual_length * d_z)
        affine_products += (s - a_step) * (w + dual_length * d_w)
        mu = (gap / 2 * (np.einsum("dn,dn->d", p, affine_products) / gap) ** 3)[:, None]

        # Corrector: aim at mu, and allow for the predictor's second-order terms.
        target_z = (mu - d_a * d_z) / a
        target_w = (mu + d_a * d_w) / s
        residual += target_z - target_w
        d_b = solve_each(gram, (pq * residual) @ x)
        d_a = q * (residual - d_b @ x.T)
        d_z = target_z - z - z_over_a * d_a
        d_w = target_w - w + w_over_s * d_a
        a_step = _step_length(-d_a / a, d_a / s) * d_a
        dual_length = _step_length(-d_z / z, -d_w / w)
        a += a_step
        s -= a_step
        z += dual_length * d_z
        w += dual_length * d_w
        b += dual_length * d_b
    return solution


def _step_length(first: Array, second: Array) -> Array:
    """The step, at most one, that stops just short of a bound, given the rates of approach."""
    fastest = np.maximum(first.max(axis=1), second.max(axis=1))
    return (_TO_BOUNDARY / np.maximum(fastest, _TO_BOUNDARY))[:, None]
