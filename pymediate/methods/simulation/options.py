"""The options of the simulation method."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from pymediate.choices import settle_choices
from pymediate.methods.base import Options

QuantileType = Literal["conditional", "marginal"]


@dataclass(frozen=True)
class Simulation(Options):
    """Model-based mediation (Imai, Keele and Tingley).

    Parameters
    ----------
    quantile_type
        With ``quantile=``: ``"conditional"`` averages the rows' conditional quantiles;
        ``"marginal"`` takes the quantile of the whole distribution of Y(t, M(s)).
    """

    quantile_type: QuantileType = "conditional"

    def __post_init__(self) -> None:
        settle_choices(self, quantile_type=QuantileType)
