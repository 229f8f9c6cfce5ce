"""One run in one lane of a machine: its start, what Python does between steps, and how it ended."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from bumpless.controllers.names import TARGET
from bumpless.engine.chance import stream_key
from bumpless.engine.kernel import Machine
from bumpless.engine.limits import Side, sides
from bumpless.engine.sensors import NOISE
from bumpless.model.plant import Plant, symbols
from bumpless.reconfig.entries import Agenda
from bumpless.reconfig.hardware import valve_at_rest
from bumpless.reconfig.supervisor import Supervisor
from bumpless.reconfig.switch import Switchboard
from bumpless.results.detection import detection_scores
from bumpless.results.records import Bound, Event, Trip
from bumpless.scenarios.closed_loop import BROKEN, ClosedLoop
from bumpless.scenarios.operator import Operator
from bumpless.scenarios.plan import Plan
from bumpless.scenarios.recording import LAST_INSTANT, RECORD_PERIODS, TIME
from bumpless.scenarios.scores import nominal_of, read_scores


@dataclass(frozen=True, eq=False, kw_only=True)
class Finished:
    """How a run ended."""

    plan: Plan
    end_time: float
    trip: Trip | None
    failure: str | None
    """Why the numbers broke down, if they did. The rest then means nothing."""
    events: tuple[Event, ...]
    bounds: tuple[Bound, ...]
    scores: dict[str, float]
    """Those of `read_scores`, NaN where undefined; with diagnosers, those of `detection_scores` too."""
    columns: dict[str, NDArray[np.float64]]
    """The layout's recorded signals and "time", or nothing."""

    @property
    def outcome(self) -> str:
        return "failed" if self.failure else "tripped" if self.trip else "completed"


