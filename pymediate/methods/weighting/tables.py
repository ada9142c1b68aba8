"""A weighting fit's diagnostics, over its imputations."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.errors import MediationError, NotAvailable
from pymediate.methods.analysis import Fit, averaged, stacked
from pymediate.methods.refusals import refit_advice
from pymediate.methods.weighting.diagnostics import (
    balance_table,
    distribution_table,
    support_table,
    weight_table,
)
from pymediate.methods.weighting.method import WeightingMethod
from pymediate.methods.weighting.paths import weights_of
from pymediate.methods.weighting.sensitivity import OnRefit, sensitivity_table
from pymediate.methods.weighting.support import Support, find_support


def _check_has_mediator_effects(fit: Fit) -> None:
    if fit.sample.formulas.is_graph:
        reason = "One mediator's weights do not adjust its effect on the outcome for the others."
    elif fit.sample.outcome.timed:
        reason = "mediator_effects() takes no survival outcome."
    else:
        return
    raise NotAvailable(f"{reason} paths() gives every arrow, from the models.")


def _refit_by_weighting(fit: Fit) -> str:
    instead = "None of them takes this analysis, whose models coefficients() shows."
    advice = refit_advice(fit, lambda method: "diagnostics" in method.offers)
    if advice and fit.sample.focus is None:
        return f"They give it for each result in through. {advice}"
    return advice or instead


class WeightTables:
    """``what`` is the member that the user asked for, which a refusal names."""

    def __init__(self, fit: Fit, what: str, needs_models: bool = True) -> None:
        method = fit.method
        if what == "mediator_effects()":  # first, since no refit would help
            _check_has_mediator_effects(fit)
        if "diagnostics" not in method.offers:
            raise NotAvailable(
                f"{what} belongs to the weighting methods, and this fit used {method.name!r}. "
                f"{_refit_by_weighting(fit)}"
            )
        if needs_models and not weights_of(fit.first).has_densities:
            raise NotAvailable(
                f"{what} needs a model of the mediator, which learners do not give. "
                "Refit without the learner and its folds."
            )
        if fit.sample.focus is None and what not in ("weights", "plot_weights()"):
            raise NotAvailable(
                f"{what} concerns one mediator's weights. Ask its own result, such as "
                f"fit.through[{next(iter(fit.parts))!r}].{what}."
            )
        assert isinstance(method, WeightingMethod)
        self._fit, self._method = fit, method
        self._each = [(analysis.sample, weights_of(analysis)) for analysis in fit.analyses]

    def weights(self) -> pd.DataFrame:
        return stacked([weight_table(*pair) for pair in self._each])

    def weights_by_arm(self) -> dict[int, Array]:
        weights = np.concatenate([weighting.cross_weights for _, weighting in self._each])
        arms = np.concatenate([sample.arm for sample, _ in self._each])
        return {a: weights[arms == a] for a in self._method.weighted_arms}

    def supports(self) -> list[Support]:
        pairs = zip(self._fit.analyses, self._each, strict=True)
        return [analysis.estimator.support or find_support(*pair) for analysis, pair in pairs]

    def support(self) -> pd.DataFrame:
        return stacked([support_table(support) for support in self.supports()])

    def balance(self) -> pd.DataFrame:
        return averaged([balance_table(*pair, self._method.post_treatment) for pair in self._each])

    def mediator_distribution(self) -> pd.DataFrame:
        sample = self._fit.sample
        if sample.formulas.is_graph and set(sample.mediator_formula.terms.variables) & set(
            sample.formulas.causes[1:]
        ):
            raise MediationError(
                f"The weights of {sample.mediator.name!r} leave the mediators before it as they "
                "are, so the other arm's distribution is not their target. See balance()."
            )
        frames = [distribution_table(*pair, self._method.weighted_arms) for pair in self._each]
        return averaged(frames) if self._fit.sample.mediator.categorical else frames[0]

    def mediator_effects(self) -> pd.DataFrame:
        return self._method.paths(self._fit).legs()

    def sensitivity(
        self, omitted: Sequence[str], benchmarks: Sequence[str], on_refit: OnRefit
    ) -> pd.DataFrame:
        return sensitivity_table(self._fit, self._method, omitted, benchmarks, on_refit)
