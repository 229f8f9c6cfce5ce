"""How far a remedy reaches: how late it may come, and where the valve may stick."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from bumpless.commissioning.evaluation import EvaluatedRun
from bumpless.commissioning.generic_trials import signal_scale
from bumpless.commissioning.hardening.bench import Bench, Check, Remedy
from bumpless.commissioning.trial_set import FaultTrials
from bumpless.model.signals import Input
from bumpless.model.units import parse_time
from bumpless.scenarios.scenario import Scenario
from bumpless.simulation.preparation import prepare

_POINTS, _NARROWINGS, _PRECISION, _RETREAT = 4, 5, 0.15, 0.8
_MOST_RETREATS, _OPEN_RANGE, _FEWEST_RUNS = 8, 10, 48
# Where noise decides, the runs that were tried do not show the unluckiest, so a bound keeps only this share.
_ALLOWANCE, _NEARLY = 0.7, 0.85  # of the further wait; of the distance from the usual position


def stopping_time(run: EvaluatedRun) -> float | None:
    """When it trips; or raises the alarm, or sets off the interlock, for which it fails."""
    kinds = ("trip", "alarm", "interlock")
    return next((x.time for x in run.finished.events if x.kind in kinds and x.text in run.problem), None)


def latest_switch(bench: Bench, case: FaultTrials, remedy: Remedy, fresh_seeds: int) -> float:
    """The longest time from the fault to the switch with which the named scenarios pass."""
    first = case.scenarios[0]
    fault, duration = (
        bench.variations.fault_time(first),
        min(parse_time(x.duration, bench.plant.time_unit) for x in case.scenarios),
    )
    drawn = (bench.trial_set.drawn(first, run) for run in range(fresh_seeds if bench.has_draws else 1))
    usual = max(bench.variations.switch_time(x) - bench.variations.fault_time(x) for x in drawn)

    def delayed(delays: Sequence[float], seeds: int) -> list[Check]:
        named = [
            bench.trial_set.drawn(x, run).model_copy(update={"diagnosers": ()})
            for run in bench.fresh(seeds if bench.is_random else 1)
            for x in case.scenarios
        ]
        return [Check(bench.installed(x, remedy, delay), is_named=True) for delay in delays for x in named]

    def passing(delays: Sequence[float]) -> list[bool]:
        return _all_of_each(bench, delayed(delays, 1), len(case.scenarios))

    latest = _edge(usual, bench.first_stop or duration - fault, passing)
    seeds = -(-max(fresh_seeds, _FEWEST_RUNS) // len(case.scenarios))
    for count in range(_MOST_RETREATS):
        if latest <= usual or bench.all_pass(delayed([latest], seeds)):
            return (
                max(usual, rounded_down(usual + _ALLOWANCE * (latest - usual))) if bench.is_random else latest
            )
        latest = rounded_down(usual + (1 - min(0.1 * 2**count, 0.5)) * (latest - usual))
    return usual


def positions(bench: Bench, case: FaultTrials, remedy: Remedy, draws: int) -> tuple[float, float] | None:
    """For one stuck valve, the range around its stated position in which no drawn run trips."""
    [fault, *others] = prepare(case.scenarios[0]).faults
    if others or fault.kind != "stuck":
        return None
    valve = bench.plant.find(fault.target, Input)
    centre = bench.trial_set.at_rest.start.point[valve.tag] if fault.size is None else fault.size
    width = _OPEN_RANGE * signal_scale(bench.plant, valve.tag)
    limits = [x if math.isfinite(x) else centre + math.copysign(width, x) for x in (valve.low, valve.high)]

    def at(position: float, scenario: Scenario, *, is_named: bool) -> Check:
        stuck = tuple(x.replace(value=position, offset=None) for x in scenario.faults)
        scenario = scenario if is_named else bench.lengthened(scenario, remedy)
        return Check(bench.installed(scenario.model_copy(update={"faults": stuck}), remedy), is_named)

    def passing(places: Sequence[float]) -> list[bool]:
        named = [bench.trial_set.drawn(x, 0) for x in case.scenarios]
        corners = [corner for x in named for corner in bench.variations.corners(x)]
        checks = [at(place, x, is_named=x in named) for place in places for x in (*named, *corners)]
        return _all_of_each(bench, checks, len(named) + len(corners))

    ends = [_edge(centre, limit, passing) for limit in limits]
    for _ in range(_MOST_RETREATS):
        runs = bench.fresh(max(draws, 16 * len(case.scenarios)))
        generator = np.random.default_rng([case.scenarios[0].seed, runs[0]])
        trials = [
            (generator.uniform(ends[0], ends[1]), bench.variations.drawn(bench.trial_set.drawn(*each)))
            for each in zip(itertools.cycle(case.scenarios), runs[::2])
        ]
        # Drawn sizes are seldom the worst, so the ends also face the stated ones.
        stated = itertools.cycle(itertools.product(ends, case.scenarios))
        trials += [
            (end, bench.trial_set.drawn(x, run)) for (end, x), run in zip(stated, runs[1::2], strict=False)
        ]
        passes = _all_of_each(bench, [at(*trial, is_named=False) for trial in trials], 1)
        if not (failing := [place for (place, _), passed in zip(trials, passes, strict=True) if not passed]):
            low, high = (
                _towards(centre, centre + _NEARLY * (x - centre))
                if bench.is_random and x not in limits
                else x
                for x in ends
            )
            return low, high
        if below := [x for x in failing if x <= centre]:
            ends[0] = _towards(centre, centre + _RETREAT * (max(below) - centre))
        if above := [x for x in failing if x >= centre]:
            ends[1] = _towards(centre, centre + _RETREAT * (min(above) - centre))
    return centre, centre


def _all_of_each(bench: Bench, checks: Sequence[Check], size: int) -> list[bool]:
    passes = [not run.problem for run in bench.face(checks)]
    return [all(passes[start : start + size]) for start in range(0, len(passes), size)]


def _edge(good: float, far: float, passing: Callable[[Sequence[float]], list[bool]]) -> float:
    """The furthest value towards `far` up to which every one that is tried passes."""
    start = good
    for count in range(_NARROWINGS):
        spaced = np.linspace(good, far, _POINTS + 1 + bool(count))[1 : _POINTS + 1].tolist()
        points = [x if x == far else _towards(start, x) for x in spaced]
        for point, passes in zip(points, passing(points), strict=True):
            if not passes:
                far = point
                break
            good = point
        if abs(far - good) <= _PRECISION * abs(far - start):
            break
    return good


def _towards(centre: float, value: float) -> float:
    """The value rounded to a hundredth or so of its distance from the centre."""
    if value == centre:
        return value
    return round(float(value), 2 - math.floor(math.log10(abs(value - centre))))


def rounded_down(time: float) -> float:
    step = 10.0 ** (math.floor(math.log10(time)) - 2) if time > 0 else 1.0
    return float(f"{math.floor(time / step + 1e-6) * step:.3g}")
