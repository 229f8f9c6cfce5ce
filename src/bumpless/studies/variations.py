"""The draws and sweeps that can stand for any value in a study, and how they are written."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

from bumpless.model.errors import InputError, at_place, unknown
from bumpless.model.spec import as_number
from bumpless.model.units import parse_amount, parse_time
from bumpless.studies.failures import without_years

EACH, CHOICE, UNIFORM, LOG_UNIFORM, NORMAL = "each", "choice", "uniform", "log_uniform", "normal"
_FURTHER_KEYS = {EACH: (), CHOICE: ("weights",), UNIFORM: (), LOG_UNIFORM: (), NORMAL: ("within",)}
KINDS = tuple(_FURTHER_KEYS)
_LONGEST_LABEL = 32
_WITH_UNIT = re.compile(r"\s*[-+\N{MINUS SIGN}]?\s*[\d.,]+(e[-+]?\d+)?\s*(?P<unit>%|[a-z]+)\s*", re.I)
_STANDARD = NormalDist()
_EDGE = 2.0**-53
HIGHEST_QUANTILE = 1 - _EDGE
_FAR = 6  # standard deviations; further out, quantiles are too coarse to tell values apart
CREDIBLE = 4
"""In standard deviations, the range that a search gives a normal draw which nothing truncates."""

Place = tuple[str, ...]
"""The keys that lead to a value. The entries of a list count from 1."""


def dotted(place: Place) -> str:
    return ".".join(place)


def variation(node: object, place: Place) -> tuple[str, dict[str, Any]] | None:
    """The kind of draw or sweep that `node` is and its keys, or None for an ordinary value."""
    if not isinstance(node, dict) or place in ((), ("structures",)):  # a structure may be called "normal"
        return None
    keys = {key.lower(): value for key, value in node.items()}
    kind = next((kind for kind in _FURTHER_KEYS if kind in keys), None)
    with at_place(dotted(place)):
        if kind is None:
            is_structure = len(place) == 2 and place[0] == "structures"
            if len(keys) == 1 and isinstance(next(iter(keys.values())), list) and not is_structure:
                raise unknown("draw or sweep", next(iter(node)), _FURTHER_KEYS)
            return None
        if stray := [key for key in keys if key not in (kind, *_FURTHER_KEYS[kind])]:
            raise InputError(f'"{stray[0]}" does not belong beside "{kind}"; remove it, or move it inside')
    return kind, keys


def children(node: object, place: Place) -> Iterator[tuple[Any, Any, Place]]:
    """The key or index, value and place of everything directly inside a table or list."""
    if isinstance(node, dict):
        yield from ((key, value, (*place, key)) for key, value in node.items())
    elif isinstance(node, list):
        yield from ((index, value, (*place, str(index + 1))) for index, value in enumerate(node))


@dataclass(frozen=True)
class Options:
    """The values of a choice or sweep."""

    values: Sequence[Any]
    labels: Sequence[str]
    self_explaining: bool
    """Whether the labels are names, which need no key in front."""
    numbers: Sequence[float] | None
    unit: str


def options(written: object, kind: str, time_unit: str) -> Options:
    """From a list of values, or from a table that names them."""
    if not isinstance(written, list | dict) or not written:
        raise InputError(f"{kind} needs a list of at least one value, or a table that names them")
    if isinstance(written, dict):
        return Options(list(written.values()), list(written), True, None, "")
    labels = [_label(value) for value in written]
    if any(isinstance(value, list | dict) for value in written):
        if len(set(labels)) < len(labels) or max(map(len, labels)) > _LONGEST_LABEL:
            labels = [f"#{n}" if value != [] else "none" for n, value in enumerate(written, start=1)]
        return Options(written, labels, False, None, "")
    try:
        numbers, unit = quantities(written, time_unit)
    except InputError:
        return Options(written, labels, all(isinstance(value, str) for value in written), None, "")
    return Options(written, labels, False, numbers, unit)


def _label(value: object) -> str:
    if isinstance(value, dict):
        return " ".join(map(_label, value.values()))
    if isinstance(value, list):
        return " + ".join(map(_label, value)) or "none"
    if isinstance(value, float):
        return f"{value:.12g}"
    return str(value).lower() if isinstance(value, bool) else str(value)


def quantities(values: Sequence[Any], time_unit: str) -> tuple[list[float], str]:
    """Numbers, percentages or times as numbers, with their unit: none, "%" or the plant's unit of time."""
    values = [without_years(value) for value in values]
    matches = [_WITH_UNIT.fullmatch(value) if isinstance(value, str) else None for value in values]
    units = {match["unit"] for match in matches if match}
    if "%" in units:
        if any(value != 0 and "%" not in str(value) for value in values):
            raise InputError(f"{values} mixes percentages with other values; write them all in one way")
        return [parse_amount(value, 100.0) for value in values], "%"
    if units:
        return [parse_time(x if isinstance(x, str) else as_number(x), time_unit) for x in values], time_unit
    return [as_number(value) for value in values], ""


