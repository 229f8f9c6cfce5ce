"""Ramps and series that a run does not follow to their end."""

from collections.abc import Iterator

from bumpless.model.aspects import SETPOINT
from bumpless.results.wording import quantity
from bumpless.simulation.preparation import PreparedRun


def unfinished_changes(prepared: PreparedRun) -> Iterator[str]:
    """A warning for each change that is still moving its signal when the run ends."""
    timing, last = prepared.timing, prepared.timing.last_sample
    begun = sorted((x for x in prepared.changes if x.start <= last), key=lambda change: change.start)
    hidden = set[str]()
    for change in reversed(begun):
        if change.moved in hidden:
            continue
        signal = SETPOINT.of(change.signal) if change.kind == "setpoint" else change.signal
        since, periods = change.start, change.ramp_periods
        what = f"the ramp of {signal}, which takes {quantity(timing.time(periods), timing.unit)}"
        if change.end is not None and change.end < last:
            since = change.end  # it ramps back
        elif change.change is None:
            hidden.add(change.moved)
            if change.series:
                what, periods = f"the series of {signal}", change.series[0][-1]
        if since + periods > last:
            elapsed = quantity(timing.time(last - since), timing.unit)
            yield f"{prepared.scenario.name} ends {elapsed} into {what}; lengthen it to try the rest"
