"""Numbers and names as people read them."""

import math
import numbers
import re


def number(value: float, digits: int = 4) -> str:
    """At least `digits` significant digits, with an exponent only if it is very large or small."""
    if math.isfinite(value) and 10 ** (digits - 1) <= abs(value) < 1e9:
        return f"{value:.0f}"
    return f"{value + 0.0:.{digits}g}"  # adding zero drops the sign of −0


def cell_text(value: object, digits: int = 4) -> str:
    """What a table shows for a text, a number or None."""
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return number(float(value), digits)
    return "" if value is None else str(value)


def shown_unit(unit: str) -> str:
    """Nothing for the unit "1" of a pure number, which would read as a second number."""
    return "" if unit == "1" else unit


def quantity(value: float, unit: str, digits: int = 4) -> str:
    """A number with its unit, if it has one."""
    return f"{number(value, digits)} {shown_unit(unit)}".rstrip()


def spelt_out(name: str) -> str:
    """A name in snake case as words: "B in purge" for `b_in_purge`, "A+C feed" and "G/H ratio" likewise."""
    words = " ".join(word.upper() if len(word) == 1 else word for word in name.split("_"))
    return re.sub(r"\b([A-Z]) (?=[A-Z]\b)", r"\1+", re.sub(r"\b([A-Z]) (?=[A-Z] ratio)", r"\1/", words))


def spreadsheet_text(text: str) -> str:
    """`text` for a CSV cell, so that a spreadsheet does not run it as a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
