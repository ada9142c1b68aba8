"""Benchmarks for rho: how strong a confounder a measured covariate would be if it were left out.

The models are refitted without the covariate. Its rho is the one at which the sensitivity curve of
that fit recovers the fit with the covariate. The method is this package's own.

Equating the two fits' ACMEs would fail in two ways. If the treatment hardly moves the mediator, the
curve is flat and any rho will do. And if the covariate also confounds the treatment, the ACME has a
bias that no rho describes. So both fits are asked what the same move of the mediator does to the
outcome, and rho solves

    sum over the arms t of  w_t (effect_without(t, rho) - effect_with(t)) = 0,
    effect(t) = (g(y(t, moved)) - g(y(t, t))) / (the change in the mediator's mean).

A curve gives y(t, s), the outcome with the mediator distributed as under the other arm s. A
``MediatorProbe`` replaces that distribution by arm t's own, moved, and so gets y(t, moved) from the
same curves.

Each row's move is what the treatment does to its mediator in the fit with the covariate, but in one
direction for all rows and never vanishing. The link g is the identity, the log, or for a
probability the probit: a bias in the level of y(t, t) hardly changes an effect on that scale. The
weight w_t is the slope of g's inverse, which takes each arm back to the ACME's own scale. Under a
nonlinear g the means are over the arm's own rows.

Where the treatment is randomized and moves the mediator, this equates the average ACMEs. In
additive linear models it is exactly the correlation of the two errors without the covariate.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from pymediate.arrays import Array, Selection, shares
from pymediate.design.equations import Equation
from pymediate.design.formula.names import variables
from pymediate.design.formula.terms import Terms, is_offset, term_expressions
from pymediate.design.sample import Sample
from pymediate.errors import MediationError
from pymediate.families.base import Family
from pymediate.families.latent import normal_density
from pymediate.inference.averaging import Averaging
from pymediate.methods.regressions.predictor import ColumnMeans, Predictor
from pymediate.methods.simulation.estimator import ModelBased
from pymediate.methods.simulation.several.estimator import GraphMeans
from pymediate.sensitivity import r_squared
from pymediate.sensitivity.choice import curve_class
from pymediate.sensitivity.r_squared import ModelEstimator
from pymediate.sensitivity.rho_grid import find_zeros

_LEAST_MEAN = 1e-12  # of a probability or a count, as in an arm without events
_LEAST_MOVE = 0.05  # in SDs of the mediator's error
_KNOTS = np.array([-0.95, -0.8, -0.5, 0, 0.5, 0.8, 0.95])  # which bracket the root


def without_covariate(sample: Sample, name: str) -> Sample:
    """The same rows, with ``name`` left out of every mediator's formula and of the outcome's."""
    formulas = sample.formulas.map(lambda equation: _equation_without(equation, name))
    return replace(sample, formulas=formulas, data=replace(sample.data, slow_fits={}))


def _equation_without(equation: Equation, name: str) -> Equation:
    formula = equation.formula
    terms = Terms.of([]) | _terms_without(formula.terms, name)
    random = [replace(term, terms=term.terms.without(name)) for term in formula.random]
    kept = tuple(term for term in random if term.terms.items)
    return replace(equation, formula=replace(formula, terms=terms, random=kept))


def _terms_without(terms: Terms, name: str) -> Terms:
    """A product keeps its other parts, so that ``U / M`` and ``I(U * M)`` both leave ``M``.

    An offset stays: it is an exposure, with no coefficient to be left out.
    """
    kept = Terms(())
    for term in terms.items:
        parts = term_expressions(term)
        others = [part for part in parts if name not in variables(part)]
        if is_offset(term) or len(others) == len(parts):
            kept |= Terms((term,))
        elif others:
            kept |= Terms.parse("0+" + ":".join(others))
    lost = [column for column in terms.variables if column not in (name, *kept.variables)]
    return kept | Terms.of(lost)


class MovedPredictor(Predictor):
    """The predictor under ``arm`` is as fitted; under the other arm it is that plus ``moves``."""

    def __init__(self, fitted: Predictor, arm: int, moves: Array) -> None:
        vars(self).update(vars(fitted))
        self._arm, self._moves = arm, moves

    def _with_moves(self, eta: Array, moves: Array) -> Array:
        eta[1 - self._arm] = eta[self._arm]
        eta[1 - self._arm, 0] += moves
        return eta

    def predict(self, params: Array, rows: Selection) -> tuple[Array, Array]:
        eta, extra = super().predict(params, rows)
        return self._with_moves(eta, self._moves[rows]), extra

    def average(self, params: Array, means: ColumnMeans) -> Array:
        mean_move = shares(self.model.weights) @ self._moves
        return self._with_moves(super().average(params, means), mean_move)


class MediatorProbe:
    """Gives effect(t, rho) for the models of one sample.

    It fits an estimator for its own use, since ``effect`` replaces the mediator's predictor in it.
    It leaves out any covariance of random slopes, which is no effect of a move.
    """

    def __init__(self, sample: Sample) -> None:
        self._sample, self._curve = sample, curve_class(sample)
        self.estimator: ModelEstimator = (
            GraphMeans.of(sample) if sample.formulas.is_graph else ModelBased(sample)
        )
        self.model = self.estimator.mediator_model
        self.max_rho = self._curve.max_rho(sample, self.estimator)
        if isinstance(self.estimator, ModelBased):
            self.predictor = self.estimator.mediator
        else:
            self.predictor = self.estimator.graph.terms[sample.focus or 0].base

    def _set_mediator(self, predictor: Predictor) -> None:
        if isinstance(self.estimator, ModelBased):
            self.estimator.mediator = predictor
        else:
            self.estimator.graph.terms[self._sample.focus or 0].base = predictor
            self.estimator = self.estimator.integrated_anew()

    def effect(
        self, arm: int, moves: Array, components: Sequence[int], rhos: Array
    ) -> tuple[Array, Array]:
        """effect(arm, rho) and the weight w_t, both ``(rhos,)``.

        Under control the mediator's predictor gains the ``moves`` ``(rows,)``; under treatment it
        loses them. The means are summed over these ``components`` of the outcome.
        """
        moved = MovedPredictor(self.predictor, arm, moves * (1 - 2 * arm))
        self._set_mediator(moved)
        self.estimator.every_row = self._rows(arm)
        unconfounded = self.estimator.compute(None)[0]
        means = np.zeros((len(rhos), 2))  # y(arm, 0) and y(arm, 1)
        for component in components:
            curve = self._curve(self._sample, self.estimator, rhos, component)
            curve.every_row = self.estimator.every_row
            four_means = curve.from_unconfounded(unconfounded[curve.component_means], rhos)
            means += four_means[:, 2 * arm : 2 * arm + 2]
        linked, slopes = _link(self.estimator.outcome_model.family, means)
        return (linked[:, 1] - linked[:, 0]) / self._mediator_change(moved), slopes.mean(axis=1)

    def _rows(self, arm: int) -> Averaging:
        """The rows to average over: all of them, or for a nonlinear outcome the arm's own.

        A nonlinear outcome's effect depends on the rows' covariates, and a fit that lacks a
        confounder of the treatment describes only the arm's own rows.
        """
        sample = self._sample
        within_arm = sample.has_arms and not self.estimator.outcome_model.family.identity_link
        return Averaging(shares(sample.weights * (sample.arm == arm if within_arm else 1))[None])

    def _mediator_change(self, moved: MovedPredictor) -> float:
        """The change in the mediator's mean; for categories, in their mean rank."""
        family = self.model.family
        (before, after), extra = moved.predict(self.model.params[None], slice(None))
        if family.categories:
            change = family.probabilities(after, extra) - family.probabilities(before, extra)
            by_row = np.arange(family.categories) @ change[:, 0]
        else:
            by_row = (family.mean(after, extra) - family.mean(before, extra))[0, 0]
        return float(self.estimator.every_row.share[0] @ by_row)


