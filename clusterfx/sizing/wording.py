"""Numbers as a protocol would print them."""

import math


def number(value: float) -> str:
    """Four digits, or all of a larger whole part."""
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:,.4g}"


def percent(share: float) -> str:
    """Rounded down, so that a power just short of a target doesn't seem to reach it, nor 100%."""
    return f"{min(math.floor(1000 * share + 1e-6), 999) / 10:g}%"
