"""The joint uncertainty of several methods on the same rows, for tests of their gaps.

Either every method is run on the same resamples, or each has its influence function phi, and then
the variance of the gap between methods a and b is the sum over units of (phi_a - phi_b)^2.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from pymediate.inference.plan import RESAMPLED
from pymediate.inference.quantify import quantify
from pymediate.inference.sandwich import stacked
from pymediate.inference.uncertainty import Single, Uncertainty
from pymediate.methods.analysis import Analysis, Fit

TESTED = ("acme_treated", "acme_control")


def needs_resamples(fits: Iterable[Fit]) -> bool:
    return any(fit.first.plan.kind in RESAMPLED or not fit.method.has_influence for fit in fits)


def joinable(fit: Fit, resampled: bool) -> Uncertainty:
    """The fit's whole vector on shared resamples, or else by its influence function."""

    def shared(analysis: Analysis) -> Single:
        if not resampled:
            return stacked(analysis.estimator, analysis.sample)
        if analysis.plan.kind in RESAMPLED:
            return analysis.uncertainty
        plan = replace(analysis.plan, kind="bootstrap")
        return quantify(analysis.estimator, analysis.sample, plan)

    return fit.pooled([shared(analysis) for analysis in fit.analyses])
