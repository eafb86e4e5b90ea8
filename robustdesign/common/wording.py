"""Numbers and names as a reader sees them."""

import math


def number(value: float | None, digits: int = 4) -> str:
    """Show `digits` significant digits; a dash stands for no value."""
    if value is None or math.isnan(value):
        return "-"
    if math.isinf(value):
        return "infinite"
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e7 else f"{value + 0.0:.{digits}g}"


def mu_value(value: float) -> str:
    """Show a figure to four decimals, or to five digits where that reads better."""
    return f"{value:.4f}" if 0.01 <= value < 100 else number(value, 5)


def percent_at_least(value: float, is_none: bool = False) -> str:
    """Show a percentage rounded down, so that a margin is never overstated.

    A lower bound of 0 says nothing, unless the share `is_none` for certain.
    """
    if value < 1e-4:
        return "0%" if is_none else "an unknown share"
    if math.isinf(value):
        return "any amount"
    scale = 1 if value >= 100 else 10 if value >= 1 else 1e4
    return f"{math.floor(value * scale) / scale:,.10g}%"


def frequency(omega: float, time_unit: str) -> str:
    """Show a frequency with its unit."""
    if omega == 0 or math.isinf(omega):
        return "steady state" if omega == 0 else "infinite frequency"
    return f"{number(omega)} {frequency_unit(time_unit)}"


def frequency_unit(time_unit: str) -> str:
    """Name the unit of frequency."""
    return f"rad/{time_unit or 'time unit'}"


def sentence(text: str) -> str:
    """Give a phrase a capital and a full stop."""
    return text[:1].upper() + text[1:] + ("" if text.endswith(".") else ".")


def root_pair(root: complex) -> str:
    """Show a pole or a zero, and with a complex one its conjugate."""
    return f"{root.real + 0:.4g}" + (f" ± {abs(root.imag):.4g}j" if root.imag else "")
