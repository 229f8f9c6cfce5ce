"""The linear model on which loops are proposed: the remnant with its free loops open, and what matters."""

import math
import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bumpless.commissioning.generic_trials import signal_scale
from bumpless.commissioning.hardening.bench import Bench
from bumpless.commissioning.hardening.envelope import longest
from bumpless.commissioning.hardening.remnant import Remnant, in_control
from bumpless.controllers.block import OperatorSetPoint
from bumpless.design.dynamics.linear import model_at
from bumpless.design.dynamics.resting.saturation import usual_rest
from bumpless.design.dynamics.systems import Complex, connect, frequency_response, reduced
from bumpless.design.synthesis.loop_closing import OpenPlant, Sensor, contour
from bumpless.model import signals
from bumpless.model.aspects import SETPOINT
from bumpless.model.solving.steady import Array
from bumpless.model.units import parse_time
from bumpless.reconfig.shared_targets import lines_of

_SCALES_IN_A_RANGE = 10  # for a set point, or a valve without limits
_HANDLE_LOAD, _ENVELOPE_LOAD = 0.01, 0.3  # of a handle's range; of an upset that a plan may give up on
_CONTROLLED_WEIGHT, _LOST_WEIGHT = 0.01, 0.3
_LEAST_TRAVEL = 0.02  # of the range


class Emphasis(NamedTuple):
    """Weights beside that of 1 on a signal which reaches its trip limit."""

    product: float
    """On an error of one scale."""
    wandering: float
    """On any other output's move of one scale. A plant that stays near its operating point stays linear."""
    valves: float
    """On a move of half a valve's range."""


