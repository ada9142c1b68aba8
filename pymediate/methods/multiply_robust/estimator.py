"""The multiply robust estimator (Tchetgen Tchetgen and Shpitser 2012).

    y(t, s) = mean of 1(T = t) r (Y - q) / e_t + 1(T = s) (q - h) / e_s + h

Here y(t, s) is E[Y(t, M(s))], e_t = P(T = t | X), r = f(M | s, X) / f(M | t, X), q = E[Y | t, M, X]
and h = E[q | s, X]. It is consistent if any two of the treatment, mediator and outcome models are
right. The term that is averaged, less y(t, s), is the efficient influence function.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pymediate.arrays import Array, Selection
from pymediate.design.formula.matrices import Matrix
from pymediate.design.formula.terms import Terms
from pymediate.design.sample import Sample
from pymediate.fitting.regression import Regression
from pymediate.inference.statistic import ModelStatistic, Statistic
from pymediate.methods.base import Estimator
from pymediate.methods.regressions.predictor import Predictor
from pymediate.methods.rmpw.estimator import Rmpw
from pymediate.methods.rmpw.options import RMPW
from pymediate.methods.simulation.estimator import ModelBased
from pymediate.methods.weights.propensity import MediatorModels, ModelOnRows, fit_treatment
from pymediate.methods.weights.weighting import RegressionWeighting, WeightScheme


def row_terms(y: Array, arm: Array, inverse: Array, ratio: Array, q: Array, h: Array) -> Array:
    """Each row's term, ``(4 components, draws, rows)``.

    ``inverse`` is one over the probability of the row's own arm, and ``ratio`` the mediator's
    density under the other arm over that under its own. ``y`` is ``(components, 1, rows)``, ``q``
    ``(2, components, draws, rows)`` and ``h`` ``(components, 2, 2, draws, rows)``.
    """
    terms = np.empty(h.shape)
    for t in (0, 1):
        residual = (arm == t) * inverse * (y - q[t])
        for s in (0, 1):
            corrected = residual if s == t else residual * ratio
            terms[:, t, s] = corrected + (arm == s) * inverse * (q[t] - h[:, t, s]) + h[:, t, s]
    return terms.reshape(-1, *h.shape[3:])


class MultiplyRobustMeans(ModelStatistic, Estimator):
    """The estimator with parametric models. h is the simulation method's mean for each row."""

    conditional = False
    mediator_model: Regression
    outcome_model: Regression
    weighting: RegressionWeighting

    def __init__(self, sample: Sample, randomized: bool) -> None:
        super().__init__(sample)
        self._sample = sample
        self._model_based = model_based = ModelBased(sample)
        self.mediator_model, self.outcome_model = (
            model_based.mediator_model,
            model_based.outcome_model,
        )
        design = sample.design(sample.outcome_formula.terms)
        self._at_observed = Predictor(self.outcome_model, design, sample.settings)
        self._arm, self._y = sample.arm, sample.outcome.indicators().T[:, None]
        self._treatment = fit_treatment(
            sample, Terms.of([]) if randomized else sample.formulas.treatment_terms()
        )
        self.models = self.regressions = [*model_based.regressions, self._treatment]
        self.weighting = RegressionWeighting(
            sample, self._under_both_arms(sample), self._treatment, WeightScheme()
        )

    def _under_both_arms(self, sample: Sample) -> MediatorModels:
        """The one mediator model, on the rows as they are and with their arms exchanged."""
        design = sample.design(sample.mediator_formula.terms)
        moved, values = design.using(sample.treatment), design.matrix.values.copy()
        values[:, moved] = design.at(moved, sample.settings)[1 - self._arm, np.arange(len(sample))]
        model, rows = self.mediator_model, np.arange(len(sample))
        other = model.on(Matrix(values, design.matrix.columns), sample.mediator.values, None)[0]
        own = [ModelOnRows(0, model.data, rows)]
        return MediatorModels([model], own, [ModelOnRows(0, other, rows)], own)

    def outcome_residuals(self) -> Array:
        """``(rows, components)``: what the outcome model leaves for the weights to carry."""
        model = self.outcome_model
        return (self._y - model.family.mean(*model.data.predict(model.params[None])))[:, 0].T

    def on_placebos(self, values: Array) -> Statistic:
        """Placebos of the residuals, which get their weighted means and nothing else."""
        return Rmpw.fit(self._sample, self.weighting, RMPW(), None).on_placebos(values)

    def by_row(self, params: Sequence[Array], rows: Selection) -> Array:
        """Each row's term ``(4 components, draws, rows)``, for the ``params`` of the mediator, the
        outcome and the treatment model, in that order."""
        arm, mediator, treatment = self._arm[rows], self.mediator_model, self._treatment
        predictions = self._model_based.predict(params, rows)
        h = self._model_based.means(predictions)
        control, treated = (
            mediator.family.log_density(mediator.data.y[rows], eta, predictions.mediator_extra)
            for eta in predictions.mediator_eta
        )
        ratio = np.exp((treated - control) * (1 - 2 * arm))
        inverse = np.exp(
            -treatment.family.log_density(arm, *treatment.data.predict(params[2], rows))
        )
        etas, extra = self._at_observed.predict(params[1], rows)
        q = np.stack([self.outcome_model.family.mean(eta, extra) for eta in etas])
        return row_terms(
            self._y[:, :, rows], arm, inverse, ratio, q, h.reshape(-1, 2, 2, *h.shape[1:])
        )
