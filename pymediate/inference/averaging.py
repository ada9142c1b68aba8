"""Weighted averages over the rows: sum_i a_i f_i, with shares a_i = w_i / sum_j w_j."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymediate.arrays import Array, Selection, row_chunks


@dataclass(frozen=True)
class Averaging:
    """The rows to average over. ``share`` is a_i, ``(draws or 1, rows)``, and sums to one.

    ``rows`` are the positions of a subset that stands for the sample, or None for all rows.
    ``weights`` are the row weights of bootstrap resamples, or None for the sample as fitted.
    """

    share: Array
    rows: Array | None = None
    weights: Array | None = None

    def __len__(self) -> int:
        return self.share.shape[1]

    def chunks(self, width: int, fewest: int = 256) -> Iterator[tuple[Selection, Array]]:
        """Some of the rows at a time, with their shares, as ``row_chunks`` divides them."""
        for part in row_chunks(len(self), width, fewest):
            yield part if self.rows is None else self.rows[part], self.share[:, part]


def average(values: Array, share: Array) -> Array:
    """Sum ``(..., draws, rows)`` over the rows, with shares ``(draws or 1, rows)``."""
    if len(share) == 1:
        return (values.reshape(-1, values.shape[-1]) @ share[0]).reshape(values.shape[:-1])
    return np.einsum("...dr,dr->...d", values, share)  # d: draws, r: rows
