"""A statistic's slopes in its models' parameters, by finite differences."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pymediate.arrays import TINY, Array, Selection
from pymediate.families.quantile import Quantile
from pymediate.fitting.regression import Regression
from pymediate.inference.averaging import Averaging, average
from pymediate.inference.fitted_model import Estimated

# Both take changes to the parameters, (draws, all parameters).
Averaged = Callable[[Array], Array]  # gives (draws, k)
ByRow = Callable[[Array, Selection], Array]  # gives (k, draws, rows)

_BLOCK = 64


def moved(statistic: Averaged, changes: Array) -> Array:
    """How far the statistic moves. The fit rides along, so that a quadrature's error cancels."""
    values = statistic(np.pad(changes, ((1, 0), (0, 0))))
    return values[1:] - values[0]


def step_covariance(model: Estimated) -> Array:
    """What sizes the steps. A quantile regression has no covariance, so a mean's serves."""
    if isinstance(model, Regression) and isinstance(model.family, Quantile):
        return np.eye(len(model.params)) * model.data.y.var() / len(model.weights)
    return model.covariance


def differences(statistic: Averaged, steps: Array) -> Array:
    """``(parameters, k)``, with a step in each parameter in turn."""
    blocks = np.split(np.diag(steps), range(_BLOCK, len(steps), _BLOCK))
    return np.vstack([moved(statistic, block) for block in blocks]) / steps[:, None]


@dataclass(frozen=True)
class _Directions:
    """Changes to one model's parameters, a row each.

    ``own`` are orthonormal, and span the extras and the coefficients of the columns that are set.
    ``constants`` raise one linear predictor by one in every row.
    """

    own: Array
    constants: Array


def _directions(model: Estimated, held: Collection[str]) -> _Directions:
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
    own = linalg.block_diag(*[spanning] * family.predictors, np.eye(size - count))
    return _Directions(own, constants)


def chained_differences(
    by_row: ByRow,
    models: Sequence[Estimated],
    held: Collection[str],
    over: Averaging,
    errors: float,
    cells: int = 1,
) -> Array:
    """The same, for a statistic that sets the variables ``held`` and leaves the others as they are.

    Those others reach a row only through its linear predictor, so one step in the constant gives
    all their slopes, by the chain rule. The steps are ``errors`` standard errors long, and
    ``by_row`` holds that many ``cells`` for each row and draw.
    """
    parts = [_directions(model, held) for model in models]
    stacks = [np.vstack([part.own, part.constants]) for part in parts]
    variances = [
        np.sum(s @ step_covariance(m) * s, axis=1) for s, m in zip(stacks, models, strict=True)
    ]
    steps = errors * np.sqrt(np.maximum(np.concatenate(variances), TINY))
    changes = np.pad(linalg.block_diag(*stacks) * steps[:, None], ((1, 0), (0, 0)))
    ends = np.cumsum([len(stack) for stack in stacks])
    direct: Array = np.zeros(1)
    chained = [np.zeros(1) for _ in models]
    for rows, share in over.chunks(len(changes) * max(2, cells // 4), max(256 // cells, 4)):
        values = by_row(changes, rows)
        slopes = values[:, 1:] - values[:, :1]
        direct = direct + average(slopes, share)
        for j, (model, part, end) in enumerate(zip(models, parts, ends, strict=True)):
            by_predictor = slopes[:, end - len(part.constants) : end] * share[0]
            design = model.data.rows.values[rows] if isinstance(model, Regression) else share.T
            chained[j] = chained[j] + by_predictor @ design
    found = []
    for part, total, end, stack in zip(parts, chained, ends, stacks, strict=True):
        own = slice(end - len(stack), end - len(part.constants))
        by_column = (total / steps[own.stop : end, None]).reshape(len(total), -1)
        rest = np.pad(by_column, ((0, 0), (0, stack.shape[1] - by_column.shape[1]))).T
        found.append(rest + part.own.T @ ((direct[:, own] / steps[own]).T - part.own @ rest))
    return np.vstack(found)
