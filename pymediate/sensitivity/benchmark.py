"""A benchmark's rho: the one at which the curve without a covariate recovers the fit with it.

The models are refitted without the covariate. Equating the two ACMEs as they stand would fail
twice. If the treatment hardly moves the mediator, the curve is flat and any rho will do. And if the
covariate also confounds the treatment, the ACME has a bias that is no matter of rho. So both fits
are asked what the same move of the mediator does to the outcome, and rho solves

    sum over the arms t of  w_t (effect_without(t, rho) - effect_with(t)) = 0,
    effect(t) = (g(y(t, moved)) - g(y(t, t))) / (the change in the mediator's mean).

Each row's move is what the treatment does to it in the fit with the covariate, but in one direction
for all rows and never vanishing. The link g is the identity, the log, or for a probability the
probit: a bias in the level of y(t, t) hardly changes an effect on that scale. The weight w_t is the
slope of g's inverse, which takes each arm back to the ACME's own scale. Under a nonlinear g the
means are over the arm's own rows.

Where the treatment is randomized and moves the mediator, this equates the average ACMEs. In
additive linear models it is exactly the correlation of the two errors without the covariate.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.design.sample import Sample
from pymediate.errors import MediationError
from pymediate.sensitivity import strength
from pymediate.sensitivity.left_out import without_covariate
from pymediate.sensitivity.probe import Probe
from pymediate.sensitivity.strength import Based
from pymediate.sensitivity.zeros import find_zeros

_LEAST_MOVE = 0.05  # in SDs of the mediator's error
_KNOTS = np.array([-0.95, -0.8, -0.5, 0, 0.5, 0.8, 0.95])  # which bracket the root


def benchmark_table(
    samples: Sequence[Sample], models: Sequence[Based], names: Sequence[str]
) -> tuple[pd.DataFrame, list[str]]:
    """A row for each covariate, averaged over the imputations; and those that no rho recovers."""
    mediators, rows, unrecovered = samples[0].formulas.causes[1:], [], []
    for name in names:
        found = np.array([strength.error_shares(model, name, mediators) for model in models])
        rhos = np.array([recovering_rho(sample, name) for sample in samples])
        if np.isfinite(rhos).all():
            found[:, 2] = rhos
        else:
            unrecovered.append(name)
        rows.append(found.mean(axis=0))
    index, columns = pd.Index(names, name="covariate"), ["r2_mediator", "r2_outcome", "rho"]
    return pd.DataFrame(np.reshape(rows, (-1, 3)), index, columns), unrecovered


def recovering_rho(sample: Sample, name: str) -> float:
    """NaN if there is none, or if the models cannot be fitted without the covariate."""
    sample = replace(sample, at={})  # rho belongs to the errors, wherever the effects are taken
    with_it = Probe(sample)
    try:
        without = Probe(without_covariate(sample, name))
    except MediationError:
        return np.nan
    moves, components, mediator = _moves(with_it), _components(with_it.based), with_it.model
    targets = [with_it.effect(arm, moves, components, np.zeros(1)) for arm in (0, 1)]
    if mediator.family.latent:
        # The latent error takes in the covariate, which shrinks every coefficient.
        moves = moves * np.sqrt(
            1 - strength.error_shares(with_it.based, name, sample.formulas.causes[1:])[0]
        )

    def gap(fractions: Array) -> Array:
        """``(rhos, 1)``, at these fractions of the strongest rho that is possible."""
        rhos = without.most_rho * fractions
        by_arm = [
            weight * (without.effect(arm, moves, components, rhos)[0] - target)
            for arm, (target, weight) in enumerate(targets)
        ]
        return np.sum(by_arm, axis=0)[:, None]

    with np.errstate(invalid="ignore"):
        return without.most_rho * float(find_zeros(gap, _KNOTS, gap(_KNOTS))[0])


def _moves(probe: Probe) -> Array:
    """``(rows,)``: of the mediator's predictor, from control to treatment."""
    control, treated = probe.predictor.predict(probe.model.finite_params[None], slice(None))[0]
    effects = (treated - control)[0, 0]
    least = _LEAST_MOVE * np.sqrt(strength.fitted_and_noise(probe.model)[1])
    return np.copysign(np.maximum(np.abs(effects), least), probe.model.weights @ effects)


def _components(based: Based) -> range:
    """Those of the outcome whose means are summed: an ordinal one is cut nearest its median.

    The curve of a middle category can be flat, and all categories should have the same rho.
    """
    means = based.estimate.reshape(-1, 4).mean(axis=1)
    if len(means) == 1:
        return range(1)
    return range(1 + int(np.argmin(np.abs(np.cumsum(means)[:-1] - 0.5))))
