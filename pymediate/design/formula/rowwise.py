"""Whether a function that is not ours gives each row a value from that row alone."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymediate.arrays import Array
from pymediate.design.formula.values import has_rows, same, split, take
from pymediate.design.table.columns import is_categorical

Evaluate = Callable[[Mapping[str, Any], Array], Any]


def works_row_by_row(evaluate: Evaluate, columns: Mapping[str, pd.Series], observed: Any) -> bool:
    """Rows must keep their ``observed`` values in any company.

    ``evaluate(columns, rows)`` applies the function to those rows, with the columns replaced.
    """
    count = len(next(iter(columns.values())))
    for rows in _companies([*columns.values(), *split(observed).values()][:6], count):
        try:
            found = evaluate({key: take(column, rows) for key, column in columns.items()}, rows)
        except Exception:
            return False
        if not has_rows(found, len(rows)) or not _agree(observed, rows, found):
            return False
    return all(
        _ignores_outlier(evaluate, columns, observed, key, side)
        for key, column in columns.items()
        if not is_categorical(column)
        for side in (-1, 1)
    )


def _agree(observed: Any, rows: Array, found: Any) -> bool:
    # Rounding is judged against the whole column, since a few rows may all be near zero.
    wanted = take(observed, rows)
    if same(wanted, found):
        return True
    whole, ones, others = split(observed), split(wanted), split(found)
    return ones.keys() == others.keys() and all(
        same(np.append(ones[name], whole[name]), np.append(others[name], whole[name]))
        for name in whole
    )


def _companies(columns: list[Any], count: int) -> Iterator[Array]:
    """The extreme rows on their own, the lower and upper halves, and all the rows backwards."""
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
    far = column.mean() + side * 1000 * (np.ptp(column.to_numpy()) + 1)

    def ending_far(rows: Array, copies: int) -> Any:
        changed = {name: take(values, rows) for name, values in columns.items()}
        changed[key] = changed[key].where(np.arange(len(rows)) < len(rows) - copies, far)
        return evaluate(changed, rows)

    everyone = np.arange(len(column))
    try:
        among, alone = ending_far(np.append(everyone, 0), 1), ending_far(np.zeros(2, int), 2)
    except Exception:
        return True  # a function need not be defined so far out
    return (
        has_rows(among, len(column) + 1)
        and has_rows(alone, 2)
        and same(observed, take(among, everyone))
        and same(alone, take(among, np.array([-1, -1])))
    )
