"""What the multisite method declares."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import numpy as np

from pymediate.arrays import shares
from pymediate.design.response import BINARY
from pymediate.design.sample import Sample
from pymediate.errors import Note
from pymediate.inference.plan import RESAMPLED
from pymediate.methods.analysis import Analysis, Fit
from pymediate.methods.base import Estimator, ExtraTable, Inferences, Method, Setting
from pymediate.methods.cautions.intervals import FEW_SITES
from pymediate.methods.conflicts import Call, Change, Conflict
from pymediate.methods.model_words import formula_words
from pymediate.methods.multisite.calibrated import CalibratedSites
from pymediate.methods.multisite.census import take_census
from pymediate.methods.multisite.means import Trial
from pymediate.methods.multisite.options import Multisite
from pymediate.methods.multisite.tables import SiteTables
from pymediate.methods.multisite.weighted import WeightedSites
from pymediate.methods.multisite.weights import SiteWeighting
from pymediate.methods.weighting.method import NO_OFFSET, NO_RHO, UNREMOVED, WeightingMethod
from pymediate.methods.weighting.paths import weights_of
from pymediate.methods.weighting.placebo import Placebos
from pymediate.methods.weighting.support import find_support, restrict
from pymediate.methods.weighting.weight_checks import Remedies, weight_checks
from pymediate.methods.weighting.weights import Weighting

_OWN_ESTIMATOR = Note(
    "This estimator is pymediate's own. From Qin and Hong (2014) it keeps the site effects, the "
    "weights and the moment estimator of the variances, and it calibrates the weights within each "
    "site. Its evidence is the simulations in the manual's Calibration and Validation pages. For "
    "their estimator, pass method=Multisite(propensity='pooled', variance='robust').",
    for_reader="The evidence for pymediate's own estimator, which has not been peer reviewed, is "
    "the simulation studies in the Calibration and Validation pages of its manual.",
)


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

    for_uneven_weights = "Multisite(common_support=True)"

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
        yield from super().conflicts(call)
        if self.options._site_intercepts:
            family, terms = call.sample.mediator.family, call.sample.mediator_formula.terms
            if family not in (*BINARY, "gaussian") or terms.smoothed:
                pooled = call.with_options(propensity="pooled")
                yield Conflict(
                    "Site intercepts need a binary or Gaussian mediator and a formula without s().",
                    [Change("propensity", "set propensity='pooled' in Multisite()", pooled)],
                )

    def allowed_inferences(self, sample: Sample, setting: Setting) -> Inferences:
        return Inferences(RESAMPLED, "cluster") if sample.cluster else Inferences(self.inferences)

    def keeping_every_row(self) -> Method:
        return MultisiteMethod(replace(self.options, common_support=False))

    def estimate(self, sample: Sample, setting: Setting) -> tuple[Sample, Estimator]:
        options = self.options
        kept, census = take_census(sample, options)
        weighting, support = SiteWeighting(kept, options, setting.randomized), None
        if options.common_support:
            support = find_support(kept, weighting)
            kept, inside = take_census(restrict(kept, support), options)
            census = census.updated(inside)
            weighting = SiteWeighting(kept, options, setting.randomized)
        estimator = CalibratedSites if options._calibrated else WeightedSites
        return kept, estimator(Trial(kept, weighting, options, census, support))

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

    def account(self, analysis: Analysis) -> list[str]:
        options, where = self.options, "in each arm"
        if options._site_intercepts:
            kind = "fixed" if options.propensity == "fixed" else "random"
            where += f" with {kind} intercepts for the sites"
        averaged = "by size" if options.weighting == "size" else "with equal weights"
        opening = (
            "The effects were estimated within each site by ratio-of-mediator-probability "
            f"weighting, and averaged {averaged} (Qin and Hong, 2014)."
        )
        if options._calibrated:
            opening = (
                "The effects were estimated within each site by pymediate's own calibrated "
                f"weighting estimator, and averaged {averaged}. From Qin and Hong (2014) it keeps "
                "the site-specific effects, the ratio-of-mediator-probability weights and the "
                "moment estimator of the between-site variances."
            )
            variant = (
                "Unlike theirs, the weights were calibrated to each site's own difference in the "
                "mediator, with a pooled regression of the outcome "
                f"({formula_words(analysis.sample.equation('outcome'))}), so that sites could "
                "differ in both paths. Their own estimator, which was not used, is obtained with "
                "the package's options propensity 'pooled' and variance 'robust'."
            )
        elif options.variance == "corrected":
            variant = (
                "Site effects and their variances had pymediate's own corrections for small sites, "
                "which are not in that paper."
            )
        else:
            kind = "model-based" if options.variance == "model" else "robust"
            variant = f"Between-site variances used {kind} sampling variances."
        return [
            opening,
            self.mediator_account(analysis, where),
            variant,
            self.treatment_account(analysis, "a logit model with an intercept for each site"),
        ]

    def harm_of_leaving_out(self, sample: Sample, name: str, differs_by_arm: bool) -> str:
        return "" if self.options._calibrated else UNREMOVED

    def cautions(self, analysis: Analysis) -> list[Note]:
        notes, weighting = super().cautions(analysis), weights_of(analysis)
        assert isinstance(weighting, SiteWeighting)
        count, effective = len(weighting.importance), 1 / np.sum(shares(weighting.importance) ** 2)
        if effective < 0.75 * FEW_SITES and count >= FEW_SITES:
            text = (
                f"A few large sites dominate: the {count:,} sites count as {effective:.0f} of "
                "equal size, so intervals tend to be too narrow. Multisite(weighting='equal') "
                "describes the typical site instead."
            )
            notes.append(Note(text, warn=True))
        credit = [_OWN_ESTIMATOR] if self.options._calibrated else []
        return notes + self._weight_checks(analysis) + credit

    def _weight_checks(self, analysis: Analysis) -> list[Note]:
        sample, treatment = analysis.sample, bool(self._treatment_covariates(analysis))
        default = "use the default, Multisite(), which calibrates them"
        remedies = Remedies("", "" if self.options._calibrated else default)
        placebos = Placebos(sample, sample.outcome.indicators(), ())
        return weight_checks(analysis, placebos, treatment, self.weighted_arms, remedies)

    def details(self, fit: Fit) -> SiteTables:
        return SiteTables(fit)

    def tables(self, fit: Fit) -> list[ExtraTable]:
        assert isinstance(fit.details, SiteTables)
        return [fit.details.summary()]
