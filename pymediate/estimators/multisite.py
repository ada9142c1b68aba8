"""Choose the sites, the weights and the estimator of a multisite analysis."""

from __future__ import annotations

import numpy as np

from pymediate.design.sample import Sample
from pymediate.estimators.site_calibrated import CalibratedSites
from pymediate.estimators.site_means import MultisiteMeans
from pymediate.estimators.site_weighted import WeightedSites
from pymediate.estimators.site_weighting import Census, SiteWeighting, take_census
from pymediate.estimators.support import find_support, restrict
from pymediate.options import Multisite


def estimate_multisite(
    sample: Sample, options: Multisite, randomized: bool
) -> tuple[Sample, MultisiteMeans]:
    sample = sample.two_arms()
    kept, census = take_census(sample, options)
    weighting, support = SiteWeighting(kept, options, randomized), None
    if options.common_support:
        support = find_support(kept, weighting)
        kept, inside = take_census(restrict(kept, support), options)
        earlier = census.reasons != ""
        census = Census(
            census.labels,
            np.where(earlier[:, None], census.sizes, inside.sizes),
            np.where(earlier, census.reasons, inside.reasons),
        )
        weighting = SiteWeighting(kept, options, randomized)
    estimator = CalibratedSites if options._calibrated else WeightedSites
    return kept, estimator(kept, weighting, options, census, support)
