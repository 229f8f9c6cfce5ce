"""Runs that Python steps from outside: look at the readings, make moves, advance."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Generic, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from bumpless.controllers.names import Names
from bumpless.controllers.structure import internal_signals
from bumpless.engine.clock import SAMPLE
from bumpless.engine.compiler.kernel import Lane, Machine, aligned
from bumpless.engine.compiler.looking_ahead import LookingAhead
from bumpless.engine.compiler.program import HALT
from bumpless.engine.compiler.variables import Variable
from bumpless.engine.integrators.adaptive import STALL
from bumpless.engine.limits import sides
from bumpless.engine.signals import Aspects
from bumpless.model.aspects import SETPOINT, TARGET
from bumpless.model.errors import InputError
from bumpless.model.plant import Plant
from bumpless.model.signals import Input
from bumpless.reconfig.shared_targets import sharing_target
from bumpless.simulation.closed_loop import ClosedLoop, compiled
from bumpless.simulation.execution import Execution, Finished
from bumpless.simulation.failures import BROKEN
from bumpless.simulation.layout import Layout
from bumpless.simulation.preparation import PreparedRun
from bumpless.simulation.recording import Recorder

_RECORDER = Recorder()


@dataclass(frozen=True)
class Handle:
    """Something that an outside controller moves: a valve without a loop, or an operator's set point."""

    signal: str
    is_setpoint: bool
    low: float
    high: float
    spares: tuple[str, ...] = ()
    """The other transmitters whose loops share this set point."""

    def limited(self, value: float) -> float:
        """The nearest value that it can take."""
        try:
            if math.isfinite(value):
                return min(max(float(value), self.low), self.high)
        except TypeError:
            pass
        raise InputError(f"{self.signal} cannot be moved to {value!r:.60}; give a finite number")

    def move(self, execution: Execution, value: float) -> None:
        """Take a `limited` value at the instant about to run."""
        execution.board.operated.update(self.operated)
        for variable in self.variables:
            execution.lane[variable] = value  # nothing else moves it, so there is no ramp to stop

    @cached_property
    def operated(self) -> tuple[str, ...]:
        """The signals whose target it sets."""
        return (self.signal, *self.spares) if self.is_setpoint else ()

    @cached_property
    def variables(self) -> list[Variable]:
        return [Aspects(signal).target for signal in self.operated] or [Aspects(self.signal).command]


def handle(prepared: PreparedRun, name: str) -> Handle:
    """The handle for a valve's name, or a set point's such as `xmeas7.sp`."""
    blocks = prepared.blocks
    moved = Names(prepared.plant, internal_signals(prepared.plant, blocks)).writable(name)
    signal = moved.removesuffix(SETPOINT)
    kind = "setpoint" if moved != signal else "manual"
    structures = [switch.configuration for switch in prepared.switches]
    alike = sharing_target(structures, signal) if kind == "setpoint" else [signal]
    if any(change.kind == kind and change.signal in alike for change in prepared.changes):
        raise InputError(f"the scenario itself moves {moved}; remove that entry, or leave {moved} alone")
    operated = [tag for tag in alike if any(TARGET.of(tag) in block.inputs for block in blocks)]
    if kind == "setpoint" and operated:
        return Handle(operated[0], True, -math.inf, math.inf, tuple(operated[1:]))
    driver = next((block for block in blocks if block.output == moved), None)
    if driver is not None:
        raise InputError(f"{moved} has a loop ({driver.describe()}); move its set point, or drop it")
    if kind == "setpoint":
        raise InputError(f"no loop controls {signal}; add one, or move a valve")
    valve = prepared.plant.find(signal, Input)
    return Handle(signal, False, valve.low, valve.high)


class Stepped(Protocol):
    """What a lockstep needs of an `Execution`."""

    def carry_out_events(self) -> int: ...

    def collect(self) -> Finished | None: ...


Run = TypeVar("Run", bound=Stepped)


