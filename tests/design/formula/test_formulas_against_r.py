"""R-style right sides give the fitted values of R's lm."""

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, fit

DATA = pd.read_csv(ROOT / "tests/reference/lm-data.csv")
FITTED = pd.read_csv(ROOT / "tests/reference/lm-fitted.csv", header=None, index_col=0)


@pytest.mark.parametrize("side", FITTED.index)
def test_fitted_values(side):
    model = fit(DATA, ("M ~ T", f"Y ~ {side}"), inference="delta").outcome_model
    np.testing.assert_allclose(DATA["Y"] - model.resid, FITTED.loc[side], rtol=0, atol=1e-6)
