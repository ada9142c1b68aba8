"""Simulated data beside the effects that generated them."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class Simulated:
    """``truth`` holds the population's effects under the names that results use.

    For an ordinal or nominal outcome it is indexed by category and effect.
    """

    data: pd.DataFrame
    truth: pd.Series
