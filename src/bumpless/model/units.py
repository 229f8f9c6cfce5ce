"""Times and percentages as people write them."""

import math
import re
from functools import lru_cache

from bumpless.model.errors import InputError, unknown

SECONDS_PER = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_SPELLINGS = {
    **{unit: unit for unit in SECONDS_PER},
    **dict.fromkeys(("sec", "secs", "second", "seconds"), "s"),
    **dict.fromkeys(("mins", "minute", "minutes"), "min"),
    **dict.fromkeys(("hr", "hrs", "hour", "hours"), "h"),
    **dict.fromkeys(("day", "days"), "d"),
}
_QUANTITY = re.compile(r"([+-]?)\s*((?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?)\s*([a-z%]*)")
_ROUNDING_IN_PERIODS = 1e-6


@lru_cache(maxsize=1024)
def _split_quantity(text: str, example: str) -> tuple[float, str]:
    match = _QUANTITY.fullmatch(text.strip().lower().replace("\N{MINUS SIGN}", "-"))
    if match is None:
        raise InputError(f'cannot read "{text}"; write {example}')
    sign, digits, unit = match.groups()
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", digits):
        raise InputError(
            f'the comma in "{text}" may mark decimals or thousands; '
            f"write {digits.replace(',', '.')} or {digits.replace(',', '')}"
        )
    number = float(sign + digits.replace(",", "."))
    if not math.isfinite(number):
        raise InputError(f'"{text}" is too large; write {example}')
    return number, unit


def parse_time(time: float | str, unit: str) -> float:
    """`time` in `unit`. It is a text such as "90 min", or a bare number that is in `unit` already."""
    example = 'a time such as "90 min", "1.7 s" or "10 h"'
    number, written_unit = _split_quantity(time, example) if isinstance(time, str) else (float(time), "")
    if not 0 <= number < math.inf:
        raise InputError(f"a time must be finite and not negative, but this is {time}; write {example}")
    if not written_unit:
        return number
    if written_unit not in _SPELLINGS:
        raise InputError(f'in "{time}": {unknown("time unit", written_unit, SECONDS_PER)}')
    if _SPELLINGS[written_unit] == unit:
        return number
    return number * SECONDS_PER[_SPELLINGS[written_unit]] / SECONDS_PER[unit]


def time_text(time: float | str) -> str:
    """A time as it was written, with a bare number in its short form."""
    return time if isinstance(time, str) else f"{time:g}"


def parse_amount(amount: float | str, reference: float) -> float:
    """A plain number as it is, or a text such as "-5 %" as that share of `reference`."""
    if not isinstance(amount, str):
        return float(amount)
    example = 'a number in the signal\'s unit, or a percentage such as "-5 %"'
    number, unit = _split_quantity(amount, example)
    if unit not in ("", "%"):
        raise InputError(f'cannot read "{amount}"; write {example}')
    return number * reference / 100 if unit else number


def first_sample(time: float, period: float) -> int:
    """The first control instant at or after `time`, allowing for rounding."""
    return math.ceil(min(time / period, 2.0**62) - _ROUNDING_IN_PERIODS)


def whole_periods(time: float, period: float) -> int:
    """The nearest whole number of control periods, at least one."""
    return max(1, round(min(time / period, 2.0**62)))
