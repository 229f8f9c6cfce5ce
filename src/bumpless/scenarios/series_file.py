"""A time series in a CSV file, with heed to the units that its header states."""

import re
from pathlib import Path

from bumpless.model import file_kinds
from bumpless.model.claims import claim_input
from bumpless.model.errors import InputError, at_place
from bumpless.model.tables import read_table
from bumpless.model.units import parse_time

_METRES_PER_SECOND = {
    **dict.fromkeys(("m/s", "m/sec", "mps"), 1.0),
    **dict.fromkeys(("km/h", "km/hr", "kmh", "kph", "kmph"), 1 / 3.6),
    **dict.fromkeys(("mph", "mi/h", "mi/hr"), 0.44704),
    "ft/s": 0.3048,
}
_SPEED_UNIT = re.compile(rf"(?<![a-z])({'|'.join(_METRES_PER_SECOND).replace('/', '[/_]')})(?![a-z])", re.I)
_TIME_UNIT = re.compile(r"(?:^|[(\[/_ ])(ms|s|(?:sec|second|min|minute|hr|hour|day)s?|h|d)\s*[)\]]?$", re.I)
_NAMES_TIME = re.compile(r"time(?![a-z])", re.I)
_IN_BRACKETS = re.compile(r"[(\[]\s*(.+?)\s*[)\]]$")
# Brackets may hold any remark, so only these are taken for units.
_OTHER_UNITS = re.compile(r"[mk]?[awv]|[mk]?pa|m?bar|psi|k|°[cf]|%|(k?g|t|lb|k?mol|m³|l)/(s|min|h)")


def read_points(path: Path, time_unit: str, value_unit: str) -> list[tuple[float, float]]:
    """(time, value) in the given units. Times and speeds are converted, and any other unit must agree."""
    table = read_table(path, row_labels=False)
    if table.values.shape[1] != 2:
        raise InputError(f"{path} has {table.values.shape[1]} columns; a series has two: time, then value")
    claim_input(path, file_kinds.SERIES)
    first, second = (bool(_NAMES_TIME.match(heading)) for heading in table.columns)
    times, values = (1, 0) if second and not first else (0, 1)
    with at_place(path):
        factors = (
            _time_factor(table.columns[times], time_unit),
            _value_factor(table.columns[values], value_unit),
        )
    return [(time, value) for time, value in (table.values[:, [times, values]] * factors).tolist()]


def _time_factor(heading: str, wanted: str) -> float:
    if stated := _TIME_UNIT.search(heading) or _IN_BRACKETS.search(heading):
        with at_place(f'column "{heading}"'):
            return parse_time(f"1 {stated[1]}", wanted)
    return 1.0


def _value_factor(heading: str, wanted: str) -> float:
    speed, bracketed = _SPEED_UNIT.search(heading), _IN_BRACKETS.search(heading)
    if wanted in _METRES_PER_SECOND:
        if speed:
            return _METRES_PER_SECOND[speed[1].lower().replace("_", "/")] / _METRES_PER_SECOND[wanted]
        if bracketed:
            raise InputError(f'the column "{heading}" is in no known unit of speed; use m/s, km/h or mph')
    elif speed:
        raise InputError(
            f'the column "{heading}" holds speeds, but the signal is no speed; '
            "add the plant's conversion with through, or give the signal's own values"
        )
    elif bracketed and _OTHER_UNITS.fullmatch(stated := bracketed[1].lower()):
        words = wanted.lower().replace("m3", "m³").split()
        if words and stated not in words:
            raise InputError(
                f'the column "{heading}" is in {bracketed[1]}, but the signal is in {wanted}; '
                "convert the values, and correct the header"
            )
    return 1.0
