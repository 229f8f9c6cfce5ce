"""Runs that Python steps from outside: look at the readings, make moves, advance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from bumpless.controllers.names import Names
from bumpless.controllers.structure import internal_signals
from bumpless.engine.compiler.kernel import Machine
from bumpless.engine.compiler.program import HALT
from bumpless.engine.compiler.variables import Variable
from bumpless.engine.limits import sides
from bumpless.engine.signals import Aspects
from bumpless.model.aspects import SETPOINT, TARGET
from bumpless.model.errors import InputError
from bumpless.model.signals import Input
from bumpless.reconfig.shared_targets import sharing_target
from bumpless.simulation.closed_loop import compiled
from bumpless.simulation.execution import Execution, Finished
from bumpless.simulation.failures import BROKEN
from bumpless.simulation.layout import Layout
from bumpless.simulation.preparation import PreparedRun
from bumpless.simulation.recording import Recorder

_RECORD_DUE = Recorder().due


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
        if self.is_setpoint:
            execution.board.operated.add(self.signal)
        for spare in self.spares:
            execution.board.operated.add(spare)
            execution.lane[Aspects(spare).target] = value
        execution.lane[self._variable] = value  # nothing else moves it, so there is no ramp to stop

    @cached_property
    def _variable(self) -> Variable:
        return Aspects(self.signal).target if self.is_setpoint else Aspects(self.signal).command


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


class Lockstep:
    """One machine whose lanes all wait at a control instant: measured, but not yet controlled."""

    def __init__(self, layout: Layout, lanes: int) -> None:
        self.loop, kernel = compiled(layout, lanes)
        self.machine = Machine(kernel)
        self.columns = self.loop.program.columns
        self.running: dict[int, Execution] = {}
        self.finished: dict[int, Finished] = {}
        self._ready = 0
        """The steps that can be taken without Python, if `look` has just found that out."""

    def start(self, lane: int, prepared: PreparedRun) -> None:
        self.finished.pop(lane, None)
        self._ready = 0
        self.running[lane] = Execution(prepared, self.loop, self.machine, lane)

    def advance(self, periods: int) -> None:
        while periods > 0 and self.running:
            steps, self._ready = self._ready or self._prepare(), 0
            periods -= self.machine.advance(1 if self.loop.references else min(periods, steps))
            self._collect(list(self.running))

    def look(self) -> dict[int, NDArray[np.float64]]:
        """By lane, the recorded columns at the coming instant, or at the end of a finished run.

        The instant is run and then undone, which chance, being a pure function of time, cannot notice.
        """
        rows = {}
        if self.running:
            steps = self._prepare()
            machine, memory, tick = self.machine, self.machine.memory.copy(), self.machine.tick
            machine.memory[self.loop.program.slots[_RECORD_DUE]] = 0
            machine.advance(1)
            self._collect([lane for lane, execution in self.running.items() if _is_over(execution)])
            seen = machine.first_row()
            rows = {lane: seen[lane] for lane in self.running}
            machine.memory[:], machine.tick = memory, tick
            self._ready = steps if len(self.running) == len(machine.lanes) else 0  # shadows must follow moves
        for lane, finished in self.finished.items():
            rows[lane] = np.array([finished.columns[name][-1] for name in self.columns])
        return rows

    def places(self, columns: Sequence[str]) -> list[int]:
        return [self.columns.index(name) for name in columns]

    def _prepare(self) -> int:
        steps = min([execution.carry_out_events() for execution in self.running.values()])
        if len(self.running) < len(self.machine.lanes):
            self.machine.shadow(self.running)
        return steps

    def _collect(self, lanes: list[int]) -> None:
        for lane in lanes:
            if finished := self.running[lane].collect():
                self.finished[lane] = finished
                del self.running[lane]


def _is_over(execution: Execution) -> bool:
    """Whether the instant that has just run was the last."""
    lane, prepared = execution.lane, execution.prepared
    if execution.agenda.now > prepared.timing.last_sample:
        return True
    if not lane[HALT]:
        return False
    return bool(lane[BROKEN]) or any(
        side.ends_the_run(lane[side.seen.nearest]) for side in sides(prepared.plant)
    )
