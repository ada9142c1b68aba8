"""True effects from the mean potential outcomes."""

import numpy as np
from scipy import special

SCORES = special.ndtri((np.arange(4000) + 0.5) / 4000)  # evenly spread standard normal errors


def effects(outcome):
    """``outcome(t, s)`` gives the expected Y(t, M(s)) of evenly spread people."""
    y00, y10, y11 = (np.mean(outcome(t, s)) for t, s in [(0, 0), (1, 0), (1, 1)])
    return {"acme_treated": y11 - y10, "ade_control": y10 - y00, "total": y11 - y00}
