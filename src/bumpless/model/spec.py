"""The base of every frozen value that a file can state, with errors in the file's own words."""

import numbers
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, cast

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from bumpless.model.errors import InputError, choose, unknown
from bumpless.model.units import parse_amount, parse_time

_PLAIN_WORDS = {
    "tuple_type": "expected a list; in a file, write [...], or start each entry with [[double brackets]]",
    "model_type": "expected a table of keys and values",
    "model_attributes_type": "expected a table of keys and values",
    "dict_type": "expected a table of keys and values",
    "string_type": "expected a text in quotes",
    "bool_type": "expected true or false",
    "bool_parsing": "expected true or false",
}


class Spec(BaseModel):
    """A frozen value, checked on construction. Its keys ignore letter case."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    def __init__(self, /, **values: Any) -> None:
        folded = {key.lower(): value for key, value in values.items()}
        if len(folded) < len(values):
            twice = next(key for key in values if key != key.lower() and folded[key.lower()] is not None)
            raise InputError(f'the key "{twice}" is given twice, in different letter case; keep one')
        try:
            super().__init__(**folded)
        except ValidationError as error:
            raise _in_plain_words(type(self), error) from None

    def replace(self, **changes: Any) -> Self:
        """A copy with some values changed, checked like a new one."""
        return type(self)(**{name: getattr(self, name) for name in self.model_fields_set} | changes)

    def to_dict(self) -> dict[str, Any]:
        """The values that differ from their defaults, as plain data that builds this value again."""
        return self.model_dump(mode="json", exclude_defaults=True)

    def __repr_args__(self) -> Any:
        return [(name, value) for name, value in super().__repr_args__() if name in self.model_fields_set]


def _in_plain_words(spec: type[Spec], error: ValidationError) -> InputError:
    # A misspelt key also leaves a required one missing; the misspelling is the cause.
    problem = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    kind, path = problem["type"], problem["loc"]
    if kind == "extra_forbidden":
        return unknown("key", path[-1], spec.model_fields)
    if kind == "missing":
        return InputError(f'the key "{path[-1]}" is missing; add it')
    if kind == "value_error":
        cause = str(problem["ctx"]["error"])
    else:
        cause = f"{_PLAIN_WORDS.get(kind, problem['msg'].lower())}, but got {problem['input']!r:.60}"
    place = "".join(f" #{part + 1}" if isinstance(part, int) else f".{part}" for part in path)[1:]
    return InputError(f"{place}: {cause}" if place else cause)


def as_number(value: object) -> float:
    if isinstance(value, str) and "%" not in value:
        return parse_amount(value, 0.0)
    if isinstance(value, Mapping):
        raise InputError(
            "expected one value; draws belong in a study, which has runs = N, or in a campaign's own tables"
        )
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"expected a number, but got {value!r:.60}")
    if not abs(cast(float, value)) < 1e300:  # also false for NaN
        raise InputError(f"expected a finite number, but got {value!r:.60}")
    return float(value)


def _whole(value: object) -> int:
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return int(value)
    if not as_number(value).is_integer():
        raise InputError(f"expected a whole number, but got {value}")
    return int(as_number(value))


def _time(value: object) -> float | str:
    time = value if isinstance(value, str) else as_number(value)
    parse_time(time, "s")
    return time


def _amount(value: object) -> float | str:
    amount = value if isinstance(value, str) else as_number(value)
    parse_amount(amount, 1.0)
    return amount


def _one_or_many(value: object) -> object:
    return (value,) if isinstance(value, str) else value


def one_of(what: str, *choices: str) -> BeforeValidator:
    """Annotates a text that must be one of `choices`, in any letter case."""
    return BeforeValidator(
        lambda value: choose(what, value, choices), json_schema_input_type=Literal[choices]
    )


Number = Annotated[float, BeforeValidator(as_number)]
Whole = Annotated[int, BeforeValidator(_whole)]
Time = Annotated[float | str, BeforeValidator(_time)]
"""Kept as written, since a bare number is in the plant's unit: see `parse_time`."""
Amount = Annotated[float | str, BeforeValidator(_amount)]
"""A number, or a percentage of something that the place of use knows: see `parse_amount`."""
Names = Annotated[tuple[str, ...], BeforeValidator(_one_or_many, json_schema_input_type=str | list[str])]