class Lockstep(Generic[Run]):
    """One machine whose lanes all wait at a control instant: measured, but not yet controlled.

    Made by `SideBySide`. Between events no run is visited, so that a step costs little beside the kernel.
    """

    def __init__(
        self,
        loop: ClosedLoop,
        machine: Machine,
        trial: Machine,
        row: NDArray[np.float64],
        allow: Callable[[int], None],
    ) -> None:
        """The coming instant is tried on the machine `trial`, which records it in `row`.

        `allow` is told the tick until which the machine may be stepped without this class.
        """
        self.loop, self.machine, self._trial, self.row, self._allow = loop, machine, trial, row, allow
        self.columns, slots = loop.program.columns, loop.program.slots
        self.running: dict[int, Run] = {}
        self.finished: dict[int, Finished] = {}
        self._quiet_until = 0
        """The tick until which steps can be taken without Python; 0 if that is not known."""
        self._has_shadows = False
        # As bytes, which are several times as quick as arrays to compare and to set.
        self._none = bytes(8 * len(machine.lanes))
        self._halt, self._stall = (machine.memory[slots[x]].data.cast("B") for x in (HALT, STALL))
        self._trial_halt, self._trial_due = (
            trial.memory[slots[x]].data.cast("B") for x in (HALT, _RECORDER.due)
        )

    def start(self, lane: int, run: Run) -> None:
        """Take on a run that has just been put into this lane."""
        self.finished.pop(lane, None)
        self.running[lane] = run
        self._forget_quiet()

    def replace(self, running: dict[int, Run], finished: dict[int, Finished]) -> None:
        """Take on other runs, whose state has just been put into the machine."""
        self.running, self.finished = running, finished
        self._forget_quiet()

    def advance(self, periods: int) -> None:
        machine = self.machine
        if self._has_shadows:  # they must follow the moves
            self._quiet_until = 0
        while periods > 0 and self.running:
            quiet = self._quiet()
            taken = machine.advance(periods if periods < quiet else quiet)
            periods -= taken
            if taken == quiet or machine.rows or self._has_news():
                self._collect(list(self.running))

    def go_on(self, periods: int, taken: int) -> None:
        """`advance` and `look`, after the machine has taken some of these steps by itself."""
        if taken:
            self._collect(list(self.running))
        self.advance(periods - taken)
        self.look()

    def _has_news(self) -> bool:
        """Whether the last step has left Python something to do."""
        none = self._none
        return self._halt.tobytes() != none or self._stall.tobytes() != none or bool(self.loop.references)

    def look(self) -> NDArray[np.float64]:
        """The record of the coming instant, or the last of a finished run, by `places` and lane.

        The instant is run on a copy, which chance, being a pure function of time, cannot notice. The next
        look overwrites the array.
        """
        if self.running:
            quiet = self._quiet()
            self._trial.become(self.machine)
            self._trial_due[:] = self._none
            self._trial.advance(1)
            if quiet == 1 or self._trial_halt.tobytes() != self._none:
                self._finish_those_over()
        if self.finished:
            for lane, finished in self.finished.items():
                self.row[1:, lane] = [finished.columns[name][-1] for name in self.columns]
        return self.row

    def places(self, columns: Sequence[str]) -> list[int]:
        return [1 + self.columns.index(name) for name in columns]

    def _quiet(self) -> int:
        """The steps that can be taken without Python, once the events that are due have been carried out."""
        if self._quiet_until:
            return self._quiet_until - self.machine.tick
        steps = min([run.carry_out_events() for run in self.running.values()])
        steps = 1 if self.loop.references else steps
        self._quiet_until = self.machine.tick + steps
        self._has_shadows = len(self.running) < len(self.machine.lanes)
        if self._has_shadows:
            self.machine.shadow(self.running)
        self._allow(0 if self._has_shadows else self._quiet_until)
        return steps

    def _forget_quiet(self) -> None:
        self._quiet_until = 0
        self._allow(0)

    def _collect(self, lanes: list[int]) -> None:
        self._forget_quiet()
        for lane in lanes:
            if finished := self.running[lane].collect():
                self.finished[lane] = finished
                del self.running[lane]

    def _finish_those_over(self) -> None:
        """Those for which the instant just tried is the last. For the others it is undone."""
        if over := [lane for lane in self.running if _is_over(self._trial.lanes[lane], self.loop.plant)]:
            machine, memory, tick = self.machine, self.machine.memory.copy(), self.machine.tick
            machine.advance(1)
            self._collect(over)
            machine.memory[:], machine.tick = memory, tick


class SideBySide(Generic[Run]):
    """Locksteps, with one array of all their memories and one of all that they `look` at."""

    def __init__(self, layout: Layout, lanes: int, machines: int) -> None:
        loop, kernel = compiled(layout, lanes)
        trial = aligned(len(loop.program.initial), lanes)  # they take turns, so it stays in the cache
        self.memories = aligned(machines, *trial.shape)
        self.rows = aligned(machines, 1 + len(loop.program.columns), lanes)
        pairs = [
            (Machine(kernel, memory), Machine(kernel, trial, row[None]))
            for memory, row in zip(self.memories, self.rows, strict=True)
        ]
        self._ahead = LookingAhead(pairs, HALT, STALL, _RECORDER.due)
        self.locksteps = [
            Lockstep[Run](loop, *pair, self.rows[number], partial(self._ahead.allow, number))
            for number, pair in enumerate(pairs)
        ]

    def step(self, periods: int) -> None:
        """`advance` and `look` for each. One in which nothing happens needs no Python."""
        for number, taken in self._ahead.step(periods):
            self.locksteps[number].go_on(periods, taken)


def _is_over(lane: Lane, plant: Plant) -> bool:
    """Whether the instant that has just run was the last."""
    if lane[SAMPLE] > lane[_RECORDER.last_sample]:
        return True
    if not lane[HALT]:
        return False
    return bool(lane[BROKEN]) or any(side.ends_the_run(lane[side.seen.nearest]) for side in sides(plant))
