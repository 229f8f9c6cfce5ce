"""One run in one lane of a machine: its start, what Python does between steps, and how it ended."""

import copy
import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from bumpless.engine.compiler.kernel import ONE_AT_A_TIME, Lane, Machine
from bumpless.engine.compiler.program import HALT, MIX, STREAM_KEY
from bumpless.engine.compiler.random_numbers import stream_key
from bumpless.engine.integrators.adaptive import STALL, Stall
from bumpless.engine.integrators.close_calls import FINE, ORDINARY, TOLERANCE_FACTOR, fine_periods
from bumpless.engine.integrators.step_check import Sweep, read_sweeps
from bumpless.engine.limits import Side, sides
from bumpless.engine.sensors import NOISE
from bumpless.engine.signals import Aspects
from bumpless.reconfig.entries import Agenda, Turn
from bumpless.reconfig.supervisor import Supervisor
from bumpless.reconfig.switch import Switchboard
from bumpless.results.detection import detection_scores
from bumpless.results.records import Bound, Event, Trip
from bumpless.results.wording import quantity
from bumpless.simulation.closed_loop import ClosedLoop
from bumpless.simulation.coarse_steps import is_in_doubt, plainly_too_coarse
from bumpless.simulation.failures import BROKEN, Breakdown
from bumpless.simulation.operator import Operator
from bumpless.simulation.preparation import PreparedRun
from bumpless.simulation.recording import TIME, Recorder
from bumpless.simulation.scores import read_error_sums, read_scores
from bumpless.simulation.starting_values import starting_values


@dataclass(frozen=True, eq=False, kw_only=True)
class Finished:
    """How a run ended."""

    prepared: PreparedRun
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
    sweeps: dict[str, Sweep]
    """By output, where a fixed stepper is watched."""
    in_doubt: bool
    """Whether only the same run with error control can tell if a fixed step was short enough."""
    fine_periods: range
    """If it came so close to a trip limit that it must be repeated, the periods that need fine steps."""
    at_events: dict[float, dict[str, float]]
    """By the time of an event, the recorded signals' error sums just before it."""

    @property
    def outcome(self) -> str:
        return "failed" if self.failure else "tripped" if self.trip else "completed"


def has_news(lane: Lane, loop: ClosedLoop) -> bool:
    """If not, `Execution.take_in` has nothing to do before the run's end."""
    return bool(lane[HALT] or lane[STALL] or loop.references)


