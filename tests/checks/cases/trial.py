"""The plain linear trial that many cases start from, and its true effects."""

import pandas as pd

FORMULAS = "M ~ T + X", "Y ~ T + M + X"
TRUTH = {"acme_treated": 0.3, "ade_control": 0.3, "total": 0.6}


def trial(rng, rows=400):
    t, (x, first, second) = rng.integers(2, size=rows), rng.normal(size=(3, rows))
    m = 0.6 * t + 0.5 * x + first
    return pd.DataFrame({"T": t, "X": x, "M": m, "Y": 0.3 * t + 0.5 * m + 0.5 * x + second})
