"""The upsets that a healthy structure rides out, and scenarios at drawn sizes and times."""

from collections.abc import Iterator, Sequence
from typing import TypeVar

import numpy as np

from bumpless.commissioning.evaluation import Evaluator
from bumpless.commissioning.generic_trials import generic_situations, signal_scale
from bumpless.commissioning.records import Upset
from bumpless.commissioning.trial_set import TrialSet
from bumpless.controllers.loop import Loop
from bumpless.controllers.names import Names
from bumpless.controllers.structure import internal_signals
from bumpless.model import signals
from bumpless.model.aspects import TARGET, signal_of
from bumpless.model.units import parse_amount, parse_time
from bumpless.reconfig.faults import Fault
from bumpless.scenarios.changes import Disturbance, SetPoint
from bumpless.scenarios.scenario import Scenario

Entry = TypeVar("Entry", Disturbance, SetPoint)
LEAST_SIZE = 0.25
METER_BIAS, MODEL_ERROR = 0.05, 0.02  # at most: of a sensor's scale, and of a parameter's value
_SIZES, QUALIFYING_RUNS = (1.0, 0.5, 0.25), 4
_LATEST = (0.25, 0.6)  # of the time after the switch: the least and the most over which an upset is drawn
_SIZES_AND_TIMES, _ERRORS = 1, 2  # streams of random numbers


class Variations:
    """Other sizes and times for the upsets in a scenario with faults."""

    def __init__(self, trial_set: TrialSet, after: float | None = None) -> None:
        """`after` is the time from a fault to the switch, if that is not the diagnosis delay."""
        self._after = after
        self._trial_set, self._plant = trial_set, trial_set.plant
        self._names = Names(self._plant, internal_signals(self._plant, trial_set.configuration.blocks))

    def _time(self, time: float | str) -> float:
        return parse_time(time, self._plant.time_unit)

    def fault_time(self, scenario: Scenario) -> float:
        return max((self._time(fault.at) for fault in scenario.faults), default=0.0)

    def switch_time(self, scenario: Scenario) -> float:
        """When the last fault is diagnosed; halfway to the end if that is too late to matter."""
        delay, fault = (
            scenario.diagnosis_delay if self._after is None else self._after,
            self.fault_time(scenario),
        )
        delay = self._time((self._plant.defaults.diagnosis_delay or 0.0) if delay is None else delay)
        end = self._time(scenario.duration)
        return fault + delay if fault + delay < end else (fault + end) / 2

    def with_upset(self, scenario: Scenario, upset: Upset) -> Scenario:
        """The upset alone, at its full size and as soon as the switch is made."""
        at, usual = self.switch_time(scenario), self._trial_set.at_rest.start.point
        changes: dict[str, object] = {"name": upset.name, "disturbances": (), "setpoints": (), "initial": {}}
        if upset.is_setpoint:
            changes["setpoints"] = (SetPoint(signal=upset.signal, at=at, change=upset.change),)
        else:
            load = self._plant.find(upset.signal, signals.Disturbance)
            value = float(np.clip(usual[upset.signal] + upset.change, load.low, load.high))
            changes["disturbances"] = (Disturbance(name=upset.signal, at=at, value=value),)
        return scenario.model_copy(update=changes)

    def drawn(self, scenario: Scenario) -> Scenario:
        """Each step at a size and a time that its seed and its run number decide."""
        generator = np.random.default_rng([scenario.seed, scenario.run, _SIZES_AND_TIMES])
        count = len(scenario.disturbances) + len(scenario.setpoints)
        return self._varied(scenario, generator.uniform(LEAST_SIZE, 1, count), generator.random(count))

    def corners(self, scenario: Scenario) -> Iterator[Scenario]:
        """Each step at its full size and its earliest time, with the others small and late."""
        entries = (*scenario.disturbances, *scenario.setpoints)
        for entry, chosen in zip(entries, np.eye(len(entries), dtype=bool), strict=True):
            if entry.series is None:
                yield self._varied(scenario, np.where(chosen, 1, LEAST_SIZE), 1.0 * ~chosen)

    def with_errors(self, scenario: Scenario, sensors: Sequence[str]) -> Scenario:
        """With a bias on each of these sensors, and with parameters that differ from the model's."""
        generator = np.random.default_rng([scenario.seed, scenario.run, _ERRORS])
        point, outputs = self._trial_set.at_rest.start.point, [x.tag for x in self._plant.outputs]
        shares = dict(zip(outputs, generator.uniform(-METER_BIAS, METER_BIAS, len(outputs)), strict=True))
        biases = [
            Fault(kind="bias", target=tag, value=_rounded(shares[tag] * signal_scale(self._plant, tag)))
            for tag in sensors
        ]
        stated = {
            self._plant.find(name, signals.Parameter).tag: value
            for name, value in scenario.parameters.items()
        }
        parameters = {
            x.tag: stated.get(x.tag, point[x.tag])
            * _rounded(1 + generator.uniform(-MODEL_ERROR, MODEL_ERROR))
            for x in self._plant.parameters
        }
        return scenario.model_copy(update={"faults": (*scenario.faults, *biases), "parameters": parameters})

    def _varied(self, scenario: Scenario, sizes: np.ndarray, places: np.ndarray) -> Scenario:
        draws = zip(sizes.tolist(), places.tolist(), strict=True)
        return scenario.model_copy(
            update={
                key: tuple(self._moved(scenario, entry, *next(draws)) for entry in getattr(scenario, key))
                for key in ("disturbances", "setpoints")
            }
        )

    def _moved(self, scenario: Scenario, entry: Entry, size: float, place: float) -> Entry:
        if entry.series is not None:
            return entry
        stated = self._time(entry.at)
        first, last = self._window(scenario, stated)
        at = first + place * (last - first)
        changes: dict[str, float | str] = {"at": at}
        if entry.until is not None:
            changes["until"] = self._time(entry.until) + at - stated
        if isinstance(entry, SetPoint) and entry.change is not None:
            is_share = "%" in str(entry.change)
            change = _rounded(size * parse_amount(entry.change, 100.0))
            changes["change"] = f"{change} %" if is_share else change
        else:
            usual, value = self.step(entry)
            changes["value"] = value if size == 1 else usual + _rounded(size * (value - usual))
        return entry.model_copy(update=changes)

    def step(self, entry: Disturbance | SetPoint) -> tuple[float, float]:
        """The usual value, and the one that an entry goes to. A series counts as a step of one scale."""
        point = self._trial_set.configuration.signals
        if isinstance(entry, SetPoint):
            signal = signal_of(self._names.readable(entry.signal))
            usual = point.get(TARGET.of(signal), point[signal])
            return usual, usual if entry.value is None else entry.value
        load = self._plant.find(entry.name, signals.Disturbance)
        value = load.switched_on if entry.value is None else entry.value
        usual = point[load.tag]
        return usual, usual + signal_scale(self._plant, load.tag) if value is None else value

    def _window(self, scenario: Scenario, stated: float) -> tuple[float, float]:
        """An upset stays on its side of the fault and of the switch."""
        fault, switch = self.fault_time(scenario), self.switch_time(scenario)
        if stated < switch:
            return (0.0, fault) if stated < fault else (fault, switch)
        least, most = (share * (self._time(scenario.duration) - switch) for share in _LATEST)
        return switch, max(stated, switch + min(max(2 * (stated - switch), least), most))


