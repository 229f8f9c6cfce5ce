"""Whether the plant settles under a remedy, or for how long that holds it."""

import itertools
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from bumpless.commissioning.drawn.filling import with_extreme_sizes
from bumpless.commissioning.evaluation import EvaluatedRun
from bumpless.commissioning.hardening.bench import Bench, Remedy
from bumpless.commissioning.hardening.reach import rounded_down, stopping_time
from bumpless.commissioning.trial_set import FaultTrials
from bumpless.model.units import parse_time
from bumpless.scenarios.scenario import Scenario
from bumpless.simulation.preparation import prepare

_LONGER, _MOST_PERIODS, _LONG_RUNS, _DRAWN_RUNS, _DRAWS_SEEN = 10, 4_000_000, 8, 32, 300
_ALLOWANCE = 0.9  # the runs that were tried do not show the unluckiest


class Lasting(NamedTuple):
    """Times count from the fault."""

    holds_for: float | None
    """Until the first shutdown; None if there is none."""
    followed_for: float
    limit: str = ""
    """The signal that ends it."""


class _End(NamedTuple):
    time: float
    signal: str
    scenario: str


def lasting(bench: Bench, case: FaultTrials, remedy: Remedy, seeds: int) -> Lasting:
    """A few long runs find whether anything ends it, and then many shorter ones how soon that can be."""
    scenarios = [_prolonged(bench, remedy, scenario) for scenario in _samples(bench, case)]
    runs = bench.lenient.run(scenarios)
    followed = min(_after_fault(bench, x, parse_time(x.duration, bench.plant.time_unit)) for x in scenarios)
    if not (ends := _shutdowns(bench, scenarios, runs) or _headings(bench, scenarios, runs)):
        return Lasting(None, rounded_down(followed))
    first = min(ends)
    if bench.is_random and first.time <= followed:
        stopping = [x for x in case.scenarios if x.name in {end.scenario for end in ends}]
        again = [_until(bench, remedy, x, first.time) for x in _cycled(bench, stopping, seeds)]
        first = min([first, *_shutdowns(bench, again, bench.lenient.run(again))])
        first = first._replace(time=_ALLOWANCE * first.time)
    return Lasting(rounded_down(max(first.time, 0.0)), rounded_down(followed), first.signal)


def _samples(bench: Bench, case: FaultTrials) -> list[Scenario]:
    """With draws there are more, and among them those with the least and the most of each size."""
    found = _cycled(bench, case.scenarios, _DRAWN_RUNS if bench.has_draws else _LONG_RUNS)
    for scenario in case.scenarios if bench.has_draws else ():
        many = [bench.trial_set.drawn(scenario, run) for run in bench.fresh(_DRAWS_SEEN)]
        for at in with_extreme_sizes([prepare(each) for each in many]):
            found += [many[at], *bench.variations.corners(many[at])]
    return found


def _cycled(bench: Bench, named: Sequence[Scenario], least: int) -> list[Scenario]:
    """Each scenario and each of its corners at least once, on fresh runs."""

    def forms(scenario: Scenario) -> list[Scenario]:
        return [scenario, *bench.variations.corners(scenario)]

    kinds = [(scenario, form) for scenario in named for form in range(len(forms(scenario)))]
    numbered = zip(itertools.cycle(kinds), bench.fresh(max(least, len(kinds))))
    return [forms(bench.trial_set.drawn(scenario, run))[form] for (scenario, form), run in numbered]


def _prolonged(bench: Bench, remedy: Remedy, scenario: Scenario) -> Scenario:
    unit = bench.plant.time_unit
    stated = parse_time(scenario.duration, unit)
    wanted = max(_LONGER * stated, parse_time(bench.lengthened(scenario, remedy).duration, unit))
    affordable = min(wanted, _MOST_PERIODS * bench.trial_set.period)
    return _of_length(bench, remedy, scenario, max(stated, affordable))


def _until(bench: Bench, remedy: Remedy, scenario: Scenario, time: float) -> Scenario:
    stated = parse_time(scenario.duration, bench.plant.time_unit)
    return _of_length(bench, remedy, scenario, max(stated, bench.variations.fault_time(scenario) + time))


def _of_length(bench: Bench, remedy: Remedy, scenario: Scenario, duration: float) -> Scenario:
    changes = {"duration": duration, "record_every": max(duration / 2000, bench.trial_set.period)}
    return bench.stressed(scenario.model_copy(update=changes), remedy)


def _after_fault(bench: Bench, scenario: Scenario, time: float) -> float:
    return time - bench.variations.fault_time(scenario)


def _shutdowns(bench: Bench, scenarios: Sequence[Scenario], runs: Sequence[EvaluatedRun]) -> list[_End]:
    return [
        _End(_after_fault(bench, x, time), run.finished.trip.signal if run.finished.trip else "", x.name)
        for x, run in zip(scenarios, runs, strict=True)
        if (time := stopping_time(run)) is not None
    ]


def _headings(bench: Bench, scenarios: Sequence[Scenario], runs: Sequence[EvaluatedRun]) -> list[_End]:
    """Noise can mimic a trend in one run, but hardly in most runs of a scenario, or of the same draws."""
    heading = [(x, run.heading) for x, run in zip(scenarios, runs, strict=True) if run.heading]
    count, seen = Counter(x.name for x in scenarios), Counter(x.name for x, _ in heading)
    believed = [(x, end) for x, end in heading if 2 * seen[x.name] > count[x.name]]
    if bench.has_draws and heading and not believed:
        again = [x.model_copy(update={"run": run}) for x, _ in heading for run in bench.fresh(2)]
        repeats = [run.heading for run in bench.lenient.run(again)]
        believed = [each for at, each in enumerate(heading) if all(repeats[2 * at : 2 * at + 2])]
    return [_End(_after_fault(bench, x, time), bound.signal, x.name) for x, (time, bound) in believed]
