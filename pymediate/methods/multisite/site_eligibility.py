"""Which sites of a trial can contribute, and why the others cannot.

A site needs people in both arms. With ``variance="corrected"`` it needs two in each, from whom its
sampling variance is estimated. With ``propensity="fixed"`` its mediator must vary in each arm, or
the site's own intercept in the propensity model is infinite; that rule selects sites after the
treatment. The effects describe the sites that are kept.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymediate.arrays import Array
from pymediate.design.sample import Sample
from pymediate.errors import MediationError
from pymediate.methods.multisite.options import Multisite


@dataclass(frozen=True)
class SiteEligibility:
    """Every site of the data, whether it is used or not.

    ``sizes`` ``(sites, 2 arms)`` counts its people. ``reasons`` ``(sites,)`` says why it is left
    out, and is empty for a site that is used.
    """

    labels: tuple[object, ...]
    sizes: Array
    reasons: Array

    def updated(self, later: SiteEligibility) -> SiteEligibility:
        """The ``later`` one, but for the sites that this one had left out already."""
        out = self.reasons != ""
        sizes = np.where(out[:, None], self.sizes, later.sizes)
        return SiteEligibility(self.labels, sizes, np.where(out, self.reasons, later.reasons))


def eligible_sites(sample: Sample, options: Multisite) -> tuple[Sample, SiteEligibility]:
    """The sample of the sites that can contribute, and the record of all sites."""
    assert sample.sampling.site is not None
    codes, count = sample.sampling.site.codes, len(sample.sampling.site.labels)
    sizes = np.bincount(codes * 2 + sample.arm, minlength=2 * count).reshape(count, 2)
    reasons = np.full(count, "", dtype=object)
    if options.propensity == "fixed":
        low, high = np.full(2 * count, np.inf), np.full(2 * count, -np.inf)
        np.minimum.at(low, codes * 2 + sample.arm, sample.mediator.values)
        np.maximum.at(high, codes * 2 + sample.arm, sample.mediator.values)
        reasons[(low >= high).reshape(count, 2).any(axis=1)] = "mediator constant in an arm"
    if options.variance == "corrected":
        reasons[sizes.min(axis=1) < 2] = "only one person in an arm"
    reasons[sizes[:, 0] == 0] = "no control rows"
    reasons[sizes[:, 1] == 0] = "no treated rows"
    reasons[sizes.max(axis=1) == 0] = "no rows"
    used = reasons == ""
    if (used & (sizes.min(axis=1) > 1)).sum() < 3:
        raise MediationError(
            f"Fewer than 3 of the {count:,} sites in {sample.sampling.site.column!r} have two "
            "people in each arm and can contribute. If whole sites were assigned to an arm, pass "
            "cluster= instead of site=; for a few sites, use by=."
        )
    kept = sample.subset(used[codes], "sites")
    _check_varies_within(kept)
    return kept, SiteEligibility(sample.sampling.site.labels, sizes, reasons)


def _check_varies_within(sample: Sample) -> None:
    assert sample.sampling.site is not None
    cells = 2 * sample.sampling.site.codes + sample.arm
    _, first, cell = np.unique(cells, return_index=True, return_inverse=True)
    varies = sample.mediator.values != sample.mediator.values[first][cell]
    if not varies.any():
        name = sample.sampling.site.column
        raise MediationError(
            f"The mediator {sample.mediator.name!r} is constant within each arm of every site, so "
            "no site shows its effect on the outcome. Use method='simulation' with "
            f"cluster={name!r} in place of site, and C({name}) in both formulas."
        )