def longest(scenarios: Sequence[Scenario], time_unit: str) -> Scenario:
    return max(scenarios, key=lambda scenario: parse_time(scenario.duration, time_unit))


def ridden_out(trial_set: TrialSet, evaluator: Evaluator) -> tuple[Upset, ...]:
    """Each step of a disturbance or a set point, at the largest of a few sizes that trips no healthy run."""
    named = [scenario for case in trial_set.faults for scenario in case.scenarios]
    if not named:
        return ()
    template, variations = longest(named, trial_set.plant.time_unit), Variations(trial_set)
    steps, passed = list(_steps(trial_set, variations)), dict[str, Upset]()
    for size in _SIZES:
        waiting = [x.replace(change=size * x.change) for x in steps if x.name not in passed]
        healthy = [
            trial_set.drawn(variations.with_upset(template, upset), run).model_copy(update={"faults": ()})
            for upset in waiting
            for run in range(QUALIFYING_RUNS)
        ]
        tripped = {x.name for x, run in zip(healthy, evaluator.sample(healthy), strict=True) if run.problem}
        passed |= {upset.name: upset for upset in waiting if upset.name not in tripped}
    return tuple(passed[upset.name] for upset in steps if upset.name in passed)


def _steps(trial_set: TrialSet, variations: Variations) -> Iterator[Upset]:
    loops = [block for block in trial_set.configuration.blocks if isinstance(block, Loop)]
    for situation in generic_situations(trial_set.at_rest, loops, 1.0, 0.0)[0]:
        for load in (x for x in situation.disturbances if isinstance(x, Disturbance)):
            usual, value = variations.step(load)
            yield Upset(name=situation.name, signal=load.name, change=value - usual)
        for move in (x for x in situation.setpoints if isinstance(x, SetPoint)):
            yield Upset(name=situation.name, signal=move.signal, is_setpoint=True, change=move.change)


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")