def _link(family: Family, means: Array) -> tuple[Array, Array]:
    """g(means), and the slope of g's inverse there."""
    if family.identity_link:
        return means, np.ones_like(means)
    if family.is_bounded:
        probits = special.ndtri(np.clip(means, _LEAST_MEAN, 1 - _LEAST_MEAN))
        return probits, normal_density(probits)
    return np.log(np.maximum(means, _LEAST_MEAN * means.max())), means


def benchmark_table(
    samples: Sequence[Sample], models: Sequence[ModelEstimator], names: Sequence[str]
) -> tuple[pd.DataFrame, list[str]]:
    """R2_M, R2_Y and rho for each covariate, averaged over the imputations.

    It also names the covariates that no rho recovers. Their rho is the correlation from
    ``r_squared.error_shares``.
    """
    mediators, rows, unrecovered = samples[0].formulas.causes[1:], [], []
    for name in names:
        by_imputation = np.array(
            [r_squared.error_shares(model, name, mediators) for model in models]
        )
        rhos = np.array([recovering_rho(sample, name) for sample in samples])
        if np.isfinite(rhos).all():
            by_imputation[:, 2] = rhos
        else:
            unrecovered.append(name)
        rows.append(by_imputation.mean(axis=0))
    index, columns = pd.Index(names, name="covariate"), ["r2_mediator", "r2_outcome", "rho"]
    return pd.DataFrame(np.reshape(rows, (-1, 3)), index, columns), unrecovered