class LinearView:
    """Raises BumplessError if the healthy plant has no steady state."""

    def __init__(self, remnant: Remnant, bench: Bench) -> None:
        self._remnant, self._bench, self._plant = remnant, bench, bench.plant
        trial_set, run = bench.trial_set, bench.trial_set.at_rest
        self._nominal, self._period = trial_set.configuration, trial_set.period
        stated = tuple(x for x in self._nominal.blocks if not isinstance(x, OperatorSetPoint))
        with warnings.catch_warnings(action="ignore"):
            steady, _ = usual_rest(
                self._plant, stated, run.mode, self._period, frozenset(run.parameters.items())
            )
        self.point = steady.point
        self._parts = model_at(steady, open=[*remnant.free, *sorted(remnant.idle)])._parts
        scenario = longest([x for case in bench.cases for x in case.scenarios], self._plant.time_unit)
        span = parse_time(scenario.duration, self._plant.time_unit) - bench.variations.switch_time(scenario)
        self.horizon = max(0.7 * span, 30 * self._period)
        own = [x.tag for x in (*self._plant.outputs, *self._plant.inputs)]
        self._signals = list(dict.fromkeys((*own, *remnant.sensors)))
        stuck = [x.target for x in remnant.faults if x.target in remnant.stuck - remnant.fixed.keys()]
        self._causes = list(
            dict.fromkeys((*remnant.handles, *stuck, *(x.tag for x in self._plant.disturbances)))
        )
        poles = np.linalg.eigvals(
            reduced(connect(self._parts, self._causes, self._signals, 3), self._period).A
        )
        self._s = contour(self.horizon, self._period, poles + 0j)
        self._unstable = int((poles.real > 1 / self.horizon).sum())
        self._response = frequency_response(self._parts, self._causes, self._signals, -1j * self._s)
        outputs = [name not in remnant.handles for name in self._signals]
        self._response[:, outputs, : len(remnant.handles)] *= np.exp(-self._s * self._period)[:, None, None]

    def scale(self, name: str) -> float:
        if name in self._plant.signals:
            return signal_scale(self._plant, name)
        if (line := lines_of(self._nominal).get(name)) and line.slope:
            return abs(line.slope) * signal_scale(self._plant, line.sensor)
        return abs(self.point[name]) / 10 or 1.0

    def weighted(self, emphasis: Emphasis) -> OpenPlant:
        remnant, plant, rows = self._remnant, self._plant, {x: at for at, x in enumerate(self._signals)}
        means, peaks, travel = np.zeros(len(rows)), np.zeros(len(rows)), np.full((len(rows), 2), math.inf)
        weights = {x.tag: emphasis.wandering for x in plant.outputs if not x.spare_of}
        for tag in weights.keys() & in_control(self._nominal, (), ()):
            weights[tag] += _LOST_WEIGHT if tag in remnant.unusable else _CONTROLLED_WEIGHT
        for tag, weight in (weights | dict.fromkeys(self._bench.trial_set.product, emphasis.product)).items():
            means[rows[tag]] = weight / self.scale(tag) ** 2
        for limit in plant.limits:
            if limit.signal in rows and (limit.trips or self._bench.trial_set.fault_requirements.no_alarm):
                room = min(abs(end - self.point[limit.signal]) for end in (limit.low, limit.high))
                peaks[rows[limit.signal]] += 1 / max(room, self.scale(limit.signal) / 10) ** 2
        for valve in (valve for valve in plant.inputs if valve.tag not in remnant.stuck):
            span, position = self._range(valve.tag), self.point[valve.tag]
            peaks[rows[valve.tag]] = emphasis.valves / (span / 2) ** 2
            is_bypassed = valve.tag in remnant.stand_ins.names
            rooms = 0.0 if is_bypassed else position - valve.low, valve.high - position
            travel[rows[valve.tag]] = np.maximum(rooms, _LEAST_TRAVEL * span)
        guarded = {*self._bench.trial_set.product, *(limit.signal for limit in plant.limits)}
        slaves = {x.cv for x in remnant.free.values() if SETPOINT.of(x.cv) in remnant.free}
        slaves |= {x.cv for x in remnant.usual} - guarded
        ranges = {handle: self._range(handle) for handle in remnant.handles}
        ranges |= {SETPOINT.of(cv): _SCALES_IN_A_RANGE * self.scale(cv) for cv in sorted(slaves)}
        sensors = {name: self._sensor(name) for name in remnant.sensors}
        weighting = means, peaks, travel, ranges, sensors, remnant.usual
        return OpenPlant(
            self._s, self._with_loads, self._signals, remnant.handles, self._unstable, *weighting
        )

    def _range(self, handle: str) -> float:
        """For a signal that other blocks pass on, as far as takes some valve through its range."""
        if isinstance(valve := self._plant.signals.get(handle), signals.Input):
            span = valve.high - valve.low
            return span if math.isfinite(span) else _SCALES_IN_A_RANGE * self.scale(handle)
        effects = abs(self._response[:, :, self._causes.index(handle)])
        shares = [effects[:, self._signals.index(x.tag)] / self._range(x.tag) for x in self._plant.inputs]
        reach = np.median(np.max(shares, axis=0))  # at the lowest frequencies the open plant runs away
        return float(1 / reach) if reach else _SCALES_IN_A_RANGE * self.scale(handle)

    def _sensor(self, name: str) -> Sensor:
        plant, scale = self._plant, self.scale(name)
        behind = [plant.find(tag, signals.Output) for tag in sorted(plant.sensors_behind.get(name, ()))]
        shares = [
            (x.noise or 0.0) / self.scale(x.tag) for x in behind if self._bench.trial_set.campaign.noise
        ]
        every = max((self._period, *(x.analyser_period or 0.0 for x in behind)))
        return Sensor(scale, scale * math.hypot(*shares), every)

    @cached_property
    def _with_loads(self) -> Complex:
        handles = self._response[:, :, : len(self._remnant.handles)].copy()
        effects = self._response * (np.array(self._signals)[:, None] != np.array(self._causes))
        for fault in self._remnant.faults:
            if fault.kind == "effectiveness" and fault.target in self._remnant.handles:
                at = self._causes.index(fault.target)
                handles[:, :, at] -= (1 - (fault.size or 0.0)) * effects[:, :, at]
        loads = effects @ np.unique(np.array(list(self._loads())), axis=0).T
        return np.concatenate([handles, loads[:, :, loads.any(axis=(0, 1))]], axis=2)

    def _loads(self) -> Iterator[Array]:
        """Steps in the causes: the scenarios, their upsets, the envelope, and a little of each handle."""
        bench = self._bench

        def step(cause: str, size: float) -> Array:
            return size * (np.array(self._causes) == cause)

        offset = step("", 0.0)
        for fault in self._remnant.faults:
            if fault.size is not None and fault.kind in ("stuck", "effectiveness"):
                usual = self.point[fault.target]
                offset += step(fault.target, fault.size * (1 if fault.kind == "stuck" else usual) - usual)
        yield offset
        for scenario in (scenario for case in bench.cases for scenario in case.scenarios):
            tags = [self._plant.find(entry.name, signals.Disturbance).tag for entry in scenario.disturbances]
            ends = [bench.variations.step(entry) for entry in scenario.disturbances]
            steps = [step(tag, value - usual) for tag, (usual, value) in zip(tags, ends, strict=True)]
            yield from (offset + each for each in (sum(steps), *steps))
        for upset in (upset for upset in bench.envelope if not upset.is_setpoint):
            yield step(upset.signal, upset.change * (1 if bench.keeps_authority else _ENVELOPE_LOAD))
        for handle in self._remnant.handles:
            yield step(handle, _HANDLE_LOAD * self._range(handle))
