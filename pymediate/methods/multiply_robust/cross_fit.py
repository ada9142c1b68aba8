"""The multiply robust estimator with cross-fitted scikit-learn learners.

The equation is that of ``estimator.py`` (Tchetgen Tchetgen and Shpitser 2012). Each row's e, q and
h are learned on the other folds: q by regressing Y on (M, X) in arm t, and h by regressing those
predictions on X in arm s. No density of the mediator is needed, since by Bayes' rule

    r = [P(s | M, X) / P(t | M, X)] / [P(s | X) / P(t | X)].

A row's influence is its term less the mean, over n. It has no part for the learners' error, which
is of second order.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from pymediate.arrays import Array, shares
from pymediate.design.formula.terms import Terms
from pymediate.design.sample import Sample
from pymediate.errors import MediationError
from pymediate.methods.base import Estimator
from pymediate.methods.multiply_robust.estimator import row_terms
from pymediate.methods.multiply_robust.options import MultiplyRobust
from pymediate.methods.weights.weighting import LogWeights, Weighting

LEAST_PROBABILITY = 0.01  # learned probabilities of an arm are clipped to this, and to 1 less this


class LearnedWeighting(Weighting):
    """Only the ratio of the mediator's densities is learned, so ``own`` is a placeholder."""

    has_densities = False

    def __init__(self, sample: Sample, inverse: Array, ratio: Array) -> None:
        super().__init__(sample)
        marginal = np.bincount(self.arm, shares(self.weights))[self.arm]
        self._logs = LogWeights(
            0 * ratio[None], np.log(ratio)[None], np.log(marginal * inverse)[None]
        )

    def estimate(self, weights: Array | None) -> LogWeights:
        return self._logs


class CrossFitted(Estimator):
    def __init__(self, sample: Sample, options: MultiplyRobust, randomized: bool) -> None:
        super().__init__(sample)
        self._regressor, self._classifier = _read_learner(options.learner)
        self._weighted = sample.sampling.weight_column is not None
        arm, y, mediator = sample.arm, sample.outcome.indicators(), sample.mediator
        x = _features(sample, sample.formulas.pretreatment_terms())
        treatment_x = _features(
            sample, Terms.of([]) if randomized else sample.formulas.treatment_terms()
        )
        m = mediator.indicators() if mediator.family == "multinomial" else mediator.values[:, None]
        m_and_x = np.hstack([m, x])
        folds = _assign_folds(sample, options.folds)
        # P(T = 1) given the treatment formula's terms (for e), and given X and (M, X) (for r).
        propensity, given_x, given_m_and_x = np.empty((3, len(arm)))
        # q is (t, components, 1, rows), and h is (components, t, s, 1, rows).
        q, h = np.empty((2, y.shape[1], 1, len(arm))), np.empty((y.shape[1], 2, 2, 1, len(arm)))
        for fold in range(options.folds):
            test, train = folds == fold, folds != fold
            given_x[test] = self._learn(x, arm, train, classify=True)[test]
            given_m_and_x[test] = self._learn(m_and_x, arm, train, classify=True)[test]
            if np.array_equal(treatment_x, x):
                propensity[test] = given_x[test]
            else:
                propensity[test] = self._learn(treatment_x, arm, train, classify=True)[test]
            for c, t in np.ndindex(y.shape[1], 2):
                predicted = self._learn(m_and_x, y[:, c], train & (arm == t))
                q[t, c, 0, test] = predicted[test]
                for s in (0, 1):
                    h[c, t, s, 0, test] = self._learn(x, predicted, train & (arm == s))[test]
        treated = np.array([propensity, given_x, given_m_and_x])
        of_own_arm = np.where(arm == 1, treated, 1 - treated)
        bounded = np.clip(of_own_arm, LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)
        self.clipped = int((of_own_arm < LEAST_PROBABILITY).any(axis=0).sum())  # a count of rows
        # By Bayes' rule, the density ratio is the other arm's odds given (M, X) over those given X.
        odds = (1 - bounded) / bounded
        inverse, ratio = 1 / bounded[0], odds[2] / odds[1]
        self.weighting = LearnedWeighting(sample, inverse, ratio)
        self._terms = row_terms(y.T[:, None], arm, inverse, ratio, q, h)[:, 0].T
        del self._regressor, self._classifier

    def _learn(self, x: Array, y: Array, train: Array, classify: bool = False) -> Array:
        """Predictions for every row from a fit on ``train``."""
        from pymediate.methods.multiply_robust.learners import fit_learner, seeded

        if not x.shape[1]:
            return np.full(len(y), np.average(y[train], weights=self.weights[train]))
        classify = classify and self._classifier is not None
        given = self._classifier if classify else self._regressor
        weights = self.weights[train] if self._weighted else None
        try:
            learner = seeded(given)
            fit_learner(learner, x[train], y[train], weights)
            predicted = learner.predict_proba(x)[:, 1] if classify else learner.predict(x)
        except (AttributeError, TypeError, ValueError) as error:
            text = f"The learner {type(given).__name__} failed: {error}"
            if self._weighted and re.search("sample.weight", str(error)):
                text += ". With weights=, use a learner whose fit() takes sample_weight."
            raise MediationError(text) from error
        return np.ravel(predicted)

    def compute(self, weights: Array | None) -> Array:
        return shares(self.weights[None] if weights is None else weights) @ self._terms

    def influence(self, naive: bool = False) -> Array:
        return shares(self.weights)[:, None] * (self._terms - self.estimate)


def _read_learner(learner: Any) -> tuple[Any, Any]:
    """The regressor, and the classifier or None."""
    try:
        from sklearn.base import is_classifier
    except ImportError:
        raise MediationError(
            "A learner needs scikit-learn. Install it: python -m pip install scikit-learn"
        ) from None
    given = list(learner) if isinstance(learner, list | tuple) else [learner]
    if all(hasattr(item, "get_params") and not isinstance(item, type) for item in given):
        classifiers = [item for item in given if is_classifier(item)]
        regressors = [item for item in given if not is_classifier(item)]
        if len(regressors) == 1 and len(classifiers) <= 1:
            return regressors[0], classifiers[0] if classifiers else None
    raise MediationError(
        "learner must be a scikit-learn regressor, such as RandomForestRegressor(), or a "
        "(regressor, classifier) pair. A classifier alone cannot predict the outcome's means."
    )


def _features(sample: Sample, terms: Terms) -> Array:
    matrix = sample.design(terms).matrix
    return matrix.values[:, [bool(column.variables) for column in matrix.columns]]


def _assign_folds(sample: Sample, count: int) -> Array:
    """Each row's fold. Folds hold whole clusters, or without clusters are balanced by arm. They
    depend on neither the seed nor the order of the rows."""
    _, first, unit = np.unique(sample.sampling.units, return_index=True, return_inverse=True)
    arm = sample.arm[first]
    covariates = _features(sample, sample.formulas.pretreatment_terms())
    columns = [*covariates.T, sample.mediator.values, sample.outcome.values]
    keys = [np.bincount(unit, column) for column in columns]
    order = np.lexsort(keys)[np.random.default_rng(0).permutation(len(first))]
    if sample.sampling.cluster is None:
        order = order[np.argsort(arm[order], kind="stable")]
    folds = np.empty(len(first), dtype=int)
    folds[order] = np.arange(len(first)) % count
    lacking = any(len(np.unique(sample.arm[folds[unit] != k])) < 2 for k in range(count))
    if len(first) < 2 * count or lacking:
        raise MediationError(
            f"There are too few rows or clusters in an arm for {count} folds. Use fewer folds."
        )
    return folds[unit]
