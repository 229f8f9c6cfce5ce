"""Parts that fail and are repaired at random, as the faults of one run."""

import math
import random
import re
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from bumpless.model.errors import InputError
from bumpless.model.spec import Number, Spec, Time
from bumpless.model.units import parse_amount, parse_time
from bumpless.reconfig.faults import Fault
from bumpless.scenarios.scenario import Scenario

FAILURES, LUCK = "failures", "luck"
YEAR_DAYS = 365
MOST_FAILURES = 10_000
"""Of one entry in one run, on average."""
_FEWEST_PERIODS = 10  # in an mttr; with these, a tenth of the double failures fall between two instants
_FEWEST_RUNNING = 50  # periods in an mttf or a mission; each failure takes effect a period or two late
_YEARS = re.compile(r"(.*\d\s*)(yr|years?)\s*", re.I)


def without_years(time: Any) -> Any:
    """Years as days, since a scenario's times cannot be written in them."""
    found = _YEARS.fullmatch(time) if isinstance(time, str) else None
    return f"{parse_amount(found[1], 0.0) * YEAR_DAYS!r} d" if found else time


class Failure(Fault):
    """A fault that comes and goes. Both waits are exponential, and without `mttr` it stays."""

    mttf: Annotated[Time, BeforeValidator(without_years)]
    mttr: Annotated[Time, BeforeValidator(without_years)] | None = None
    luck: Annotated[Number, Field(ge=0, le=1)] = 0.5
    """The quantile of the wait for its first failure. A study draws it, so that searches can steer it."""

    @model_validator(mode="after")
    def _check_times(self) -> Self:
        if self.model_fields_set & {"at", "until"}:
            raise InputError("its times are random, so it takes no at or until; list it under faults instead")
        if any(time is not None and not parse_time(time, "s") for time in (self.mttf, self.mttr)):
            raise InputError("mttf and mttr must be above zero; leave out mttr for a part that stays failed")
        return self

    def fault(self, at: float = 0.0, until: float | None = None) -> Fault:
        return Fault(**self.model_dump(exclude={"mttf", "mttr", LUCK}) | {"at": at, "until": until})


class Failures(Spec):
    failures: tuple[Failure, ...]


def brief_times(failures: tuple[Failure, ...], duration: float, period: float, time_unit: str) -> list[str]:
    """A warning for each time that is too short for the control period."""
    times = [("the duration", duration, _FEWEST_RUNNING)] * bool(failures)
    for number, failure in enumerate(failures, start=1):
        for key, fewest in (("mttf", _FEWEST_RUNNING), ("mttr", _FEWEST_PERIODS)):
            if (time := getattr(failure, key)) is not None:
                times.append((f"{FAILURES} #{number}: its {key}", parse_time(time, time_unit), fewest))
    return [
        f"{name} is under {fewest} control periods. Random failures start and end at control instants, and "
        "last at least one period, so rates of trips and losses can be far off; shorten the period"
        for name, time, fewest in times
        if round(time / period, 9) < fewest
    ]


def random_faults(failures: tuple[Failure, ...], scenario: Scenario, time_unit: str) -> list[Fault]:
    """In order of time. The later waits depend on the seed, the run and the entry's place alone."""
    duration, faults = parse_time(scenario.duration, time_unit), []
    for number, failure in enumerate(failures, start=1):
        mttf = parse_time(failure.mttf, time_unit)
        mttr = math.inf if failure.mttr is None else parse_time(failure.mttr, time_unit)
        if duration / (mttf + mttr) > MOST_FAILURES:
            raise InputError(
                f"{FAILURES} #{number}: it would fail over {MOST_FAILURES:,} times in a run; shorten the "
                f"duration, and mind that a bare number is in {time_unit}"
            )
        waits = random.Random(f"{scenario.seed} {scenario.run} {FAILURES} {number}")
        start = -mttf * math.log1p(-failure.luck) if failure.luck < 1 else math.inf
        while start < duration:
            end = max(start + mttr * waits.expovariate(1.0), math.nextafter(start, math.inf))
            faults.append(failure.fault(start, end if end < duration else None))
            start = end + mttf * waits.expovariate(1.0)
    return sorted(faults, key=lambda fault: float(fault.at))
