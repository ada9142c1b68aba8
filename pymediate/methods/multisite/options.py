"""The options of the multisite method."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from pymediate.choices import check_flag, settle_choices
from pymediate.methods.base import Options

SiteShares = Literal["size", "equal"]
SitePropensity = Literal["auto", "pooled", "fixed", "random_intercept"]
SiteVariance = Literal["corrected", "robust", "model"]


@dataclass(frozen=True)
class Multisite(Options):
    """Weighting within the sites of a multisite trial: pymediate's own estimator by default.

    The default keeps Qin and Hong's (2014) site effects, weights and moment estimator of the
    variances, and calibrates the weights within each site. Its evidence is the simulations in the
    manual's Calibration and Validation pages. Theirs is ``Multisite(propensity="pooled",
    variance="robust")``.

    Parameters
    ----------
    weighting
        Average the site effects by site ``"size"``, or with ``"equal"`` weights.
    propensity
        ``"auto"`` calibrates pooled weights to each site's own difference in the mediator, so
        that sites may differ in either path; with another ``variance`` it means ``"pooled"``.
        The mediator's models may also be ``"pooled"`` over sites (Qin and Hong 2014), have a
        ``"random_intercept"`` for each site (Qin and Hong 2017), or have ``"fixed"`` ones.
    variance
        ``"robust"`` and ``"model"`` are Qin and Hong's (2014). ``"corrected"`` is pymediate's
        own, and removes their small-site bias, from the site effects too.
    common_support
        Drop the rows outside the common support, then refit on the rest.
    """

    weighting: SiteShares = "size"
    propensity: SitePropensity = "auto"
    variance: SiteVariance = "corrected"
    common_support: bool = False

    def __post_init__(self) -> None:
        settle_choices(self, weighting=SiteShares, propensity=SitePropensity, variance=SiteVariance)
        check_flag("common_support", self.common_support)

    @property
    def _calibrated(self) -> bool:
        return self.propensity == "auto" and self.variance == "corrected"

    @property
    def _site_intercepts(self) -> bool:
        return self.propensity in ("fixed", "random_intercept")
