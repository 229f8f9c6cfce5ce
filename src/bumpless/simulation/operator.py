"""Carries out one run's disturbances, set-point changes and manual moves."""

import heapq
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from bumpless.controllers.memory import variable_of
from bumpless.engine.clock import MOST_QUEUED_RAMPS, hold, queue_ramps, ramp, upcoming
from bumpless.engine.compiler.variables import Variable
from bumpless.engine.signals import named
from bumpless.model.aspects import TARGET
from bumpless.model.units import parse_amount
from bumpless.reconfig.entries import Agenda, Turn
from bumpless.reconfig.switch import Switchboard


@dataclass(frozen=True, eq=False, kw_only=True)
class PreparedChange:
    """An entry in tags and instants. `kind` is "disturbance", "setpoint" or "manual"."""

    kind: str
    signal: str
    start: int
    end: int | None
    ramp_periods: int
    value: float | None = None
    change: float | str | None = None
    series: tuple[list[int], list[float]] | None = None
    usual: float = 0.0
    """For a set point, the target that it starts from while the structure in use lacks its signal."""

    @property
    def moved(self) -> str:
        """The name of what it sets."""
        return TARGET.of(self.signal) if self.kind == "setpoint" else self.signal

    def level(self, sample: int) -> float:
        """That of its series at an instant."""
        assert self.series is not None
        (samples, values), elapsed = self.series, max(sample - self.start, 0)
        ahead = bisect_right(samples, elapsed)
        if ahead == len(samples):
            return values[-1]
        share = (elapsed - samples[ahead - 1]) / (samples[ahead] - samples[ahead - 1])
        return values[ahead - 1] + share * (values[ahead] - values[ahead - 1])


class Operator:
    """Where entries on one signal overlap, the later one holds until it ends.

    The signal then goes back to where the earlier one would have had it.
    """

    def __init__(self, agenda: Agenda, board: Switchboard, changes: Sequence[PreparedChange]) -> None:
        self._agenda, self._board = agenda, board
        self._active: dict[tuple[str, str], list[PreparedChange]] = defaultdict(list)
        self._coming: dict[tuple[str, str], list[int]] = defaultdict(list)
        """For each signal, a heap of the instants at which its entries have yet to start or end."""
        self._origins: dict[PreparedChange, float] = {}
        """Where each entry found its signal."""
        self._moves: Counter[Variable] = Counter()
        """Counts the fresh moves of each variable, which call off what the last one had planned."""
        for change in changes:
            for sample in (change.start,) if change.end is None else (change.start, change.end):
                heapq.heappush(self._coming[change.kind, change.signal], sample)
            if change.kind == "setpoint" and change.signal not in board.configuration.signals:
                agenda.lane[named(change.moved)] = change.usual
            agenda.add(change.start, Turn.OPERATOR, partial(self._apply, change, starts=True))
            agenda.add(change.end, Turn.ENDING, partial(self._apply, change, starts=False))

    def _apply(self, change: PreparedChange, *, starts: bool) -> None:
        active = self._active[change.kind, change.signal]
        heapq.heappop(self._coming[change.kind, change.signal])
        if starts:
            if change.end is None and change.change is None:  # it hides for good those that never end
                active[:] = [earlier for earlier in active if earlier.end is not None]
            active.append(change)
        else:
            later = active[active.index(change) + 1 :]
            active.remove(change)
            if any(each.change is None for each in later):
                return  # it was hidden
        if change.kind == "manual":
            self._operate_by_hand(change, active)
            return
        signal, name, board = change.signal, change.moved, self._board
        if change.kind == "setpoint":
            (board.operated.add if active else board.operated.discard)(signal)
            board.warn_of_scores(signal)
        if active and active[-1].series is not None:
            self._agenda.log(change.kind, signal, f"{signal} follows a series")
            top, periods = active[-1], 0 if starts else change.ramp_periods
            self._join(
                named(name), top.level(self._agenda.now + periods), periods, partial(self._follow, top)
            )
            return
        value = self._value(name, active, change.usual)
        what = f"set point of {signal}" if change.kind == "setpoint" else signal
        verb = "ramps" if self._move(named(name), value, change, active) else "steps"
        self._agenda.log(change.kind, signal, f"{what} {verb} to {value:.5g}")

    def _value(self, name: str, active: list[PreparedChange], usual: float) -> float:
        signals = self._board.configuration.signals
        value = signals[name] if name in signals else signals.get(name.removesuffix(TARGET), usual)
        for at, change in enumerate(active):
            if change.series is not None:
                value = change.level(active[at + 1].start)  # where the next entry found it
            elif change.change is not None:
                value += parse_amount(change.change, abs(value))
            elif change.value is not None:
                value = change.value
        return value

    def _move(
        self, variable: Variable, value: float, change: PreparedChange, active: list[PreparedChange]
    ) -> bool:
        """As `change` starts or ends, head for the active entries' `value`. Returns whether it ramps."""
        lane, top, periods = self._agenda.lane, active[-1] if active else change, change.ramp_periods
        left = top.start + top.ramp_periods - self._agenda.now - periods
        if top is change or left <= 0:
            self._origins[change] = upcoming(lane, variable)
            self._join(variable, value, periods, None)
            return periods > 0
        on_its_ramp = value - (value - self._origins[top]) * left / top.ramp_periods
        self._join(variable, on_its_ramp, periods, partial(ramp, lane, variable, value, left))
        return True

    def _join(self, variable: Variable, value: float, periods: int, then: Callable[[], None] | None) -> None:
        """Ramp to a value, and `then` go on from there."""
        self._moves[variable] += 1
        ramp(self._agenda.lane, variable, value, periods)
        if then and periods:
            self._plan(variable, self._agenda.now + periods, then)
        elif then:
            then()

    def _plan(self, variable: Variable, sample: int, action: Callable[[], None]) -> None:
        move = self._moves[variable]
        self._agenda.add(sample, Turn.STARTING, lambda: action() if self._moves[variable] == move else None)

    def _follow(self, change: PreparedChange) -> None:
        """Ramp along the piece of the series that this instant is in, and queue the next for the kernel."""
        assert change.series is not None
        (samples, values), lane, variable = change.series, self._agenda.lane, named(change.moved)
        elapsed = self._agenda.now - change.start
        ahead = bisect_right(samples, elapsed)
        ramp(lane, variable, change.level(self._agenda.now), 0)
        if ahead == len(samples):
            return
        ramp(lane, variable, values[ahead], samples[ahead] - elapsed)
        back = min(ahead + MOST_QUEUED_RAMPS, len(samples) - 1)
        if coming := self._coming[change.kind, change.signal]:  # the next entry must find the queue empty
            back = bisect_left(samples, coming[0] - change.start, ahead, back)
        if back > ahead:
            queued = slice(ahead, back + 1)
            queue_ramps(lane, change.moved, samples[queued], values[queued], change.start)
        self._plan(variable, change.start + samples[back], partial(self._follow, change))

    def _operate_by_hand(self, change: PreparedChange, active: list[PreparedChange]) -> None:
        signal, board, lane = change.signal, self._board, self._agenda.lane
        configuration = board.configuration
        variable = variable_of(configuration.plant, signal)
        (board.manual.add if active else board.manual.discard)(signal)
        board.update_modes()
        value = active[-1].value if active else None
        if not active and all(block.output != signal for block in configuration.blocks):
            value = configuration.signals.get(signal)
        if value is not None:
            self._agenda.log("manual", signal, f"{signal} is moved to {value:.5g}")
            self._move(variable, value, change, active)
            return
        self._moves[variable] += 1
        if active:
            hold(lane, variable)
