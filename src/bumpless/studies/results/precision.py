"""How narrow an interval must be for a study to stop, and when the study looks."""

import math
import re
from typing import NamedTuple

from bumpless.model.errors import InputError
from bumpless.model.units import parse_amount

_FIRST_LOOK, _GROWTH = 100, 1.25
_FACTOR = re.compile(r"\s*(.*?)\s*[x×]\s*", re.I)


class Precision(NamedTuple):
    """Half the width of an interval, or the factor between its ends."""

    value: float
    is_factor: bool

    @classmethod
    def of(cls, written: object) -> "Precision":
        found = _FACTOR.fullmatch(str(written))
        try:
            value = parse_amount(found[1] if found else str(written).removeprefix("±"), 1.0)
        except InputError:
            value = math.nan
        if not (value > 1 if found else 0 < value < 0.5):
            raise InputError(
                f'cannot use {written!r:.40}; write half the width of the interval, below 50 %, as in "1 %", '
                'or the factor between its ends, above 1, as in "2x"'
            )
        return cls(value, bool(found))

    def is_met(self, interval: tuple[float, float]) -> bool:
        low, high = interval
        return high < self.value * low if self.is_factor else high - low <= 2 * self.value

    def __str__(self) -> str:
        return f"a factor of {self.value:g}" if self.is_factor else f"±{100 * self.value:g} %"


def looks(most_runs: int) -> list[int]:
    """The counts of runs at which a study may stop. They are fixed beforehand, and share the risk of 5 %."""
    counts = [min(_FIRST_LOOK, most_runs)]
    while counts[-1] < most_runs:
        counts.append(min(math.ceil(counts[-1] * _GROWTH), most_runs))
    return counts
