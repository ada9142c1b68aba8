"""Make a scikit-learn learner repeatable, and get the weights to it, however it is nested.

scikit-learn is optional, so import this only once a learner has been given.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from sklearn import config_context
from sklearn.base import clone
from sklearn.ensemble import BaseEnsemble
from sklearn.pipeline import Pipeline

from pymediate.arrays import Array


class WeightedPipeline(Pipeline):
    """Takes ``sample_weight`` as any learner does, so that searches and stacks can pass it on."""

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        return super().fit(X, y, **{f"{self.steps[-1][0]}__sample_weight": sample_weight})


def seeded(learner: Any) -> Any:
    """An unfitted copy, with every seed that the user left open fixed."""
    learner = clone(learner)
    for part in _parts(learner):
        if not hasattr(part, "get_params"):
            if hasattr(part, "split") and getattr(part, "random_state", 0) is None:
                part.random_state = 0
        elif part.get_params(deep=False).get("random_state", 0) is None:
            part.set_params(random_state=0)
    return learner


def fit_learner(learner: Any, x: Array, y: Array, weights: Array | None) -> None:
    """Fit a private copy in place. In a pipeline, the weights go to the last step."""
    if weights is None:
        learner.fit(x, y)
        return
    # Bagging and boosting apply the weights themselves, by drawing rows.
    for part in _parts(learner, closed=(BaseEnsemble,)):
        if type(part) is Pipeline and hasattr(part, "predict"):
            part.__class__ = WeightedPipeline
    is_other_pipeline = hasattr(learner, "steps") and not isinstance(learner, WeightedPipeline)
    keyword = f"{learner.steps[-1][0]}__sample_weight" if is_other_pipeline else "sample_weight"
    with config_context(enable_metadata_routing=False):
        learner.fit(x, y, **{keyword: weights})


def _parts(item: Any, closed: tuple[type, ...] = ()) -> Iterator[Any]:
    """The item and all within it: steps, members, splitters, and the candidates of a search."""
    if isinstance(item, (type, *closed)):
        return
    yield item
    if hasattr(item, "get_params"):
        item = item.get_params(deep=False)
    if isinstance(item, dict):
        item = list(item.values())
    if isinstance(item, list | tuple):
        for inner in item:
            yield from _parts(inner, closed)
