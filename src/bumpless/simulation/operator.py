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
        self._ended: dict[tuple[str, str], list[tuple[PreparedChange, float]]] = defaultdict(list)
        """For each signal, the entries that ramp back, and the values that they do so from."""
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
            at = active.index(change)
            if (
                change.ramp_periods
                and (last := self._level(change, active[: at + 1], self._agenda.now)) is not None
            ):
                self._ended[change.kind, change.signal].append((change, last))
            del active[at]
            if any(each.change is None for each in active[at:]):
                return  # it was hidden
        if change.kind == "manual":
            self._operate_by_hand(change, active, starts=starts)
            return
        signal, board = change.signal, self._board
        if change.kind == "setpoint":
            (board.operated.add if active else board.operated.discard)(signal)
            board.warn_of_scores(signal)
        verb = "ramps" if self._move(change, active, starts=starts) else "steps"
        if active and active[-1].series is not None:
            self._agenda.log(change.kind, signal, f"{signal} follows a series")
            return
        what = f"set point of {signal}" if change.kind == "setpoint" else signal
        self._agenda.log(change.kind, signal, f"{what} {verb} to {self._value(change, active):.5g}")

    def _value(self, like: PreparedChange, entries: list[PreparedChange]) -> float | None:
        """Where these entries on one signal lead. None if that is for a loop to say, or is held by hand."""
        name, configuration = like.moved, self._board.configuration
        signals = configuration.signals
        if like.kind == "manual":
            has_block = any(block.output == name for block in configuration.blocks)
            return entries[-1].value if entries else None if has_block else signals.get(name)
        value = signals[name] if name in signals else signals.get(name.removesuffix(TARGET), like.usual)
        for at, change in enumerate(entries):
            if change.series is not None:
                value = change.level(entries[at + 1].start)  # where the next entry found it
            elif change.change is not None:
                value += parse_amount(change.change, abs(value))
            elif change.value is not None:
                value = change.value
        return value

    def _level(self, like: PreparedChange, entries: list[PreparedChange], sample: int) -> float | None:
        """Where they have the signal at an instant."""
        if entries and entries[-1].series is not None:
            return entries[-1].level(sample)
        value = self._value(like, entries)
        left = entries[-1].start + entries[-1].ramp_periods - sample if entries else 0
        if value is None or left <= 0:
            return value
        return value - (value - self._origins[entries[-1]]) * left / entries[-1].ramp_periods

    def _move(self, change: PreparedChange, active: list[PreparedChange], *, starts: bool) -> bool:
        """As an entry starts or ends. Returns whether the signal ramps."""
        variable, periods = self._variable(change), change.ramp_periods
        if starts:
            self._origins[change] = upcoming(self._agenda.lane, variable)
            return self._head_for(change, active, 0 if change.series else periods)
        since = active[-1].start if active else 0
        for earlier, last in reversed(self._ended[change.kind, change.signal]):
            back = (earlier.end or 0) + earlier.ramp_periods
            left, goal = back - self._agenda.now - periods, self._level(change, active, back)
            if (
                since <= earlier.start <= change.start and left > 0 and goal is not None
            ):  # it is on its way back
                on_its_ramp = goal + (last - goal) * left / earlier.ramp_periods
                self._join(variable, on_its_ramp, periods, partial(self._head_for, change, active, left))
                return True
        return self._head_for(change, active, periods)

    def _head_for(self, like: PreparedChange, active: list[PreparedChange], periods: int) -> bool:
        """Ramp to where the active entries have the signal by then, and go on as they do."""
        variable, arrival = self._variable(like), self._agenda.now + periods
        level = self._level(like, active, arrival)
        then: Callable[[], object] | None = None
        left = active[-1].start + active[-1].ramp_periods - arrival if active else 0
        if active and active[-1].series is not None:
            then = partial(self._follow, active[-1])
        elif left > 0:
            then = partial(self._head_for, like, active, left)
        if level is not None:
            self._join(variable, level, periods, then)
        return periods > 0 or left > 0

    def _variable(self, change: PreparedChange) -> Variable:
        is_manual = change.kind == "manual"
        return (
            variable_of(self._board.configuration.plant, change.signal) if is_manual else named(change.moved)
        )

    def _join(
        self, variable: Variable, value: float, periods: int, then: Callable[[], object] | None
    ) -> None:
        """Ramp to a value, and `then` go on from there."""
        self._moves[variable] += 1
        ramp(self._agenda.lane, variable, value, periods)
        if then and periods:
            self._plan(variable, self._agenda.now + periods, then)
        elif then:
            then()

    def _plan(self, variable: Variable, sample: int, action: Callable[[], object]) -> None:
        move = self._moves[variable]

        def unless_called_off() -> None:
            if self._moves[variable] == move:
                action()

        self._agenda.add(sample, Turn.STARTING, unless_called_off)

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

    def _operate_by_hand(self, change: PreparedChange, active: list[PreparedChange], *, starts: bool) -> None:
        signal, board, variable = change.signal, self._board, self._variable(change)
        (board.manual.add if active else board.manual.discard)(signal)
        board.update_modes()
        if (value := self._value(change, active)) is not None:
            self._agenda.log("manual", signal, f"{signal} is moved to {value:.5g}")
            self._move(change, active, starts=starts)
            return
        self._moves[variable] += 1
        if active:
            hold(self._agenda.lane, variable)