class Execution:
    """Call `carry_out_events`, advance the machine, and `collect`, until that returns the finished run."""

    def __init__(self, prepared: PreparedRun, loop: ClosedLoop, machine: Machine, lane: int) -> None:
        self.prepared, self._loop, self._machine, self._index = prepared, loop, machine, lane
        machine.reset(lane)
        self.lane = copy.copy(machine.lanes[lane])  # its own, so that it can move
        self.agenda = Agenda(self.lane, prepared.timing)
        operated = frozenset(change.signal for change in prepared.changes)
        slots, values, waiting = starting_values(loop, prepared.start, prepared.structures, operated)
        self.lane.values[slots] = values
        self._set_start()
        first = prepared.structures[0]
        self.board = Switchboard(self.agenda, loop.sequence, loop.faceplates, prepared.policy, first, waiting)
        stream = "{} {}".format(*prepared.stream)
        self.supervisor = Supervisor(
            self.agenda, self.board, prepared.faults, prepared.switches, prepared.diagnosis, stream
        )
        Operator(self.agenda, self.board, prepared.changes)
        self._alarms: set[Side] = set()
        self._rows = np.empty((len(loop.program.columns), 0))
        self._recorded = 0
        self._stalled: str | None = None
        """Why the integrator gave up in the last period. The run ends at the next instant."""
        self._is_repeat = False
        self._summed = loop.summed
        self._at_events: dict[float, dict[str, float]] = {}

    def take_fine_steps(self, periods: range) -> None:
        """Make this run the repeat that `Finished.fine_periods` asks for."""
        self._is_repeat = True
        for sample, factor in ((periods.start, FINE), (periods.stop, ORDINARY)):
            self.agenda.add(sample, Turn.STARTING, partial(self.lane.update, {TOLERANCE_FACTOR: factor}))

    def _set_start(self) -> None:
        prepared, lane = self.prepared, self.lane
        lane.fill_rings()
        if STREAM_KEY in lane:
            lane[STREAM_KEY] = stream_key(*prepared.stream)
        if mix := prepared.scenario.noise_mix:
            listed = [x for run, weight in mix for x in (stream_key(prepared.scenario.seed, run), weight)]
            first, lane[MIX.length] = int(lane[MIX.first_slot]), len(listed)
            lane.values[first : first + len(listed)] = listed
        lane[NOISE] = prepared.scenario.noise
        lane.update(Recorder().set_to(every=prepared.record_periods, last_sample=prepared.timing.last_sample))

    def move_to(self, machine: Machine, lane: int) -> None:
        """Go on in a lane that has been given this run's state."""
        self._machine, self._index = machine, lane
        self.lane.move_to(machine.lanes[lane].values)

    def carry_out_events(self) -> int:
        """Carry out the events of the coming instant. Returns how many steps can follow without Python."""
        logged = len(self.agenda.events)
        self.agenda.carry_out_due()
        if self._summed and len(self.agenda.events) > logged:
            time = self.prepared.timing.time(self.agenda.now)
            self._at_events[time] = read_error_sums(self.lane, self._summed)
        return int(min(self.agenda.next_sample, self.prepared.timing.last_sample + 1)) - self.agenda.now

    def collect(self) -> Finished | None:
        """Take in what the last steps did."""
        self.keep_records()
        return self.take_in()

    @property
    def has_news(self) -> bool:
        return has_news(self.lane, self._loop)

    def take_in(self) -> Finished | None:
        """`collect`, once the records have been kept."""
        lane, last = self.lane, self.agenda.now - 1
        if lane[HALT]:
            self.board.listen()
            tripped = self._watch(last)
            if tripped or lane[BROKEN]:
                return self._finish(last, tripped)
            self.supervisor.listen()
        if last == self.prepared.timing.last_sample:
            return self._finish(last, None)
        for integrate in self._loop.references:
            if not lane[STALL]:
                integrate(lane.values)
        if lane[STALL]:  # now, while the inputs are still those of that period
            timing, integrator = self.prepared.timing, self._loop.layout.integrator
            with ONE_AT_A_TIME:
                breakdown = self._breakdown(timing.time(last + 1))
                self._stalled = breakdown.of_integration(Stall(int(lane[STALL])), timing.period, integrator)
        return None

    def keep_records(self) -> None:
        if not self._machine.rows:
            return
        rows = self._machine.recorded(self._index)
        self._own_records()
        self._rows[:, self._recorded : self._recorded + len(rows)] = rows.T
        self._recorded += len(rows)

    def take_records_of(self, other: "Execution") -> None:
        """Those of a run with the same past. They are copied only once this one goes on alone."""
        if other is not self:
            self._rows, self._recorded = other._rows[:, : other._recorded], other._recorded

    def _own_records(self) -> None:
        if self._rows.shape[1] == 0 or not self._rows.flags.owndata:
            past, self._rows = self._rows, np.empty((len(self._rows), self.prepared.most_records))
            self._rows[:, : self._recorded] = past

    def _watch(self, sample: int) -> Side | None:
        """Log the alarms that have come on, and find the limit that has tripped."""
        tripped = None
        for side in sides(self.prepared.plant):
            if side.limit.trips:
                if tripped is None and side.ends_the_run(self.lane[side.seen.nearest]):
                    tripped = side
            elif not self.lane[side.seen.passed]:
                self._alarms.discard(side)
            elif side not in self._alarms:
                self._alarms.add(side)
                self.agenda.log("alarm", side.limit.signal, self._passed(side), sample)
        return tripped

    def _passed(self, side: Side) -> str:
        unit = self.prepared.plant.signals[side.limit.signal].unit
        direction = "above" if side.side == "high" else "below"
        text = f"{side.limit.description}: {side.limit.signal} {direction} {quantity(side.bound, unit, 5)}"
        if self._loop.watches_peaks and side.allows(self.lane[Aspects(side.limit.signal).true]):
            text += ", between two control instants"
        return text

    def _finish(self, sample: int, tripped: Side | None) -> Finished:
        prepared, lane, layout = self.prepared, self.lane, self._loop.layout
        end_time = prepared.timing.time(sample)
        self._own_records()
        self.agenda.clear()
        columns = dict(zip(self._loop.program.columns, self._rows[:, : self._recorded], strict=True))
        if columns:
            columns[TIME] = prepared.timing.time(columns[TIME])
        bounds = tuple(
            Bound(s.limit.signal, s.side, s.bound, s.limit.trips, s.limit.description, lane[s.seen.nearest])
            for s in sides(prepared.plant)
        )
        read = read_scores(lane, prepared.plant, layout.scored, layout.period, prepared.structures)
        failure, trip = self._failure(end_time, columns, read), None
        if self._stalled and (failure or not tripped):  # a limit that was passed before the stall still trips
            failure = self._stalled
        sweeps = read_sweeps(lane, prepared.plant)
        coarse = plainly_too_coarse(prepared, sweeps)
        in_doubt = not coarse and is_in_doubt(prepared)
        failure = coarse or failure
        scores = {name: math.nan if score is None else score for name, score in read.items()}
        if tripped and not failure:
            limit = tripped.limit
            trip = Trip(limit.signal, end_time, tripped.bound, tripped.side, limit.description)
            self.agenda.log("trip", trip.signal, self._passed(tripped), sample)
        if prepared.scenario.diagnosers:
            scores |= detection_scores(self.agenda.events)
        fine = fine_periods(
            lane, prepared.plant, layout.period, prepared.timing.last_sample, tripped=bool(trip)
        )
        return Finished(
            prepared=prepared,
            end_time=end_time,
            trip=trip,
            failure=failure,
            events=tuple(self.agenda.events),
            bounds=bounds,
            scores=scores,
            columns=columns,
            sweeps=sweeps,
            in_doubt=in_doubt,
            fine_periods=range(0) if failure or self._is_repeat else fine,
            at_events=self._at_events,
        )

    def _failure(
        self, time: float, columns: dict[str, NDArray[np.float64]], scores: dict[str, float | None]
    ) -> str | None:
        """Why the run's numbers are not finite, if they are not."""
        lane, rows = self.lane, self._rows[:, : self._recorded]
        lost = [x.limit.signal for x in sides(self.prepared.plant) if not math.isfinite(lane[x.seen.nearest])]
        if lost or lane[BROKEN]:
            with ONE_AT_A_TIME:
                if cause := self._breakdown(time).at_sample(self.board.configuration.blocks):
                    return cause
        lost += [name for name, score in scores.items() if score is not None and not math.isfinite(score)]
        if not np.isfinite(rows).all():
            record, column = np.argwhere(~np.isfinite(rows.T))[0]
            time, lost = columns[TIME][record], [list(columns)[column]]
        if not lost and (self._stalled or not lane[BROKEN]):
            return None
        return (
            f"{lost[0] if lost else 'a signal'} stopped being a finite number by t = {time:.6g} "
            f"{self.prepared.timing.unit}; look for an unstable loop, or for a division by a lost reading"
        )

    def _breakdown(self, time: float) -> Breakdown:
        when = f"by t = {time:.6g} {self.prepared.timing.unit}"
        return Breakdown(self.prepared.plant, self._loop.program, self.lane, when)
