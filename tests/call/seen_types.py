"""The types that a user's script gets. mypy checks this file; nothing runs it."""

from typing import assert_type

import pandas as pd
from matplotlib.axes import Axes

from pymediate import RMPW, MediationResult, ResultSet, SensitivityResult, compare, mediate


def script(df: pd.DataFrame) -> None:
    fit = assert_type(mediate("M ~ T", "Y ~ T*M", df, method=RMPW(), seed=1), MediationResult)
    assert_type(mediate("M ~ T", "Y ~ T*M", df, contrast=(0, 2), at={"X": 1}), MediationResult)
    assert_type(mediate("M ~ T", "Y ~ T*M", df, by="g"), ResultSet)
    assert_type(mediate("M ~ T", "Y ~ T*M", df, contrast=[(0, 1), (0, 2)]), ResultSet)
    assert_type(mediate("M ~ T", "Y ~ T*M", df, at=[{"X": 0}, {"X": 1}]), ResultSet)
    assert_type(mediate("M ~ T", "Y ~ T*M", df, quantile=[0.25, 0.5]), ResultSet)
    assert_type(mediate("M ~ T", "Y ~ T*M", df, outcome_family="multinomial"), ResultSet)
    assert_type(compare("M ~ T", "Y ~ T*M", df)["rmpw"], MediationResult)
    assert_type(fit.sensitivity(), SensitivityResult)
    assert_type(fit.plot(), Axes)
