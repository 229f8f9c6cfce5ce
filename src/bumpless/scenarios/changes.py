"""What a scenario changes on purpose: disturbances, set points, and loops in manual."""

import itertools
from typing import Annotated, Self

from pydantic import BeforeValidator, model_validator

from bumpless.model.errors import InputError
from bumpless.model.spec import Amount, Number, Spec, Time, as_number

Points = tuple[tuple[float, float], ...]
MAX_SERIES_POINTS = 1_000_000


def _series(value: object) -> str | Points:
    if isinstance(value, str):
        return value
    try:
        points = tuple((as_number(time), as_number(level)) for time, level in value)  # type: ignore[attr-defined]
    except (TypeError, ValueError):
        raise InputError(
            "expected a CSV file's name, or pairs of finite numbers: [[time, value], …]"
        ) from None
    if not 1 <= len(points) <= MAX_SERIES_POINTS:
        raise InputError(f"a series has 1 to {MAX_SERIES_POINTS:,} points, but this has {len(points):,}")
    if points[0][0] < 0:
        raise InputError(f"its first time is {points[0][0]:g}; times count from the entry's at, upwards")
    for (earlier, _), (later, _) in itertools.pairwise(points):
        if later <= earlier:
            raise InputError(
                f"its time {later:g} follows {earlier:g}; sort the rows, and give each time once"
            )
    return points


class _Change(Spec):
    at: Time = 0.0
    until: Time | None = None
    value: Number | None = None
    over: Time = 0.0


class _Profile(_Change):
    series: Annotated[str | Points, BeforeValidator(_series)] | None = None
    through: str | None = None

    @model_validator(mode="after")
    def _check_series(self) -> Self:
        if self.series is None and self.through is not None:
            raise InputError("through converts a series; add series, or remove through")
        if self.series is not None and (self.value is not None or self.over):
            raise InputError("a series gives every value; remove value and over")
        return self


class Disturbance(_Profile):
    """A disturbance takes `value` from `at`, and goes back at `until`.

    Attributes
    ----------
    over
        The time that each move takes; by default it is a step.
    series
        Instead of a value: (time, value) pairs, a CSV file of them, or the name of a series that the
        plant provides. Times count from `at`; between them the value is interpolated linearly.
    through
        The name of a conversion that the plant provides for the series.
    """

    name: str


class SetPoint(_Profile):
    """A controlled signal's target moves to `value`, or by `change`, or follows a series.

    `change` is a number, or a percentage of the present target such as "-5 %". The other keys are
    those of `Disturbance`.
    """

    signal: str
    change: Amount | None = None

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if sum(given is not None for given in (self.value, self.change, self.series)) != 1:
            raise InputError('give one of value = 21.8, change = "-5 %" or series')
        return self


class Manual(_Change):
    """The operator takes over `loop`, which is named by what it moves, and holds it or moves it to `value`.

    At `until` the loop goes back to automatic without a bump. A valve that has no loop can be moved in
    the same way, and goes back to nominal.
    """

    loop: str
