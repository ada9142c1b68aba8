"""``predict`` for an exported result: from a table or a design matrix, with the offset."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import RegressionModel

from pymediate.arrays import Array
from pymediate.design.new_rows import NewRows
from pymediate.design.table.frames import as_frame
from pymediate.errors import MediationError
from pymediate.fitting.export.likelihood import OwnLikelihood


@dataclass
class TablePrediction:
    """``names`` and ``offsets`` are columns of the design; ``offset`` is the fitted rows' own."""

    result: Any
    names: list[str]
    offsets: list[str]
    offset: Array | None
    new_rows: NewRows
    has_one_mean: bool

    def attach(self, wrapper: Any) -> None:
        """Stand in for the methods of statsmodels' wrapper, which keeps its class."""
        wrapper.predict = self.predict
        wrapper.get_prediction = self.get_prediction
        if self._is_linear and self.offset is not None:
            wrapper.fittedvalues = wrapper.fittedvalues + self.offset

    @property
    def _is_linear(self) -> bool:
        """statsmodels' linear models take no offset, so it was subtracted from the response."""
        return isinstance(self.result.model, RegressionModel)

    def predict(self, exog: Any = None, transform: bool = True, *args: Any, **options: Any) -> Any:
        """Predict for the fitted rows, a table with the formula's variables, or a design matrix.

        A design matrix has no offset unless ``offset=`` gives one.
        """
        exog, added = self._read(exog, transform, options)
        return self.result.predict(exog, False, *args, **options) + added

    def get_prediction(
        self, exog: Any = None, transform: bool = True, *args: Any, **options: Any
    ) -> Any:
        """statsmodels' predictions with intervals, for the rows that ``predict`` takes."""
        if not self.has_one_mean:
            raise MediationError(
                "get_prediction() has no intervals for ordered or multinomial models. "
                "Use predict(), which gives each category's probability."
            )
        exog, added = self._read(exog, transform, options)
        if isinstance(self.result.model, OwnLikelihood):
            return self.result.model.prediction(self.result, exog, *args, **options)
        if exog is None and self.offset is not None and not self._is_linear:
            # Left to itself, statsmodels drops the fitted rows' offset here.
            exog, options = self.result.model.exog, {"offset": self.offset, **options}
        prediction = self.result.get_prediction(exog, *args, **options)
        if self._is_linear:
            prediction.predicted = prediction.predicted + added
        return prediction

    def _read(self, exog: Any, transform: bool, options: dict[str, Any]) -> tuple[Any, Any]:
        """The design matrix, and what to add to the prediction; any other offset joins options."""
        offset = self.offset if exog is None and self._is_linear else None
        table = _as_table(exog) if transform else None
        if table is not None and self._is_raw(table):
            columns = self.new_rows.columns(table)
            exog = columns[self.names]
            if self.offsets and "exposure" not in options:
                offset = columns[self.offsets].to_numpy().sum(axis=1)
        elif table is not None:
            exog = table[self.names] if set(table.columns) == set(self.names) else table
            exog = exog.astype(float)
        if (given := options.pop("offset", None)) is not None:
            offset = np.asarray(given)
        if offset is None or self._is_linear:
            return exog, 0.0 if offset is None else offset
        options["offset"] = offset
        return exog, 0.0

    def _is_raw(self, table: pd.DataFrame) -> bool:
        """Whether the table holds variables, rather than the columns of the design."""
        given, needs = set(table.columns), set(self.new_rows.needs)
        if given == set(self.names):
            return given == needs
        if needs <= given or table.shape[1] != len(self.names):
            return True
        # A design under other names: numbered columns, or a constant where ours has it.
        numbered = list(table.columns) == [str(j) for j in range(len(self.names))]
        constant = self.names[0] == "Intercept" and (table.iloc[:, 0] == 1).all()
        return not (numbered or (constant and table.columns[0] not in needs))


def _as_table(exog: Any) -> pd.DataFrame | None:
    """None for what can only be a design matrix: arrays, lists and a Series without names."""
    if isinstance(exog, pd.Series):
        named = all(isinstance(label, str) for label in exog.index)
        return as_frame(exog.to_frame().T) if named else None
    if isinstance(exog, Mapping):
        one_row = not any(np.ndim(value) for value in exog.values())
        return as_frame(pd.DataFrame([exog] if one_row else dict(exog)))
    return as_frame(exog) if hasattr(exog, "columns") or hasattr(exog, "collect") else None
