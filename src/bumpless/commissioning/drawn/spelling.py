"""Where a campaign may hold a draw, and the types of those values. A draw is kept as it was written."""

import re
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Annotated, Any, TypeVar

from pydantic import PlainValidator, TypeAdapter

from bumpless.model.errors import InputError, at_place
from bumpless.model.spec import Amount, Number, Time
from bumpless.reconfig.faults import Size
from bumpless.scenarios.changes import Disturbance, SetPoint
from bumpless.studies.definition import as_plain_data
from bumpless.studies.variations import CHOICE, EACH, KINDS, check_pair, dotted, options, variation

Written = dict[str, Any]
Change = TypeVar("Change", Disturbance, SetPoint)
_DRAWABLE = re.compile(
    r"fault_at|diagnosis_delay|parameters\..+|faults\.\d+\.(value|offset|jump|at)"
    r"|(fault_)?scenarios\.\d+\.(initial\..+|(disturbances|setpoints)\.\d+\.(value|change|at|until|over))"
)
_NO_SWEEPS = "a campaign has no sweeps; list a fault or scenario for each value, or draw one with choice"


def refuse_misplaced_draws(table: Mapping[Any, Any], place: tuple[str, ...] = ()) -> None:
    """Without this, such a draw would be refused as an unknown key or a wrong type."""
    if _DRAWABLE.fullmatch(dotted(place)):
        return
    keys = {str(key).lower(): value for key, value in table.items()}
    kinds = [kind for kind in KINDS if isinstance(keys.get(kind), list | tuple | Mapping)]
    if kinds and place not in ((), ("structures",)):  # a structure may be called "normal"
        if EACH in kinds:
            raise InputError(f"{dotted(place)}: {_NO_SWEEPS}")
        raise InputError(
            f"{dotted(place)} cannot be drawn; a campaign draws only the sizes and times of faults, "
            "disturbances and set points, and initial, parameters and diagnosis_delay"
        )
    for key, value in keys.items():
        if isinstance(value, Mapping):
            refuse_misplaced_draws(value, (*place, key))
        for number, entry in enumerate(value if isinstance(value, list | tuple) else (), start=1):
            if isinstance(entry, Mapping):
                refuse_misplaced_draws(entry, (*place, key, str(number)))


def _stated_values(written: object) -> Iterator[Any]:
    """The values that a draw names, each of which must suit its place. Its range needs the plant's unit."""
    if not isinstance(written, dict):
        yield written
        return
    if not (found := variation(written, ("the draw",))):
        raise InputError("expected one value, or a draw such as { uniform = [low, high] }")
    kind, keys = found
    if kind == EACH:
        raise InputError(_NO_SWEEPS)
    if kind == CHOICE:
        for option in options(keys[CHOICE], CHOICE, "s").values:
            yield from _stated_values(option)
    else:
        for key, pair in keys.items():
            check_pair(key, pair)
            yield from pair


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def _or_draw(kind: Any) -> PlainValidator:
    def checked(value: object) -> Any:
        if not isinstance(value, Mapping):
            return _adapter(kind).validate_python(value)
        written = as_plain_data(value)
        for each in _stated_values(written):
            _adapter(kind).validate_python(each)
        return written

    return PlainValidator(checked)


def _with_draws(kind: type[Change]) -> PlainValidator:
    def checked(entry: object) -> Change | Written:
        if isinstance(entry, kind):
            return entry
        if not isinstance(entry, Mapping):
            raise InputError(f"expected a table of keys and values, but got {entry!r:.60}")
        draws, fixed = draws_in(entry), without_draws(kind, entry)
        for key, written in draws.items():
            with at_place(key):
                for each in _stated_values(written):
                    fixed.replace(**{key: each})
        return fixed.to_dict() | draws if draws else fixed

    return PlainValidator(checked)


def draws_in(entry: Mapping[str, Any]) -> Written:
    """The draws in the table of a disturbance or set point, by key."""
    return {key.lower(): as_plain_data(x) for key, x in entry.items() if isinstance(x, Mapping)}


def without_draws(kind: type[Change], entry: Change | Mapping[str, Any]) -> Change:
    """The entry with a zero in place of each draw, for checking and reading its other keys."""
    if not isinstance(entry, Mapping):
        return entry
    return kind(**{key: 0.0 if isinstance(x, Mapping) else x for key, x in entry.items()})


NumberOrDraw = Annotated[float | Written, _or_draw(Number)]
TimeOrDraw = Annotated[float | str | Written, _or_draw(Time)]
AmountOrDraw = Annotated[float | str | Written, _or_draw(Amount)]
SizeOrDraw = Annotated[float | str | Written, _or_draw(Size)]
DisturbanceWithDraws = Annotated[Disturbance | Written, _with_draws(Disturbance)]
SetPointWithDraws = Annotated[SetPoint | Written, _with_draws(SetPoint)]