def recovering_rho(sample: Sample, name: str) -> float:
    """The rho that solves the equation above.

    It is NaN if there is none, or if the models cannot be fitted without the covariate.
    """
    sample = replace(sample, at={})  # rho belongs to the errors, wherever the effects are taken
    full = MediatorProbe(sample)
    try:
        reduced = MediatorProbe(without_covariate(sample, name))
    except MediationError:
        return np.nan
    moves, components, mediator = _moves(full), _components(full.estimator), full.model
    targets = [full.effect(arm, moves, components, np.zeros(1)) for arm in (0, 1)]
    if mediator.family.latent:
        # The latent error takes in the covariate, which shrinks every coefficient.
        moves = moves * np.sqrt(
            1 - r_squared.error_shares(full.estimator, name, sample.formulas.causes[1:])[0]
        )

    def imbalance(fractions: Array) -> Array:
        """The equation's left side, ``(rhos, 1)``, at these fractions of the largest rho."""
        rhos = reduced.max_rho * fractions
        by_arm = [
            weight * (reduced.effect(arm, moves, components, rhos)[0] - target)
            for arm, (target, weight) in enumerate(targets)
        ]
        return np.sum(by_arm, axis=0)[:, None]

    with np.errstate(invalid="ignore"):
        return reduced.max_rho * float(find_zeros(imbalance, _KNOTS, imbalance(_KNOTS))[0])


def _moves(probe: MediatorProbe) -> Array:
    """``(rows,)``: the move of each row's mediator, on the scale of its linear predictor."""
    control, treated = probe.predictor.predict(probe.model.finite_params[None], slice(None))[0]
    effects = (treated - control)[0, 0]
    least = _LEAST_MOVE * np.sqrt(r_squared.predictor_and_error_variance(probe.model)[1])
    return np.copysign(np.maximum(np.abs(effects), least), probe.model.weights @ effects)


def _components(estimator: ModelEstimator) -> range:
    """The outcome's components whose means are summed: an ordinal one is cut nearest its median.

    The curve of a middle category can be flat, and all categories should have the same rho.
    """
    means = estimator.estimate.reshape(-1, 4).mean(axis=1)
    if len(means) == 1:
        return range(1)
    return range(1 + int(np.argmin(np.abs(np.cumsum(means)[:-1] - 0.5))))
