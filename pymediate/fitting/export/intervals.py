"""Predictions with intervals, for the models that statsmodels has none for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from pymediate.arrays import Array


@dataclass(frozen=True)
class Prediction:
    """The mean is an increasing function of ``linear``, whose interval is carried through it."""

    linear: Array
    linear_se: Array
    mean: Callable[[Array], Array]
    index: pd.Index | None

    @property
    def predicted(self) -> Array:
        return self.mean(self.linear)

    @property
    def se(self) -> Array:
        """By the delta method."""
        step = 1e-4 * self.linear_se
        return (self.mean(self.linear + step) - self.mean(self.linear - step)) / 2e-4

    def conf_int(self, alpha: float = 0.05) -> Array:
        """``(rows, 2)``."""
        reach = special.ndtri(1 - alpha / 2) * self.linear_se
        return np.column_stack([self.mean(self.linear - reach), self.mean(self.linear + reach)])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        values = np.column_stack([self.predicted, self.se, self.conf_int(alpha)])
        return pd.DataFrame(values, self.index, ["predicted", "se", "ci_lower", "ci_upper"])