def written_as(number: float, unit: str) -> float | str:
    """The value that a scenario takes for a number in a unit from `quantities`."""
    return f"{number!r} %" if unit == "%" else number


@dataclass(frozen=True)
class Distribution:
    """A continuous draw: its two numbers as written, and the range that no value leaves."""

    kind: str
    first: float
    second: float
    unit: str
    low: float
    high: float

    def at(self, quantile: float) -> float:
        """The value below which this share of the draws lies. For others, see `quantile_along`."""
        if self.kind == UNIFORM:
            value = self.first + (self.second - self.first) * quantile
        elif self.kind == LOG_UNIFORM:
            value = self.first * (self.second / self.first) ** quantile
        elif not 0 <= quantile <= 1:
            value = self._along(quantile + (1 if quantile < 0 else -1))
        else:
            below, up_to = self.shares()
            share = min(max(below + (up_to - below) * quantile, _EDGE), HIGHEST_QUANTILE)
            value = self.first + self.second * _STANDARD.inv_cdf(share)
        return min(max(value, self.low), self.high)

    def quantile_along(self, share: float) -> float:
        """That of the value which lies this share of the way through the range, on the draw's own scale.

        Far out in a normal draw's tail, it is instead the share itself: plus 1 above, and minus 1 below.
        """
        if self.kind != NORMAL:
            return share
        deviations = (self._along(share) - self.first) / self.second
        if abs(deviations) > _FAR:
            return share + math.copysign(1, deviations)
        below, up_to = self.shares()
        return min(max((_STANDARD.cdf(deviations) - below) / (up_to - below), 0.0), 1.0)

    def _along(self, share: float) -> float:
        if math.isinf(self.high):
            return self.first + self.second * CREDIBLE * (2 * share - 1)
        return (1 - share) * self.low + share * self.high

    @property
    def median_along(self) -> float:
        """The share of the way through the range at which the median lies."""
        is_even = self.kind != NORMAL or math.isinf(self.high)
        return 0.5 if is_even else (self.at(0.5) - self.low) / (self.high - self.low)

    def shares(self) -> list[float]:
        """How much of the whole normal distribution lies below each end of the range."""
        return [_STANDARD.cdf((end - self.first) / self.second) for end in (self.low, self.high)]


def check_pair(key: str, pair: object) -> None:
    if not isinstance(pair, list) or len(pair) != 2 or any(isinstance(x, list | dict) for x in pair):
        form = "[mean, standard deviation]" if key == NORMAL else "[lowest, highest]"
        raise InputError(f"{key} needs two values, {form}, but got {pair!r:.60}")


def distribution(kind: str, keys: dict[str, Any], time_unit: str) -> Distribution:
    """A uniform, log-uniform or normal draw, checked."""
    for key, pair in keys.items():
        check_pair(key, pair)
    (first, second, *within), unit = quantities([*keys[kind], *keys.get("within", ())], time_unit)
    low, high = (within or (-math.inf, math.inf)) if kind == NORMAL else (first, second)
    if low > high:
        raise InputError(f"the range runs from {low:g} down to {high:g}; write the lower end first")
    if kind == LOG_UNIFORM and low <= 0:
        raise InputError("both ends of log_uniform must be above zero; otherwise use uniform")
    if kind == NORMAL and second <= 0:
        raise InputError("the standard deviation of normal must be above zero; write [mean, deviation]")
    drawn = Distribution(kind, first, second, unit, low, high)
    if kind == NORMAL and drawn.shares()[1] - drawn.shares()[0] < 1e-9:
        raise InputError("next to nothing of the normal distribution is within that range; widen it")
    return drawn
