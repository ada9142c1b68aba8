"""Numbers as text, with the digits that their precision deserves."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable


def formatter(errors: Iterable[float], digits: int | None = None) -> Callable[[float], str]:
    """One format for a table: ``digits`` decimals, or those that the smallest error deserves."""
    smallest = min((e for e in errors if e > 0 and math.isfinite(e)), default=0.1)
    decimals = 1 - math.floor(math.log10(smallest))
    if decimals in (0, 1, 2):
        decimals += 1

    def format_number(value: float) -> str:
        if not math.isfinite(value):
            return "undefined" if math.isnan(value) else str(float(value))
        if digits is None and not -6 <= decimals <= 7:
            if not value:
                return "0"
            # A precise estimate needs more than three digits, or its limits would look alike.
            needed = math.floor(math.log10(abs(value))) + decimals
            return f"{value:.{min(max(needed, 2), 15)}e}"
        return f"{value:z,.{max(decimals, 0) if digits is None else digits}f}"

    return format_number


def format_p(p_value: float, beyond: bool = False) -> str:
    """``beyond`` says that the draws bound the p-value but do not resolve it."""
    if not math.isfinite(p_value):
        return "undefined"
    if beyond:
        return f"<{max(math.ceil(p_value * 1000), 1) / 1000:.3f}"
    return "<0.001" if p_value < 0.001 else f"{p_value:.3f}"
