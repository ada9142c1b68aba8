"""What the multisite method declares."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

from pymediate.design.response import BINARY
from pymediate.design.sample import Sample
from pymediate.inference.plan import RESAMPLED
from pymediate.methods.base import Call, Change, Conflict, Estimator, Inferences, Method, Setting
from pymediate.methods.conflicts import unoffered
from pymediate.methods.multisite.calibrated import CalibratedSites
from pymediate.methods.multisite.means import Trial
from pymediate.methods.multisite.options import Multisite
from pymediate.methods.multisite.qin_hong import QinHongSites
from pymediate.methods.multisite.site_eligibility import eligible_sites
from pymediate.methods.multisite.weights import SiteWeighting
from pymediate.methods.weighted import NO_OFFSET, NO_RHO, WeightingMethod
from pymediate.methods.weights.common_support import find_support, restrict
from pymediate.methods.weights.weighting import Weighting


class MultisiteMethod(WeightingMethod[Multisite]):
    name, title = "multisite", "Multisite"
    options_class = Multisite
    arguments = ("treatment_formula", "site")
    inferences = (*RESAMPLED, "naive")
    offers = ("categories", "controlled_direct", "paths", "diagnostics")
    reasons: ClassVar = {"offset": NO_OFFSET, "sensitivity": NO_RHO}
    limits = (
        'Site intercepts (`propensity="fixed"` or `"random_intercept"`) need a binary or Gaussian '
        "mediator.",
        "A `cluster` must hold whole sites. It and `differences()` need the bootstrap.",
    )

    @classmethod
    def left_out(cls, setting: Setting) -> str:
        return "" if "site" in setting.given else "It needs site=."

    def conflicts(self, call: Call) -> Iterator[Conflict]:
        if not call.gives("site"):
            text = "pass site=, the column that names each row's site"
            yield Conflict(
                "method='multisite' needs site=.",
                [Change("site", text, call.with_argument("site"))],
            )
        yield from unoffered(call)
        if self.options._site_intercepts:
            family, terms = call.sample.mediator.family, call.sample.mediator_formula.terms
            if family not in (*BINARY, "gaussian") or terms.smoothed:
                pooled = call.with_options(propensity="pooled")
                yield Conflict(
                    "Site intercepts need a binary or Gaussian mediator and a formula without s().",
                    [Change("propensity", "set propensity='pooled' in Multisite()", pooled)],
                )

    def allowed_inferences(self, sample: Sample, setting: Setting) -> Inferences:
        return (
            Inferences(RESAMPLED, "cluster")
            if sample.sampling.cluster
            else Inferences(self.inferences)
        )

    def keeping_every_row(self) -> Method:
        return MultisiteMethod(replace(self.options, common_support=False))

    def estimate(self, sample: Sample, setting: Setting) -> tuple[Sample, Estimator]:
        options = self.options
        kept, eligibility = eligible_sites(sample, options)
        weighting, support = SiteWeighting(kept, options, setting.randomized), None
        if options.common_support:
            support = find_support(kept, weighting)
            kept, inside = eligible_sites(restrict(kept, support), options)
            eligibility = eligibility.updated(inside)
            weighting = SiteWeighting(kept, options, setting.randomized)
        estimator = CalibratedSites if options._calibrated else QinHongSites
        return kept, estimator(Trial(kept, weighting, options, eligibility, support))

    def reweigh(self, sample: Sample) -> Weighting:
        return SiteWeighting(sample, self.options, randomized=True)

    def adjusts_slopes(self, sample: Sample) -> bool:
        return self.options._calibrated or super().adjusts_slopes(sample)

    def describe(self) -> str:
        options = self.options
        propensity = (
            "pooled" if options.propensity == "auto" else options.propensity.replace("_", " ")
        )
        details = f"{propensity} propensity, {options.variance} variance"
        if options._calibrated:
            details = "pymediate's own calibrated estimator"
        sites = "by size" if options.weighting == "size" else "equally"
        return f"multisite weighting (sites weighted {sites}, {details})"
