"""Decides whether a fixed stepper's run can be believed, and says why not."""

import math
from collections.abc import Mapping
from typing import Protocol

from bumpless.engine.integrators.step_check import Sweep
from bumpless.model.plant import Plant
from bumpless.model.units import parse_time
from bumpless.reconfig.fault_kinds import FAULT_KINDS
from bumpless.results.records import Trip
from bumpless.results.wording import quantity
from bumpless.simulation.preparation import PreparedRun

# Shares of the range that an output sweeps in the run.
_MOST_IN_A_PERIOD, _MOST_IN_AN_EXTREME, _MOST_IN_THE_MEAN = 0.1, 0.05, 0.02
_MOST_PERIODS_LATE, _MOST_SHARE_LATE = 2, 0.02
VERIFIED_FACTOR = 1.5
"""A built-in plant's step is verified for parameters within this factor of their nominal values."""


class Ending(Protocol):
    """What is compared of two runs."""

    @property
    def end_time(self) -> float: ...
    @property
    def trip(self) -> Trip | None: ...
    @property
    def failure(self) -> str | None: ...
    @property
    def sweeps(self) -> Mapping[str, Sweep]: ...


def plainly_too_coarse(prepared: PreparedRun, sweeps: Mapping[str, Sweep]) -> str | None:
    """The failure, if the error of a single period is large."""
    for tag, sweep in sweeps.items():
        if sweep.worst_error and sweep.exceeds(sweep.worst_error, _MOST_IN_A_PERIOD):
            error = _amount(prepared.plant, tag, sweep.worst_error)
            effect = f"is off by {error} within one period" if sweep.worst_error < math.inf else "becomes NaN"
            return _too_coarse(prepared, f"{tag} {effect}")
    return None


def is_in_doubt(prepared: PreparedRun) -> bool:
    """Whether a run with a fixed stepper has to be repeated with error control."""
    plant = prepared.plant
    if prepared.layout.integrator != "native" or plant.defaults.stepper == "adaptive" or not plant.states:
        return False
    if not plant.is_verified or prepared.scenario.initial:
        return True
    nominal = plant.operating_point()
    factors = (value / nominal[tag] for tag, value in prepared.parameters.items())
    return any(not 1 / VERIFIED_FACTOR <= factor <= VERIFIED_FACTOR for factor in factors)


def disagreement(prepared: PreparedRun, fixed: Ending, check: Ending) -> str | None:
    """The failure of a fixed stepper's run, given the same run with error control; None if it stands."""
    if check.failure:
        return check.failure
    late = abs(fixed.end_time - check.end_time)
    allowed = _MOST_PERIODS_LATE * prepared.timing.period + _MOST_SHARE_LATE * check.end_time
    if fixed.failure or _limit(fixed.trip) != _limit(check.trip) or late > allowed:
        ends, should_end = _end(prepared, fixed), _end(prepared, check)
        return _too_coarse(prepared, f"the run {ends}, but with error control it {should_end}")
    # At a trip outputs move too fast to compare, and one slip of a sticking valve changes all that follows.
    if fixed.trip or prepared.plant.sticking or any(FAULT_KINDS[x.kind].slips for x in prepared.faults):
        return None
    for tag, sweep in fixed.sweeps.items():
        right = check.sweeps[tag]
        for found, extreme in ((sweep.lowest, right.lowest), (sweep.highest, right.highest)):
            if right.exceeds(abs(found - extreme), _MOST_IN_AN_EXTREME):
                reached, expected = (_amount(prepared.plant, tag, value) for value in (found, extreme))
                return _too_coarse(prepared, f"{tag} reaches {reached}, but with error control {expected}")
        means = [each.total / (prepared.timing.last_sample + 1) for each in (sweep, right)]
        if right.exceeds(abs(means[0] - means[1]), _MOST_IN_THE_MEAN):
            mean, expected = (_amount(prepared.plant, tag, value) for value in means)
            return _too_coarse(prepared, f"the mean of {tag} is {mean}, but with error control {expected}")
    return None


def _limit(trip: Trip | None) -> tuple[str, str] | None:
    return (trip.signal, trip.side) if trip else None


def _end(prepared: PreparedRun, run: Ending) -> str:
    time = f"{run.end_time:.6g} {prepared.timing.unit}"
    if run.failure:
        return f"stops being a finite number at {time}"
    return f"trips on {run.trip.signal} {run.trip.side} at {time}" if run.trip else "completes"


def _amount(plant: Plant, tag: str, value: float) -> str:
    return quantity(value, plant.signals[tag].unit)


def _too_coarse(prepared: PreparedRun, evidence: str) -> str:
    defaults, unit = prepared.plant.defaults, prepared.timing.unit
    step = min(prepared.timing.period, parse_time(defaults.max_step or defaults.period, unit))
    remedy = (
        "leave the stepper out of the plant's Defaults, so that it controls its error, or shorten max_step"
    )
    if prepared.plant.is_verified:
        remedy = (
            'for parameters or states this far from nominal, shorten the period or use integrator = "cvodes"'
        )
    return (
        f'the fixed step of {step:.4g} {unit} of the stepper "{defaults.stepper}" is unstable or too coarse: '
        f"{evidence}; {remedy}"
    )
