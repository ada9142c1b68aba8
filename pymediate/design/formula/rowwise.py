"""Whether a user's function gives each row a value from that row alone.

Only such a function can be evaluated with the treatment or the mediator set. One that subtracts the
mean, say, would subtract a new mean, and would no longer give the fitted term. The test, which is
this package's own, applies the function to subsets of the rows and beside an outlier, and looks for
a change.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.design.formula.values import has_rows, same, split, take
from pymediate.design.table.columns import is_categorical

Evaluate = Callable[[Mapping[str, Any], Array], Any]
_MOST_SORTED_COLUMNS = 6  # inputs and results whose order picks the subsets
_OUTLIER_RANGES = 1000  # how far from the mean the outlier lies


def works_row_by_row(evaluate: Evaluate, columns: Mapping[str, pd.Series], observed: Any) -> bool:
    """Rows must keep their ``observed`` values whichever other rows are present.

    ``evaluate(columns, rows)`` applies the function to those rows, with the columns replaced.
    """
    count = len(next(iter(columns.values())))
    sort_keys = [*columns.values(), *split(observed).values()][:_MOST_SORTED_COLUMNS]
    for rows in _row_subsets(sort_keys, count):
        try:
            result = evaluate({key: take(column, rows) for key, column in columns.items()}, rows)
        except Exception:
            return False
        if not has_rows(result, len(rows)) or not _agree(observed, rows, result):
            return False
    return all(
        _ignores_outlier(evaluate, columns, observed, key, side)
        for key, column in columns.items()
        if not is_categorical(column)
        for side in (-1, 1)
    )


def _agree(observed: Any, rows: Array, result: Any) -> bool:
    # Rounding is judged against the whole column, since a few rows may all be near zero.
    wanted = take(observed, rows)
    if same(wanted, result):
        return True
    whole, wanted_columns, result_columns = split(observed), split(wanted), split(result)
    return wanted_columns.keys() == result_columns.keys() and all(
        same(
            np.append(wanted_columns[name], whole[name]),
            np.append(result_columns[name], whole[name]),
        )
        for name in whole
    )


def _row_subsets(columns: list[Any], count: int) -> Iterator[Array]:
    """By each column: its least, middle and greatest row, and its halves. Then all, reversed."""
    for column in columns:
        numeric = np.asarray(column).dtype.kind in "biuf"
        order = np.argsort(np.asarray(column) if numeric else pd.factorize(column)[0])
        yield from (order[[place, place]] for place in (0, count // 2, -1))
        yield from (order[: count // 2 + 1], order[count // 2 :])
    yield np.arange(count)[::-1]


def _ignores_outlier(
    evaluate: Evaluate, columns: Mapping[str, pd.Series], observed: Any, key: str, side: int
) -> bool:
    """Catches a rule, such as a cap at three SDs, that happens to touch no observed row."""
    column = columns[key]
    outlier = column.mean() + side * _OUTLIER_RANGES * (np.ptp(column.to_numpy()) + 1)

    def with_outliers_last(rows: Array, copies: int) -> Any:
        changed = {name: take(values, rows) for name, values in columns.items()}
        changed[key] = changed[key].where(np.arange(len(rows)) < len(rows) - copies, outlier)
        return evaluate(changed, rows)

    all_rows = np.arange(len(column))
    try:
        among = with_outliers_last(np.append(all_rows, 0), 1)
        alone = with_outliers_last(np.zeros(2, int), 2)
    except Exception:
        return True  # a function need not be defined so far out
    return (
        has_rows(among, len(column) + 1)
        and has_rows(alone, 2)
        and same(observed, take(among, all_rows))
        and same(alone, take(among, np.array([-1, -1])))
    )
