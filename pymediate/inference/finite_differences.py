"""The Jacobian of a statistic f in its models' parameters theta, by finite differences.

    J_j = (f(theta + h_j e_j) - f(theta)) / h_j.

``differences`` takes one step for each parameter. ``chained_differences`` gives the same with a few
steps however many covariates there are, by the chain rule.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pymediate.arrays import TINY, Array, Selection
from pymediate.families.quantile import Quantile
from pymediate.fitting.regression import Regression
from pymediate.inference.averaging import Averaging, average
from pymediate.inference.fitted_model import ParameterBlock

# Both take changes to the parameters, (draws, all parameters).
Averaged = Callable[[Array], Array]  # gives (draws, k)
ByRow = Callable[[Array, Selection], Array]  # gives (k, draws, rows)

_BLOCK = 64  # steps that are evaluated at once


def moved(statistic: Averaged, changes: Array) -> Array:
    """f(theta + d) - f(theta), ``(draws, k)``, for the ``changes`` d ``(draws, parameters)``.

    Both terms come from one call, so that they share a quadrature rule and its error cancels.
    """
    values = statistic(np.pad(changes, ((1, 0), (0, 0))))
    return values[1:] - values[0]


def step_covariance(model: ParameterBlock) -> Array:
    """The covariance that sizes the steps. A quantile regression has none, so Var(y) / n serves."""
    if isinstance(model, Regression) and isinstance(model.family, Quantile):
        return np.eye(len(model.params)) * model.data.y.var() / len(model.weights)
    return model.covariance


def differences(statistic: Averaged, steps: Array) -> Array:
    """J, ``(parameters, k)``, by forward differences with the ``steps`` h ``(parameters,)``."""
    blocks = np.split(np.diag(steps), range(_BLOCK, len(steps), _BLOCK))
    return np.vstack([moved(statistic, block) for block in blocks]) / steps[:, None]


@dataclass(frozen=True)
class _Directions:
    """Directions in one model's parameters, a row each.

    ``direct`` are orthonormal. They span the coefficients of the columns that the statistic sets,
    and the family's extra parameters. Each of ``constants`` raises one linear predictor by one in
    every row.
    """

    direct: Array
    constants: Array


def _directions(model: ParameterBlock, held: Collection[str]) -> _Directions:
    if not isinstance(model, Regression):
        return _Directions(np.eye(len(model.params)), np.empty((0, len(model.params))))
    basis, family, size = model.basis, model.family, len(model.params)
    columns, count = basis.kept_columns, model.data.coefficient_count
    names = [column.name for column in columns]
    constants: Array
    if not family.has_intercept:
        constants = np.zeros((1, size))
        constants[0, count:] = -1  # lower thresholds are a higher predictor
    elif "Intercept" in names:
        constants = np.kron(np.eye(family.predictors), basis.restore[:, names.index("Intercept")])
        constants = np.pad(constants, ((0, 0), (0, size - count)))
    else:
        return _Directions(np.eye(size), np.empty((0, size)))
    is_set = np.array([not set(c.variables).isdisjoint(held) for c in columns], dtype=bool)
    spanning = np.linalg.qr(basis.transform[basis.kept[is_set]].T)[0].T
    direct = linalg.block_diag(*[spanning] * family.predictors, np.eye(size - count))
    return _Directions(direct, constants)


def chained_differences(
    by_row: ByRow,
    models: Sequence[ParameterBlock],
    held: Collection[str],
    over: Averaging,
    step_size: float,
    cells: int = 1,
) -> Array:
    """J, ``(parameters, k)``, for an average over rows that sets only the variables ``held``.

    The other covariates reach row i only through its linear predictor eta_i = x_i' beta. With a_i
    the rows' shares and A the ``direct`` directions of a model,

        C = sum_i a_i x_i df_i/d eta_i,    D = the differences of f along the rows of A,
        J = C + A' (D - A C).

    So J is D in the directions that A spans, and the chain rule's C in all others. One step in the
    constant gives df_i/d eta_i for every row. The steps are ``step_size`` standard errors long.
    ``by_row`` holds ``cells`` numbers for each row and draw, which sizes the chunks.
    """
    directions = [_directions(model, held) for model in models]
    stacks = [np.vstack([part.direct, part.constants]) for part in directions]
    variances = [
        np.sum(s @ step_covariance(m) * s, axis=1) for s, m in zip(stacks, models, strict=True)
    ]
    steps = step_size * np.sqrt(np.maximum(np.concatenate(variances), TINY))
    changes = np.pad(linalg.block_diag(*stacks) * steps[:, None], ((1, 0), (0, 0)))
    ends = np.cumsum([len(stack) for stack in stacks])
    direct: Array = np.zeros(1)
    chained = [np.zeros(1) for _ in models]
    for rows, share in over.chunks(len(changes) * max(2, cells // 4), max(256 // cells, 4)):
        values = by_row(changes, rows)
        slopes = values[:, 1:] - values[:, :1]
        direct = direct + average(slopes, share)
        for j, (model, part, end) in enumerate(zip(models, directions, ends, strict=True)):
            by_predictor = slopes[:, end - len(part.constants) : end] * share[0]
            design = model.data.rows.values[rows] if isinstance(model, Regression) else share.T
            chained[j] = chained[j] + by_predictor @ design
    jacobians = []
    for part, total, end, stack in zip(directions, chained, ends, stacks, strict=True):
        direct_steps = slice(end - len(stack), end - len(part.constants))
        by_column = (total / steps[direct_steps.stop : end, None]).reshape(len(total), -1)
        by_chain_rule = np.pad(by_column, ((0, 0), (0, stack.shape[1] - by_column.shape[1]))).T
        jacobians.append(
            by_chain_rule
            + part.direct.T
            @ ((direct[:, direct_steps] / steps[direct_steps]).T - part.direct @ by_chain_rule)
        )
    return np.vstack(jacobians)
