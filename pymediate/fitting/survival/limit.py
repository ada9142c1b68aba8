"""A Cox model whose partial likelihood has its maximum at infinity.

That is so where a level has no events: its hazard ratio runs off to zero, and its rows leave the
risk sets. A stratum without events has a baseline of zero, which comes to the same.
"""

from __future__ import annotations

import numpy as np

from pymediate.arrays import Array
from pymediate.fitting.separation import MOVED
from pymediate.fitting.survival.partial import Partial, RiskSets


def fit_to_limit(
    design: Array, times: Array, events: Array, strata: Array, weights: Array
) -> Partial:
    """The fit, also where all of a level's rows are censored before the first event.

    They are in no risk set, so nothing moves their coefficient. Counting them in the first takes it
    to the limit of any other level without events, where they change no estimate.
    """
    partial = Partial(design, RiskSets(times, events, strata), weights)
    if not np.isfinite(partial.information).all():
        return partial
    adrift = _adrift(partial, strata)
    if not adrift.any():
        return partial
    first = np.full(strata.max() + 1, np.inf)
    np.minimum.at(first, strata[events], times[events])
    counted = RiskSets(np.where(adrift, first[strata], times), events, strata)
    found = Partial(design, counted, weights)
    # Rows that keep some risk are no level of their own, and would bias the fit.
    expected = found.fitted.risk * counted.exposure(found.fitted.hazard)
    return found if expected[adrift].sum() < 1e-6 else partial


def _adrift(partial: Partial, strata: Array) -> Array:
    """``(rows,)``: those in no risk set whose hazard ratio the fit leaves open."""
    sets, adrift = partial.sets, np.zeros(len(strata), dtype=bool)
    moves = partial.rows.values @ partial.flat_directions  # (rows, flat directions)
    for stratum in np.unique(strata[sets.events]) if moves.size else ():
        own = strata == stratum
        typical = np.median(moves[own & sets.events], axis=0)
        adrift[own] = (np.abs(moves[own] - typical) > MOVED).any(axis=1)
    return adrift & (sets.last == len(sets.times))
