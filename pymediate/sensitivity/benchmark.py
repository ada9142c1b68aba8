"""A benchmark's rho: the one at which the curve without a covariate recovers the fit with it.

The curves give the effect of giving the mediator its distribution under the other arm. A probe
replaces that distribution by the arm's own, moved, and so uses the same curves.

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
from pymediate.sensitivity.r_squared import Based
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


class Moved(Predictor):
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


class Probe:
    """``based`` is an estimator of its own, since ``effect`` changes its mediator's predictor.

    It leaves out any covariance of random slopes, which is no effect of a move.
    """

    def __init__(self, sample: Sample) -> None:
        self._sample, self._curve = sample, curve_class(sample)
        self.based: Based = (
            GraphMeans.of(sample) if sample.formulas.is_graph else ModelBased(sample)
        )
        self.model = self.based.mediator_model
        self.most_rho = self._curve.most_rho(sample, self.based)
        self.predictor: Predictor = getattr(*self._place)

    @property
    def _place(self) -> tuple[object, str]:
        """The object that holds the mediator's predictor, and its name there."""
        if isinstance(self.based, ModelBased):
            return self.based, "mediator"
        return self.based.graph.terms[self._sample.focus or 0], "base"

    def effect(
        self, arm: int, moves: Array, components: Sequence[int], rhos: Array
    ) -> tuple[Array, Array]:
        """The change in the outcome on its link's scale, for each unit of the mediator's mean; and
        the slope of the link's inverse there. Both are ``(rhos,)``.

        Under control the mediator gains the ``moves`` ``(rows,)``; under treatment it loses them.
        """
        moved = Moved(self.predictor, arm, moves * (1 - 2 * arm))
        setattr(*self._place, moved)
        vars(self.based).pop("estimate", None)
        self.based.every_row = self._rows(arm)
        means = np.zeros((len(rhos), 2))  # y(arm, 0) and y(arm, 1)
        for component in components:
            curve = self._curve(self._sample, self.based, rhos, component)
            curve.every_row = self.based.every_row
            means += curve.at(rhos)[:, 2 * arm : 2 * arm + 2]
        linked, slopes = _link(self.based.outcome_model.family, means)
        return (linked[:, 1] - linked[:, 0]) / self._mediator_change(moved), slopes.mean(axis=1)

    def _rows(self, arm: int) -> Averaging:
        """Those over which to average. A nonlinear outcome's effect depends on their covariates,
        and a fit that lacks a confounder of the treatment describes only the arm's own."""
        sample = self._sample
        is_own = sample.has_arms and not self.based.outcome_model.family.identity_link
        return Averaging(shares(sample.weights * (sample.arm == arm if is_own else 1))[None])

    def _mediator_change(self, moved: Moved) -> float:
        """Of its mean; for categories, of their mean rank."""
        family = self.model.family
        (before, after), extra = moved.predict(self.model.params[None], slice(None))
        if family.categories:
            change = family.probabilities(after, extra) - family.probabilities(before, extra)
            by_row = np.arange(family.categories) @ change[:, 0]
        else:
            by_row = (family.mean(after, extra) - family.mean(before, extra))[0, 0]
        return float(self.based.every_row.share[0] @ by_row)


def _link(family: Family, means: Array) -> tuple[Array, Array]:
    """g(means), and the slope of g's inverse there."""
    if family.identity_link:
        return means, np.ones_like(means)
    if family.is_bounded:
        probits = special.ndtri(np.clip(means, _LEAST_MEAN, 1 - _LEAST_MEAN))
        return probits, normal_density(probits)
    return np.log(np.maximum(means, _LEAST_MEAN * means.max())), means


def benchmark_table(
    samples: Sequence[Sample], models: Sequence[Based], names: Sequence[str]
) -> tuple[pd.DataFrame, list[str]]:
    """A row for each covariate, averaged over the imputations; and those that no rho recovers."""
    mediators, rows, unrecovered = samples[0].formulas.causes[1:], [], []
    for name in names:
        found = np.array([r_squared.error_shares(model, name, mediators) for model in models])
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
            1 - r_squared.error_shares(with_it.based, name, sample.formulas.causes[1:])[0]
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
    least = _LEAST_MOVE * np.sqrt(r_squared.fitted_and_noise(probe.model)[1])
    return np.copysign(np.maximum(np.abs(effects), least), probe.model.weights @ effects)


def _components(based: Based) -> range:
    """Those of the outcome whose means are summed: an ordinal one is cut nearest its median.

    The curve of a middle category can be flat, and all categories should have the same rho.
    """
    means = based.estimate.reshape(-1, 4).mean(axis=1)
    if len(means) == 1:
        return range(1)
    return range(1 + int(np.argmin(np.abs(np.cumsum(means)[:-1] - 0.5))))
