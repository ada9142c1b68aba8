"""The three engines that derive arrows and controlled means from a fit, and which one a fit uses.

``"graph"``
    Several modelled variables lie between the treatment and the outcome. A variable that is not
    held at a value is integrated out over its model (``methods/simulation/several/``).
``"regressions"``
    There is one mediator, and a model of the outcome. Holding the mediator leaves nothing to
    integrate, so that model's predictions are averaged over the rows. This is the graph's formula
    at its simplest, and it also serves the models that a graph does not take.
``"weights"``
    There is one mediator, and no model of the outcome (``effects/weighted/``).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from scipy import linalg

from pymediate.arrays import Array, Selection
from pymediate.design.formula.matrices import Design
from pymediate.design.sample import Sample
from pymediate.fitting.regression import Regression
from pymediate.inference.averaging import Averaging
from pymediate.inference.statistic import ModelStatistic
from pymediate.methods.analysis import Analysis, Fit
from pymediate.methods.regressions.standardization import StandardizedMeans
from pymediate.methods.simulation.several.estimator import GraphMeans
from pymediate.methods.simulation.several.graph import Graph


def engine(fit: Fit) -> Literal["graph", "regressions", "weights"]:
    """A graph that was fitted by weighting must first go through ``counterpart.with_models``."""
    if fit.sample.formulas.is_graph:
        return "graph"
    estimator = fit.first.estimator
    is_weighted = estimator.weighting is not None and estimator.outcome_model is None
    return "weights" if is_weighted else "regressions"


def equation_models(analysis: Analysis) -> Sequence[Regression]:
    """The fitted model of each of the sample's equations, the outcome's last."""
    estimator = analysis.estimator
    if isinstance(estimator, GraphMeans):
        return estimator.regressions
    assert estimator.mediator_model is not None and estimator.outcome_model is not None
    return [estimator.mediator_model, estimator.outcome_model]


def graph_of(analysis: Analysis) -> Graph:
    assert isinstance(analysis.estimator, GraphMeans)
    return analysis.estimator.graph


def standardized_means(
    analysis: Analysis,
    place: int,
    held: tuple[str, Array] | None = None,
    settings: Sequence[Mapping[str, Any]] | None = None,
    design: Design | None = None,
) -> StandardizedMeans:
    """The predictions of the equation at ``place``, averaged over the rows.

    ``held`` is a column and the values to set it to. ``settings`` are by default the two arms. The
    vector runs over the response's components, then the settings, then those values. Several
    calls for one equation can share its ``design``.
    """
    sample, estimator = analysis.sample, analysis.estimator
    assert isinstance(estimator, ModelStatistic)
    if design is None:
        design = sample.design(sample.formulas.equations[place].formula.terms)
    model = equation_models(analysis)[place]
    return StandardizedMeans(sample, estimator.models, model, design, held, settings)


class Joined(ModelStatistic):
    """Several statistics of the same models, so that one run of draws or resamples serves them all.

    The vector has the entries ``taken`` of each of the ``parts`` in turn.
    """

    def __init__(
        self, sample: Sample, parts: Sequence[ModelStatistic], taken: slice = slice(None)
    ) -> None:
        super().__init__(sample)
        self._parts, self._taken = parts, taken
        self.models = max((part.models for part in parts), key=len)
        self.row_cost = sum(part.row_cost for part in parts)
        self.subset_tolerance = max(part.subset_tolerance for part in parts)
        if all(part.held is not None for part in parts):
            self.held = {name for part in parts for name in part.held or ()}

    @property
    def contrasts(self) -> Array:
        return linalg.block_diag(*(part.contrasts[self._taken] for part in self._parts))

    def sort_key(self) -> Array:
        return self._parts[-1].sort_key()

    def averaged(self, params: Sequence[Array], over: Averaging) -> Array:
        return np.hstack([part.averaged(params, over)[:, self._taken] for part in self._parts])

    def by_row(self, params: Sequence[Array], rows: Selection) -> Array:
        return np.concatenate([part.by_row(params, rows)[self._taken] for part in self._parts])
