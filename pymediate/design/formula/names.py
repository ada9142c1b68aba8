"""Reversible aliases for column names.

Formulas are evaluated on aliases, so a column may have any name, even that of a transform.
"""

from __future__ import annotations

import re
from functools import lru_cache

ALIAS = r"_v((?:[0-9a-f]{2})*)_v"
# Also the alias of a column that a term only summarises, which is none of its variables.
ANY_ALIAS = r"_v((?:[0-9a-f]{2})*)_[vs]"
_ALIAS, _ANY_ALIAS = re.compile(ALIAS), re.compile(ANY_ALIAS)
QUOTED = re.compile(r"""('[^']*'|"[^"]*")""")  # text, in which no symbol counts


def alias(name: str) -> str:
    """``_v``, the name in hexadecimal, and ``_v``: a Python name whatever the column's is."""
    return f"_v{name.encode().hex()}_v"


def summarised_alias(name: str) -> str:
    return f"_v{name.encode().hex()}_s"


def typed(name: str) -> str:
    """A column's name as a user writes it in a formula."""
    return name if name.isidentifier() else f"`{name}`"


def columns_read(expression: str) -> list[str]:
    """The aliases of an expression's variables, and of the columns that it only summarises."""
    return list(dict.fromkeys(f"_v{code}_v" for code in _ANY_ALIAS.findall(expression)))


@lru_cache(maxsize=4096)
def variables(expression: str) -> tuple[str, ...]:
    """The columns an expression uses, in the order written."""
    return tuple(dict.fromkeys(bytes.fromhex(code).decode() for code in _ALIAS.findall(expression)))


def readable(text: str) -> str:
    """Text with the user's names back in place of the aliases."""
    return _ANY_ALIAS.sub(lambda match: bytes.fromhex(match[1]).decode(), text)
