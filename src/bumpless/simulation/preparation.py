"""Checks a scenario against its plant, and turns its names and times into tags and instants."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import chain
from typing import TypeVar

from bumpless.controllers.block import Block
from bumpless.controllers.configuration import Configuration, Shape, configure
from bumpless.controllers.library import builtin_structures, resolver
from bumpless.controllers.names import Names
from bumpless.controllers.structure import NOTHING, STABILISING, Resolver, default_period, internal_signals
from bumpless.model import signals
from bumpless.model.aspects import SETPOINT, TARGET, signal_of
from bumpless.model.errors import InputError, at_place, choose
from bumpless.model.interrupts import stop_if_asked
from bumpless.model.plant import Plant
from bumpless.model.units import first_sample, parse_time, whole_periods
from bumpless.reconfig.diagnosis.watch import Diagnosis
from bumpless.reconfig.entries import Timing
from bumpless.reconfig.fault_kinds import PreparedFault
from bumpless.reconfig.faults import prepare_fault
from bumpless.reconfig.rules import PreparedSwitch, Reconfigure
from bumpless.reconfig.shared_targets import sharing_target, why_not_operated
from bumpless.reconfig.spares import with_spares
from bumpless.reconfig.standby import with_standby
from bumpless.reconfig.switch import SwitchPolicy
from bumpless.results.wording import quantity
from bumpless.scenarios.catalogue import load_plant
from bumpless.scenarios.changes import Disturbance, Manual, SetPoint
from bumpless.scenarios.files import self_contained
from bumpless.scenarios.scenario import Scenario
from bumpless.scenarios.series import sampled
from bumpless.simulation.layout import Layout
from bumpless.simulation.operator import PreparedChange
from bumpless.simulation.start import Start, steady_start, usual_start, with_initial

MAX_STEPS = 1_000_000_000
MAX_RECORDS = 1_000_001
Entry = TypeVar("Entry")
Prepared = TypeVar("Prepared")


@dataclass(frozen=True, eq=False, kw_only=True)
class PreparedRun:
    """A scenario that is known to be runnable."""

    scenario: Scenario
    layout: Layout
    timing: Timing
    mode: str
    start: Start
    record_periods: int
    diagnosis: Diagnosis
    policy: SwitchPolicy
    parameters: Mapping[str, float]
    faults: Sequence[PreparedFault]
    changes: Sequence[PreparedChange]
    switches: Sequence[PreparedSwitch]
    """The first is the starting structure."""

    @property
    def plant(self) -> Plant:
        return self.layout.plant

    @property
    def stream(self) -> tuple[int, int]:
        """What decides its random numbers."""
        return self.scenario.seed, self.scenario.run

    @property
    def most_records(self) -> int:
        return -(-self.timing.last_sample // self.record_periods) + 1

    @property
    def blocks(self) -> list[Block]:
        """Those of every structure that it may use."""
        return [block for each in self.structures for block in each.blocks]

    @property
    def structures(self) -> tuple[Configuration, ...]:
        return tuple(switch.configuration for switch in self.switches)

    def numbered(self, run: int) -> "PreparedRun":
        """The same with another `run`, and so other noise. Nothing that is prepared depends on that."""
        return replace(self, scenario=self.scenario.model_copy(update={"run": run}))


def prepare(scenario: Scenario) -> PreparedRun:
    """Raises InputError for anything that would make the run wrong or impossible."""
    stop_if_asked()
    return _Preparer(self_contained(scenario)).prepare()


def _each(key: str, entries: Sequence[Entry], preparer: Callable[[Entry], Prepared]) -> list[Prepared]:
    prepared = []
    for number, entry in enumerate(entries, start=1):
        with at_place(f"{key} #{number}"):
            prepared.append(preparer(entry))
    return prepared


# Hashing a structure's blocks is slow, and these two do it once for all the runs of a study.
@lru_cache(maxsize=64)
def _configured(resolver: Resolver, name: str, start: Start, mode: str, period: float) -> Configuration:
    blocks = resolver.blocks(name)
    with at_place(f'structure "{name}"'):
        return configure(start.plant, mode, period, blocks, start.moved)


@lru_cache(maxsize=64)
def _shapes(structures: tuple[Configuration, ...]) -> frozenset[Shape]:
    return frozenset(each.shape for each in structures)


@lru_cache(maxsize=64)
def _off_nominal(start: Start) -> set[str]:
    """The disturbances and parameters that its mode has moved."""
    base, outside = start.plant.operating_point(), (*start.plant.disturbances, *start.plant.parameters)
    return {part.tag for part in outside if start.point[part.tag] != base[part.tag]}


class _Preparer:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.plant = scenario, with_spares(load_plant(scenario.plant), scenario.spares)
        self.mode = choose("mode", scenario.mode, self.plant.modes)
        self.structures = {**builtin_structures(self.plant), **scenario.structures}
        self.resolver = resolver(self.plant, scenario.structures)
        for name in scenario.structures:
            if any(name.casefold() == taken.casefold() for taken in builtin_structures(self.plant)):
                raise InputError(
                    f'the structure "{name}" is built in; give yours another name, with that as its base'
                )
            self.resolver.blocks(name)  # even an unused one must be right
        self.timing = self._timing()
        with at_place("parameters"):
            self.parameters = self._by_tag(scenario.parameters, signals.Parameter)
        self.start = self._start()
        self.point = self.start.point
        self.faults = _each(
            "faults", scenario.faults, lambda f: prepare_fault(f, self.plant, self.point, self.timing)
        )
        name, configuration = self._configure(scenario.structure)
        first = PreparedSwitch(name, self.start.configuration or configuration, frozenset(), 0, None, None)
        self.switches = self._with_standby([first, *_each("reconfigure", scenario.reconfigure, self._switch)])
        self.blocks = [block for switch in self.switches for block in switch.configuration.blocks]

    def prepare(self) -> PreparedRun:
        scenario, plant, timing = self.scenario, self.plant, self.timing
        changes = _each("disturbances", scenario.disturbances, self._disturbance)
        changes += chain.from_iterable(_each("setpoints", scenario.setpoints, self._setpoint))
        changes += _each("manual", scenario.manual, self._manual)
        returns = (scenario.released_valves or plant.defaults.released_valves) == "nominal"
        diagnosis = self._diagnosis()
        return PreparedRun(
            scenario=scenario,
            layout=self._layout(changes, diagnosis),
            timing=timing,
            mode=self.mode,
            start=self.start,
            record_periods=self._record_periods(),
            diagnosis=diagnosis,
            policy=SwitchPolicy(timing.periods(self._setting("switch_ramp")), returns),
            parameters=self.parameters,
            faults=self.faults,
            changes=changes,
            switches=self.switches,
        )

    def _start(self) -> Start:
        scenario, plant, mode, period = self.scenario, self.plant, self.mode, self.timing.period
        parameters = tuple(self.parameters.items())
        start, blocks = usual_start(plant, mode, parameters), self.resolver.blocks(scenario.structure)
        if scenario.start == "steady":
            with at_place('start = "steady"'):
                start = steady_start(plant, mode, parameters, period, blocks)
        if not scenario.initial:
            return start
        with at_place("initial"):
            return with_initial(start, self._by_tag(scenario.initial, signals.State), mode, period, blocks)

    def _by_tag(self, given: Mapping[str, float], kind: type[signals.Signal]) -> dict[str, float]:
        values: dict[str, float] = {}
        for name, value in given.items():
            tag = self.plant.find(name, kind).tag
            if values.setdefault(tag, value) != value:
                raise InputError(f"{tag} is given twice, in different spellings; keep one")
        return values

    def _setting(self, key: str) -> float:
        """A time that the scenario or else the plant states, in the plant's unit."""
        stated = getattr(self.scenario, key)
        if stated is None and key == "period":
            stated = default_period(self.scenario.structure, self.structures)
        time = getattr(self.plant.defaults, key) if stated is None else stated
        return parse_time(time or 0.0, self.plant.time_unit)

    def _timing(self) -> Timing:
        unit, period = self.plant.time_unit, self._setting("period")
        duration = parse_time(self.scenario.duration, unit)
        if period == 0 or duration == 0:
            raise InputError(f'{"duration" if period else "period"} must be above zero, such as "1 {unit}"')
        if period > duration * (1 + 1e-9):
            raise InputError(
                f"the period, {period:g} {unit}, is longer than the duration, {duration:g} {unit}; "
                f"mind that a bare number is in {unit}"
            )
        step = min(period, parse_time(self.plant.defaults.max_step or self.plant.defaults.period, unit))
        if duration / step > MAX_STEPS:
            raise InputError(
                f"a duration of {duration:g} {unit} takes {duration / step:.3g} steps, and the limit is "
                f"{MAX_STEPS:,}; shorten it, or lengthen the period"
            )
        return Timing(unit, period, first_sample(duration, period))

    def _record_periods(self) -> int:
        interval = self._setting("record_every")
        if self.scenario.record_every is not None and interval == 0:
            raise InputError("record_every must be above zero; for every instant, make it the period")
        periods = min(whole_periods(interval, self.timing.period), self.timing.last_sample)
        records = self.timing.last_sample // periods + 1
        if records > MAX_RECORDS:
            raise InputError(
                f"the run would have {records:,} records, and the limit is {MAX_RECORDS:,}; "
                "lengthen record_every, or shorten the duration"
            )
        return periods

    def _configure(self, structure: str) -> tuple[str, Configuration]:
        name = choose("structure", structure, [*self.structures, STABILISING, NOTHING])
        return name, _configured(self.resolver, name, self.start, self.mode, self.timing.period)

    def _switch(self, rule: Reconfigure) -> PreparedSwitch:
        name, configuration = self._configure(rule.to)
        parts = frozenset(self.plant.find(part, signals.Input, signals.Output).tag for part in rule.when)
        kinds = {part: {fault.kind for fault in self.faults if fault.target == part} for part in parts}
        failed = sorted(part for part in parts if kinds[part] != {"noise"})
        for count, part in enumerate(failed, start=1):
            for block in configuration.loss(failed[:count]).out_of_control:
                raise InputError(
                    f'"{name}" needs the failed sensor {part} for its loop on {block.output}; switch '
                    f'to a structure without it, such as base = "{name}", drop = ["{block.output}"]'
                )
        delay = None if rule.after is None else self.timing.periods(rule.after)
        start, end = self.timing.span(rule.at or 0.0, rule.until)
        return PreparedSwitch(name, configuration, parts, start, end, delay)

    def _with_standby(self, switches: list[PreparedSwitch]) -> list[PreparedSwitch]:
        names, alone = tuple(x.name for x in switches), tuple(x.configuration for x in switches)
        joined = with_standby(names, alone, self.timing.period)
        return [replace(switch, configuration=x) for switch, x in zip(switches, joined, strict=True)]

    def _change(
        self, kind: str, signal: str, entry: Disturbance | SetPoint | Manual, value: float | None
    ) -> PreparedChange:
        series = None
        if not isinstance(entry, Manual) and entry.series is not None:
            series = sampled(self.plant, entry.series, entry.through, self.timing)
        part = self.plant.signals.get(signal)
        if kind != "setpoint" and isinstance(part, signals.Disturbance | signals.Input):
            for level in (min(series[1]), max(series[1])) if series else (value,):
                if level is not None and not part.low <= level <= part.high:
                    raise InputError(f"{signal} cannot be {level:g}; its range is {part.low:g}…{part.high:g}")
        start, end = self.timing.span(entry.at, entry.until)
        return PreparedChange(
            kind=kind,
            signal=signal,
            start=start,
            end=end,
            ramp_periods=self.timing.periods(entry.over),
            value=value,
            change=entry.change if isinstance(entry, SetPoint) else None,
            series=series,
        )

    def _disturbance(self, entry: Disturbance) -> PreparedChange:
        part = self.plant.find(entry.name, signals.Disturbance)
        value = part.switched_on if entry.value is None else entry.value
        if value is None and entry.series is None:
            raise InputError(
                f"{part.tag} needs a value; its nominal one is {quantity(part.nominal, part.unit, 6)}"
            )
        return self._change("disturbance", part.tag, entry, value)

    def _names(self) -> Names:
        return Names(self.plant, internal_signals(self.plant, self.blocks))

    def _setpoint(self, entry: SetPoint) -> list[PreparedChange]:
        """A change for each signal of the quantity that has a loop, so that it outlasts a switch."""
        names = self._names()
        signal = names.controllable(signal_of(names.readable(entry.signal)))
        free = {name.removesuffix(TARGET) for b in self.blocks for name in b.inputs if name.endswith(TARGET)}
        structures = [switch.configuration for switch in self.switches]
        moved = [tag for tag in sharing_target(structures, signal) if tag in free]
        if not moved:
            master = next((block for block in self.blocks if block.output == SETPOINT.of(signal)), None)
            cause = (
                f"a master moves it ({master.describe()})" if master else "no loop takes it from the operator"
            )
            choices = f"choose from {', '.join(sorted(free))}" if free else "add a loop"
            if not master and (why := why_not_operated(structures, signal)):
                cause, choices = why
            raise InputError(f"the set point of {signal} cannot be set, since {cause}; {choices}")
        target = self.switches[0].configuration.signals.get(TARGET.of(signal), self.point.get(signal))
        if target == 0 and "%" in str(entry.change):
            raise InputError(f"{entry.change} of a set point of 0 is nothing; give a plain number")
        usual = {tag: target for each in reversed(structures) for tag, target in each.targets.items()}
        return [replace(self._change("setpoint", tag, entry, entry.value), usual=usual[tag]) for tag in moved]

    def _manual(self, entry: Manual) -> PreparedChange:
        signal = self._names().writable(entry.loop)
        if signal not in self.plant.signals and all(block.output != signal for block in self.blocks):
            raise InputError(f"no loop moves {signal}; a loop is named by what it moves")
        return self._change("manual", signal, entry, entry.value)

    def _diagnosis(self) -> Diagnosis:
        scenario, plant, timing = self.scenario, self.plant, self.timing
        delay = timing.periods(self._setting("diagnosis_delay"))
        if not scenario.diagnosers:
            return Diagnosis(delay, [], [])

        from bumpless.reconfig.diagnosis.preparation import prepare_detector, prepare_ideal

        ideal, detectors = [], []
        for number, entry in enumerate(scenario.diagnosers, start=1):
            with at_place(f"diagnosers #{number}"):
                if entry.kind == "ideal":
                    ideal.append(prepare_ideal(entry, number, plant, timing, delay))
                else:
                    detectors.append(
                        prepare_detector(entry, number, plant, self.mode, timing.period, noise=scenario.noise)
                    )
        return Diagnosis(delay, ideal, detectors)

    def _layout(self, changes: list[PreparedChange], diagnosis: Diagnosis) -> Layout:
        lost = diagnosis.may_lose(self.faults)
        manual = {change.signal for change in changes if change.kind == "manual"}
        configurations = [switch.configuration for switch in self.switches]
        manual |= {gate.output for each in configurations for gate in each.interlocks}
        pausable = frozenset().union(*(each.idle(lost, manual) for each in configurations))
        leaves_out = any(each.loss(lost).left_out for each in configurations if lost)
        moved = {change.signal for change in changes if change.kind == "disturbance"}
        with at_place("record"):
            states = {self.plant.find(name, signals.State).tag for name in self.scenario.record}
        return Layout(
            states=frozenset(states.union(state.tag for state in self.plant.states if state.is_recorded)),
            history=self.start.history(self.timing.period),
            plant=self.plant,
            period=self.timing.period,
            integrator=self.scenario.integrator,
            structures=_shapes(tuple(configurations)),
            switches=len(configurations) > 1 or bool(pausable) or leaves_out,
            pausable=pausable,
            faults=frozenset((fault.kind, fault.target) for fault in self.faults),
            varied=frozenset(moved.union(self.parameters, _off_nominal(self.start))),
            noise=self.scenario.noise,
            mixed=bool(self.scenario.noise_mix),
            series=frozenset(change.moved for change in changes if change.series),
            detectors=frozenset(prepared.detector for prepared in diagnosis.detectors),
        )
