"""Regression standardization, the g-formula for one model (Hernán and Robins 2020).

    mean(t, v) = mean over rows i of h(eta(t, v, x_i))

Here eta is the model's linear predictor and h its inverse link. The treatment is set to t, one more
variable may be held at v, and all others stay as observed. With the mediator held, differences
over t are controlled direct effects.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymediate.arrays import Array, Selection
from pymediate.design.formula.matrices import Design
from pymediate.design.sample import Sample
from pymediate.errors import MediationError, examples
from pymediate.fitting.regression import Regression
from pymediate.inference.effects import with_steps
from pymediate.inference.fitted_model import ParameterBlock
from pymediate.inference.statistic import ModelStatistic
from pymediate.methods.regressions.predictor import Predictor


class StandardizedMeans(ModelStatistic):
    """The vector runs over components, then settings t, then the values v.

    ``held`` is a column's name and its values v. ``models`` includes ``model``; passing all of a
    fit's models keeps its draws.
    """

    def __init__(
        self,
        sample: Sample,
        models: Sequence[ParameterBlock],
        model: Regression,
        design: Design,
        held: tuple[str, Array] | None = None,
        settings: Sequence[Mapping[str, Any]] | None = None,
    ) -> None:
        super().__init__(sample)
        self.models = models
        self._position = [other is model for other in models].index(True)
        settings = settings or sample.settings
        self._predictor = Predictor(model, design, settings, held[:1] if held else ())
        self._table = np.zeros((len(settings), 1, 1, 0))
        if held:
            self._table = self._predictor.tabulate(design, held[1])
            if not np.isfinite(self._table).all():
                raise MediationError(
                    f"The terms in {held[0]!r} are undefined at {examples(held[1])}. Choose a "
                    "value within its range."
                )
            self._predictor.check_identified(self._table)
        self.held = [*settings[0], *(held[:1] if held else ())]
        self.row_cost = self._table.shape[0] * self._table.shape[1] / 8

    @property
    def contrasts(self) -> Array:
        within = np.kron(*map(with_steps, self._table.shape[:2]))
        return np.kron(np.eye(len(self.estimate) // len(within)), within)

    def by_row(self, params: Sequence[Array], rows: Selection) -> Array:
        model_params, predictor = params[self._position], self._predictor
        base, extra = predictor.predict(model_params, rows)
        coefficients = predictor.free_coefficients(model_params)
        means = [
            predictor.model.family.mean(eta + predictor.free_part(coefficients, entry, rows), extra)
            for eta, entries in zip(base, self._table, strict=True)
            for entry in entries
        ]
        return np.stack(means, axis=1).reshape(-1, *base.shape[2:])