class Execution:
    """Call `prepare`, advance the machine, and `collect`, until that returns the finished run."""

    def __init__(self, plan: Plan, loop: ClosedLoop, machine: Machine, lane: int) -> None:
        self.plan, self._loop, self._machine, self._index = plan, loop, machine, lane
        machine.reset(lane)
        self.lane = machine.lanes[lane]
        self.agenda = Agenda(self.lane, plan.timing)
        self._set_start()
        self.board = Switchboard(self.agenda, loop.room, plan.policy, plan.switches[0].configuration)
        luck = f"{plan.scenario.seed} {plan.scenario.run}"
        self.supervisor = Supervisor(
            self.agenda, self.board, plan.faults, plan.switches, plan.diagnosis, luck
        )
        Operator(self.agenda, self.board, plan.changes)
        self._alarms: set[Side] = set()
        self._rows = np.empty((len(loop.program.columns), 0))
        self._recorded = 0

    def _set_start(self) -> None:
        plan, lane = self.plan, self.lane
        point = plan.plant.operating_point(plan.mode)
        for switch in plan.switches[1:]:
            lane.update(switch.configuration.start)
        lane.update(_plant_at_start(plan.plant, plan.mode, tuple(plan.parameters.items())))
        for name, ring in lane.rings.items():
            lane.values[ring] = point[name.partition(".")[0]]
        lane.update({"$key": stream_key(plan.scenario.seed, plan.scenario.run), NOISE: plan.scenario.noise})
        lane.update({RECORD_PERIODS: plan.record_periods, LAST_INSTANT: plan.timing.last_instant})

    def prepare(self) -> int:
        """Carry out the events of the coming instant. Returns how many steps can follow without Python."""
        self.agenda.carry_out_due()
        return int(min(self.agenda.next_instant, self.plan.timing.last_instant + 1)) - self.agenda.now

    def collect(self) -> Finished | None:
        """Take in what the last steps did."""
        lane, last = self.lane, self.agenda.now - 1
        if self._machine.rows:
            self._keep(self._machine.recorded(self._index))
        if lane["$halt"]:
            tripped = self._watch(last)
            if tripped or lane[BROKEN]:
                return self._finish(last, tripped)
            self.supervisor.listen()
        if last == self.plan.timing.last_instant:
            return self._finish(last, None)
        for integrate in self._loop.references:
            integrate(lane.values)
        return None

    def _keep(self, rows: NDArray[np.float64]) -> None:
        if not self._rows.size:
            most = -(-self.plan.timing.last_instant // self.plan.record_periods) + 1
            self._rows = np.empty((rows.shape[1], most))
        self._rows[:, self._recorded : self._recorded + len(rows)] = rows.T
        self._recorded += len(rows)

    def _watch(self, instant: int) -> Side | None:
        """Log the alarms that have come on, and find the limit that has tripped."""
        tripped = None
        for side in sides(self.plan.plant):
            if side.limit.trips:
                if tripped is None and side.ends_the_run(self.lane[side.nearest]):
                    tripped = side
            elif not self.lane[side.passed]:
                self._alarms.discard(side)
            elif side not in self._alarms:
                self._alarms.add(side)
                self.agenda.log("alarm", side.limit.signal, self._passed(side), instant)
        return tripped

    def _passed(self, side: Side) -> str:
        unit = self.plan.plant.signals[side.limit.signal].unit
        direction = "above" if side.side == "high" else "below"
        return f"{side.limit.description}: {side.limit.signal} {direction} {side.bound:.5g} {unit}"

    def _finish(self, instant: int, tripped: Side | None) -> Finished:
        plan, lane, layout = self.plan, self.lane, self._loop.layout
        end_time = plan.timing.time(instant)
        columns = dict(zip(self._loop.program.columns, self._rows[:, : self._recorded], strict=True))
        if columns:
            columns[TIME] = plan.timing.time(columns[TIME])
        bounds = tuple(
            Bound(s.limit.signal, s.side, s.bound, s.limit.trips, s.limit.description, lane[s.nearest])
            for s in sides(plan.plant)
        )
        read = read_scores(lane, plan.plant, layout.scored, layout.period)
        failure, trip = self._failure(end_time, bounds, columns, read), None
        scores = {name: math.nan if score is None else score for name, score in read.items()}
        if tripped and not failure:
            trip = Trip(
                tripped.limit.signal, end_time, tripped.bound, tripped.side, tripped.limit.description
            )
            self.agenda.log("trip", trip.signal, self._passed(tripped), instant)
        if plan.scenario.diagnosers:
            scores |= detection_scores(self.agenda.events)
        return Finished(
            plan=plan,
            end_time=end_time,
            trip=trip,
            failure=failure,
            events=tuple(self.agenda.events),
            bounds=bounds,
            scores=scores,
            columns=columns,
        )

    def _failure(
        self,
        time: float,
        bounds: tuple[Bound, ...],
        columns: dict[str, NDArray[np.float64]],
        scores: dict[str, float | None],
    ) -> str | None:
        lost = [bound.signal for bound in bounds if not math.isfinite(bound.nearest)]
        lost += [name for name, score in scores.items() if score is not None and not math.isfinite(score)]
        what = "a state of the plant" if self.lane[BROKEN] else lost[0] if lost else None
        if not np.isfinite(self._rows[:, : self._recorded]).all():
            record, column = np.argwhere(~np.isfinite(self._rows[:, : self._recorded].T))[0]
            if what is None or record < self._recorded - 1:
                time, what = columns[TIME][record], list(columns)[column]
        if what is None:
            return None
        message = (
            f"{what} stopped being a finite number by t = {time:.6g} {self.plan.timing.unit}; "
            'look for an unstable loop or an extreme value, or try a shorter period or integrator = "cvodes"'
        )
        if self.plan.plant.defaults.stepper == "rk4" and self.plan.plant.library is None:
            message += '. If the plant is stiff, build it with Defaults(stepper="rosenbrock")'
        return message


@lru_cache(maxsize=64)
def _plant_at_start(plant: Plant, mode: str, parameters: tuple[tuple[str, float], ...]) -> dict[str, float]:
    point = {**plant.operating_point(mode), **dict(parameters)}
    start = point | {nominal_of(part.tag): point[part.tag] for part in (*plant.outputs, *plant.inputs)}
    start |= {output.tag + TARGET: point[output.tag] for output in plant.outputs}
    start |= {delay.symbol.name(): point[delay.source] for delay in plant.dead_times}
    for valve in plant.inputs:
        start |= valve_at_rest(valve.tag, point[valve.tag])
    causes = (*plant.states, *plant.inputs, *plant.disturbances, *plant.parameters)
    roots = _roots(plant)([point[part.tag] for part in causes]).nonzeros()
    return start | {
        f"$root {root.symbol.name()}": value for root, value in zip(plant.roots, roots, strict=True)
    }


@lru_cache(maxsize=32)
def _roots(plant: Plant) -> ca.Function:
    causes = symbols((*plant.states, *plant.inputs, *plant.disturbances, *plant.parameters))
    return ca.Function("roots", [causes], [plant.at_rest(symbols(plant.roots))])
