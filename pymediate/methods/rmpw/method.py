"""What RMPW declares."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar

from pymediate.design.formula.terms import Terms
from pymediate.design.response import BINARY, ORDERED
from pymediate.design.sample import Sample
from pymediate.inference.effects import ALL_EFFECTS, TWO_WAY_EFFECTS
from pymediate.inference.plan import RESAMPLED
from pymediate.methods.base import (
    Call,
    Change,
    Conflict,
    Estimator,
    Feature,
    Inferences,
    Method,
    Setting,
)
from pymediate.methods.conflicts import leave_out, reset_options, unoffered
from pymediate.methods.rmpw.estimator import Rmpw
from pymediate.methods.rmpw.options import RMPW
from pymediate.methods.rmpw.several import SeveralRmpw, Weigh
from pymediate.methods.weighted import NO_OFFSET, NO_RHO, SMALL_ARM, WeightingMethod
from pymediate.methods.weights.common_support import find_support, restrict
from pymediate.methods.weights.propensity import fit_by_arm, fit_treatment
from pymediate.methods.weights.weighting import RegressionWeighting, Weighting, WeightScheme

# The options that several mediators do not take, and what serves in their place.
_FOR_ONE_MEDIATOR = {
    "strata": "trim= caps the weights",
    "common_support": "trim= caps the weights",
    "post_treatment": "a confounder that the treatment affects can be one of them",
}


class RmpwMethod(WeightingMethod[RMPW]):
    name, title = "rmpw", "RMPW"
    options_class = RMPW
    arguments = ("treatment_formula",)
    inferences = ("two_step", *RESAMPLED, "naive")
    offers = (
        "categories",
        "several_mediators",
        "survival",
        "sensitivity",
        "controlled_direct",
        "paths",
        "diagnostics",
    )
    reasons: ClassVar = {"offset": NO_OFFSET}
    limits = (
        "Strata and trimming have no two-step errors, and use the bootstrap.",
        "Strata need a binary or ordinal mediator. With `post_treatment` they must be "
        '`"separate"`.',
        f"The default is the bootstrap where an arm has under {SMALL_ARM} rows.",
        "`sensitivity()` takes no `post_treatment`.",
        "Several mediators take no `strata`, `common_support` or `post_treatment`. Their "
        "diagnostics belong to each result in `through`, and their arrows and controlled effects "
        "come from the model-based counterpart.",
    )
    has_influence = True

    @property
    def _two_way(self) -> bool:
        return self.options.decomposition == "two_way"

    @property
    def effects(self) -> Sequence[str]:
        return TWO_WAY_EFFECTS if self._two_way else ALL_EFFECTS

    @property
    def weighted_arms(self) -> tuple[int, ...]:
        return (1,) if self._two_way else (1, 0)

    @property
    def post_treatment(self) -> Sequence[str]:
        return self.options.post_treatment

    def conflicts(self, call: Call) -> Iterator[Conflict]:
        options, sample = self.options, call.sample
        if options.treatment_strata and call.setting.randomized:
            yield Conflict(
                "randomized=True uses no treatment model, and so no treatment_strata.",
                [reset_options(call, "treatment_strata"), leave_out(call, "randomized")],
            )
        yield from unoffered(call)
        if sample.formulas.is_graph:
            yield from self._conflicts_of_several(call)
        elif options.strata and sample.mediator.family not in (*BINARY, *ORDERED):
            yield Conflict(
                f"strata needs a binary or ordinal mediator, but {sample.mediator.name!r} has the "
                f"family {sample.mediator.family!r}.",
                [reset_options(call, "strata", "stratification")],
            )

    def _conflicts_of_several(self, call: Call) -> Iterator[Conflict]:
        for name, instead in _FOR_ONE_MEDIATOR.items():
            if getattr(self.options, name):
                names = (name, "stratification") if name == "strata" else (name,)
                yield Conflict(
                    f"RMPW's {name} is defined for one mediator's propensity scores; with "
                    f"several, {instead}.",
                    [reset_options(call, *names)],
                )
        treatment = call.sample.treatment
        for equation in call.sample.formulas.mediators:
            if treatment not in equation.formula.terms.variables:
                arrow = Terms.of([treatment])
                mediators = tuple(
                    e.with_terms(e.formula.terms | arrow) for e in call.sample.formulas.mediators
                )
                text = f"add {treatment} to every mediator's formula"
                yield Conflict(
                    f"RMPW fits {equation.response.name!r} in each arm, so it cannot leave out its "
                    f"arrow from {treatment!r}.",
                    [Change("arrows", text, call.with_equations(mediators=mediators))],
                )

    def refusal(self, feature: Feature, setting: Setting) -> str:
        if feature == "sensitivity" and self.post_treatment:
            return NO_RHO
        return super().refusal(feature, setting)

    def allowed_inferences(self, sample: Sample, setting: Setting) -> Inferences:
        if self.options.strata or self.options.treatment_strata or self.options.trim:
            return Inferences((*RESAMPLED, "naive"), "strata or trimming")
        return Inferences(self.inferences)

    def keeping_every_row(self) -> Method:
        return RmpwMethod(replace(self.options, common_support=False))

    def _weigh(self, sample: Sample, randomized: bool) -> RegressionWeighting:
        mediator = fit_by_arm(sample, self.post_treatment)
        return self._weigher(sample, randomized)(sample, mediator)

    def _weigher(self, sample: Sample, randomized: bool) -> Weigh:
        """Fit the treatment model once, and return what turns any mediator models into weights."""
        options, treatment = self.options, None
        if not randomized:
            treatment = fit_treatment(sample, sample.formulas.treatment_terms(*self.post_treatment))
        scheme = WeightScheme(
            strata=options.strata,
            nested=options.stratification == "nested",
            treatment_strata=options.treatment_strata,
            trim=options.trim,
            post_treatment=bool(self.post_treatment),
            weighted_arms=self.weighted_arms,
        )
        return partial(RegressionWeighting, treatment=treatment, scheme=scheme)

    def reweigh(self, sample: Sample) -> Weighting:
        return self._weigh(sample, randomized=True)

    def estimate(self, sample: Sample, setting: Setting) -> tuple[Sample, Estimator]:
        if sample.formulas.is_graph:
            whole = SeveralRmpw(sample, self._weigher(sample, setting.randomized), self.options)
            return sample, whole if sample.focus is None else whole.part(sample.focus)
        weighting, support = self._weigh(sample, setting.randomized), None
        if self.options.common_support:
            support = find_support(sample, weighting)
            sample = restrict(sample, support)
            weighting = self._weigh(sample, setting.randomized)
        return sample, Rmpw.fit(sample, weighting, self.options, support)

    def describe(self) -> str:
        options, parts = self.options, ["RMPW (weighting)"]
        if self._two_way:
            parts.append("two-way decomposition")
        if options.strata:
            parts.append(f"{options.strata} {options.stratification} strata on each score")
        if options.treatment_strata:
            parts.append(f"{options.treatment_strata} treatment strata")
        if options.trim:
            parts.append(f"trimmed at {options.trim}")
        return ", ".join(parts)
