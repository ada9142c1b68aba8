"""How large a design may be. Sizes are checked before anything of that size is made."""

from __future__ import annotations

import os
import sys

from pymediate.errors import MediationError

MAX_COLUMNS = 5_000
MAX_CELLS = 500_000_000
_ALWAYS_FITS = 1_000_000
# A fit holds four or more copies of its design, at eight bytes a cell.
_BYTES_PER_CELL = 32


def most_cells() -> int:
    """``MAX_CELLS``, or fewer if the machine's memory or the process's cap would not hold them."""
    if sys.platform == "win32":
        return MAX_CELLS
    import resource

    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    if cap != resource.RLIM_INFINITY:
        memory = min(memory, cap // 2)  # it also counts libraries and memory not yet touched
    return min(MAX_CELLS, memory // _BYTES_PER_CELL)


def check_size(what: str, columns: int, rows: int, remedy: str) -> None:
    cells = columns * rows
    if columns > MAX_COLUMNS:
        raise MediationError(
            f"{what} needs about {columns:,} columns; the limit is {MAX_COLUMNS:,}. {remedy}"
        )
    if cells > _ALWAYS_FITS and cells > most_cells():
        raise MediationError(
            f"{what} needs about {columns:,} columns on {rows:,} rows; with this memory the limit "
            f"is {most_cells():,} cells. {remedy}"
        )
