"""Faults that shut the plant down before they are diagnosed, which no structure can help."""

import itertools
from typing import NamedTuple

from bumpless.commissioning.evaluation import EvaluatedRun
from bumpless.commissioning.hardening.bench import AS_IT_IS, Bench
from bumpless.commissioning.hardening.reach import rounded_down, stopping_time
from bumpless.model.units import parse_time
from bumpless.results.wording import quantity

_TOO_CLOSE, _EARLY_ENOUGH = 1.5, 1 / 3  # of the diagnosis delay; of the time to the first shutdown


class Urgency(NamedTuple):
    after: float | None = None
    """The time from the fault to the switch, if that must be shorter than the diagnosis delay."""
    note: str = ""
    is_hopeless: bool = False
    first_stop: float | None = None


def urgency(bench: Bench, runs: int) -> Urgency:
    """From short runs without a rule, and without the upsets that come after the switch."""
    variations, unit, campaign = bench.variations, bench.plant.time_unit, bench.trial_set.campaign
    if campaign.diagnosers:  # they take their own time
        return Urgency()
    named, scenarios = [scenario for case in bench.cases for scenario in case.scenarios], []
    for scenario, run in zip(itertools.cycle(named), bench.fresh(runs)):
        drawn = variations.drawn(bench.trial_set.drawn(scenario, run))
        fault, switch = variations.fault_time(drawn), variations.switch_time(drawn)
        early = {
            key: tuple(entry for entry in getattr(drawn, key) if parse_time(entry.at, unit) < switch)
            for key in ("disturbances", "setpoints")
        }
        duration = fault + _TOO_CLOSE * (switch - fault) + bench.trial_set.period
        scenarios.append(bench.installed(drawn.model_copy(update=early | {"duration": duration}), AS_IT_IS))
    ends = [
        (x, _final_stop(bench, run)) for x, run in zip(scenarios, bench.lenient.run(scenarios), strict=True)
    ]
    stops = [(x, end) for x, end in ends if end is not None and end >= variations.fault_time(x)]
    if not stops:
        return Urgency()
    first = min(end - variations.fault_time(x) for x, end in stops)
    too_soon = sum(end <= variations.switch_time(x) for x, end in stops)
    delay = variations.switch_time(named[0]) - variations.fault_time(named[0])
    cause = (
        f"{too_soon} of {runs} runs stop within the diagnosis delay of {quantity(delay, unit, 3)}, "
        f"the first {quantity(first, unit, 2)} after the fault"
    )
    fastest = delay if campaign.fastest_switch is None else parse_time(campaign.fastest_switch, unit)
    if fastest < min(delay, first):
        after = min(max(fastest, rounded_down(_EARLY_ENOUGH * first)), delay)
        return Urgency(
            after,
            f"it needs a diagnosis within {quantity(after, unit, 3)}, since {cause}",
            False,
            rounded_down(first),
        )
    if too_soon:
        return Urgency(None, f"{cause}; it needs a faster diagnosis, so state one as fastest_switch", True)
    return Urgency()


def _final_stop(bench: Bench, run: EvaluatedRun) -> float | None:
    """A switch forestalls an interlock that trips on the diagnosis itself, and may let another reset."""
    end, interlocks = stopping_time(run), bench.trial_set.configuration.interlocks.values()
    kinds = {event.kind for event in run.finished.events if event.time == end}
    can_be_helped = "diagnosis" in kinds or any(logic.reset or not logic.latch for logic in interlocks)
    return None if "interlock" in kinds and can_be_helped else end
