"""The options of the simulation method, and what it declares."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from pymediate.choices import settle_choices
from pymediate.design.causal_order import MOST_MEDIATORS
from pymediate.design.multilevel import check_sample
from pymediate.design.sample import Sample
from pymediate.errors import MediationError
from pymediate.families.quantile import Quantile
from pymediate.inference.plan import RESAMPLED
from pymediate.methods.base import (
    TREATABLE,
    Call,
    Change,
    Conflict,
    Estimator,
    Feature,
    Inferences,
    Method,
    Options,
    Setting,
)
from pymediate.methods.conflicts import reset_options
from pymediate.methods.simulation.conflicts import model_conflicts
from pymediate.methods.simulation.estimator import ModelBased
from pymediate.methods.simulation.marginal_quantile import MarginalQuantile
from pymediate.methods.simulation.random_slopes import RandomSlopes
from pymediate.methods.simulation.several.estimator import MOST_NONLINEAR, GraphMeans

QuantileType = Literal["conditional", "marginal"]


@dataclass(frozen=True)
class Simulation(Options):
    """Model-based mediation (Imai, Keele and Tingley 2010).

    Parameters
    ----------
    quantile_type
        With ``quantile=``: ``"conditional"`` averages the rows' conditional quantiles;
        ``"marginal"`` takes the quantile of the whole distribution of Y(t, M(s)).
    post_treatment
        Formulas, such as ``["L ~ T + X"]``, for confounders of mediator and outcome that the
        treatment affects. The effects are then interventional ones.
    """

    quantile_type: QuantileType = "conditional"
    post_treatment: Sequence[str] = ()

    def __post_init__(self) -> None:
        settle_choices(self, quantile_type=QuantileType)
        given = self.post_treatment
        formulas = tuple(given) if isinstance(given, list | tuple) else (given,)
        if not all(isinstance(text, str) and "~" in text for text in formulas):
            raise MediationError(
                f"Simulation's post_treatment takes formulas, such as ['L ~ T + X'], not {given!r}."
            )
        object.__setattr__(self, "post_treatment", formulas)


class SimulationMethod(Method[Simulation]):
    """It has an estimator each for one mediator, a graph, random slopes and marginal quantiles."""

    name, title = "simulation", "Simulation"
    has_influence = True
    options_class = Simulation
    arguments = ("outcome_family", "quantile", "at")
    inferences = ("quasi_bayes", *RESAMPLED, "delta")
    offers = (
        "categories",
        "continuous_treatment",
        "offset",
        "several_mediators",
        "multilevel",
        "survival",
        "sensitivity",
        "controlled_direct",
        "paths",
    )
    limits = (
        "Quantiles use the bootstrap, and need a continuous outcome with no `s()` in its formula.",
        "Smooths use the bootstrap by default.",
        "With several arms, the effects are averaged over every row.",
        f"It takes {MOST_MEDIATORS} mediators with linear models, and otherwise {MOST_NONLINEAR}.",
        "Random and absorbed effects have [limits of their own](multilevel.md#limits).",
        "Marginal quantiles take one mediator. So does `post_treatment`, which has no "
        "`sensitivity()` and no place in `compare()`.",
    )

    @property
    def is_marginal(self) -> bool:
        return self.options.quantile_type == "marginal"

    @property
    def confounders(self) -> Sequence[str]:
        return self.options.post_treatment

    def conflicts(self, call: Call) -> Iterator[Conflict]:
        if self.is_marginal:
            conditional = reset_options(call, "quantile_type")
            if call.sample.formulas.is_graph:
                what = "post_treatment needs" if self.confounders else "Several mediators need"
                yield Conflict(f"{what} quantile_type='conditional', the default.", [conditional])
            if not call.gives("quantile"):
                median = call.with_argument("quantile")
                yield Conflict(
                    "quantile_type='marginal' needs quantile=.",
                    [
                        Change("quantile", "pass a quantile, such as quantile=0.5", median),
                        conditional,
                    ],
                )
        yield from model_conflicts(call)

    def refusal(self, feature: Feature, setting: Setting) -> str:
        if feature == "sensitivity" and setting.quantile is not None and not self.confounders:
            also = " or quantile_type" if self.is_marginal else ""
            return f"{TREATABLE}. It does not treat quantiles: refit without quantile{also}."
        if feature == "sensitivity" and self.confounders:
            return (
                "sensitivity() has no curve for interventional effects. e_values() says how strong "
                "a further confounder would have to be."
            )
        if feature == "controlled_direct" and self.is_marginal:
            return "This needs conditional quantiles. Use Simulation(quantile_type='conditional')."
        return super().refusal(feature, setting)

    def allowed_inferences(self, sample: Sample, setting: Setting) -> Inferences:
        if "quantile" in setting.given:
            return Inferences(RESAMPLED, "quantile")
        if sample.is_crossed:
            return Inferences(("quasi_bayes", "delta"), "crossed groups, which cannot be resampled")
        if sample.formulas.terms.smoothed:
            return Inferences((*RESAMPLED, "quasi_bayes", "delta"))
        return Inferences(self.inferences)

    def estimate(self, sample: Sample, setting: Setting) -> tuple[Sample, Estimator]:
        family = None
        if setting.quantile is not None:
            if self.is_marginal:
                return sample, MarginalQuantile(sample, setting.quantile)
            family = Quantile(setting.quantile)
        check_sample(sample)
        if sample.formulas.has_random_slopes:
            return sample, RandomSlopes(sample)
        estimator = GraphMeans.of if sample.formulas.is_graph else ModelBased
        return sample, estimator(sample, family)

    def describe(self) -> str:
        return f"simulation (model-based){', interventional effects' if self.confounders else ''}"
