"""Composes plant, sensors, controllers and valves into one step, and compiles it.

Within an instant: events (in Python, just before), measure, control, diagnose, actuate, record, integrate.
"""

from __future__ import annotations

from functools import lru_cache

import casadi as ca

from bumpless.controllers.wiring import Wiring
from bumpless.engine.clock import advance_ramps, sample
from bumpless.engine.compiler.kernel import Kernel, Processor, processor
from bumpless.engine.compiler.program import Arithmetic, LeftOut, Program
from bumpless.engine.integrators.adaptive import IMPLICIT_STEPS_LEFT
from bumpless.engine.integrators.dynamics import root_variable
from bumpless.engine.integrators.integration import Integration
from bumpless.engine.limits import watch_limits
from bumpless.engine.random_signals import advance_random_signal
from bumpless.engine.sensors import NOISE, measure
from bumpless.model.plant import symbols
from bumpless.reconfig.control_room import ControlRoom
from bumpless.reconfig.hardware import move_valves, read_sensors
from bumpless.simulation.failures import watch_control, watch_plant
from bumpless.simulation.layout import Layout
from bumpless.simulation.recording import record


def compiled(layout: Layout, lanes: int) -> tuple[ClosedLoop, Kernel]:
    """The closed loop for a layout and its machine code. The latest few are kept."""
    return _compiled(layout, lanes, processor())


@lru_cache(maxsize=24)
def _compiled(layout: Layout, lanes: int, target: Processor) -> tuple[ClosedLoop, Kernel]:
    loop = ClosedLoop(layout)
    return loop, Kernel(loop.program, lanes, target)


class ClosedLoop:
    """The program for a layout."""

    def __init__(self, layout: Layout, *, implicit: bool = False) -> None:
        """`implicit` adds the method for stiff plants, which is otherwise compiled when a run needs it."""
        self.layout, self.plant = layout, layout.plant
        self.program = program = Program()
        self._declare()
        wiring = Wiring(program, self.plant, layout.period, switches=layout.switches)
        self.room = ControlRoom(wiring, layout.structures, layout.pausable)
        self._disturbed = [part.tag for part in self.plant.disturbances if part.tag in layout.varied]
        integration = Integration(program, self.plant, layout.period, layout.integrator, implicit=implicit)

        advance_ramps(program, [*self.room.ramped(), *self._disturbed])
        for signal in self.plant.random_signals:
            if self._can_be_on(signal.size):
                program.variable(f"$random {signal.symbol.name()}", symbol=signal.symbol, keep=True)
                advance_random_signal(program, signal, sample(program) * layout.period)
            else:
                program.constant(f"$random {signal.symbol.name()}", 0.0, symbol=signal.symbol)
        integration.solve_roots()
        measure(program, self.plant, layout.period)
        integration.observe()
        read_sensors(program, self.plant, layout.faults)
        peaks = integration.is_adaptive or not self.plant.is_verified
        tripped, alarmed = watch_limits(program, self.plant, peaks=peaks)
        watch_plant(program, self.plant, tripped)

        self._share_readings()
        with program.computing(Arithmetic.QUICK if self.plant.is_verified else Arithmetic.EXACT):
            self.room.control()
        for detector in sorted(layout.detectors, key=lambda detector: detector.key):
            alarmed = alarmed + detector.write(program, self.plant)
        sticking = [tag for tag, band in self.plant.sticking.items() if self._can_be_on(band)]
        move_valves(program, self.plant, layout.faults, sticking)
        ends = program.let("$ends", ca.logic_or(tripped, watch_control(self.room)))
        program.assign(program.halt, alarmed + ends)
        record(program, layout, self.room, self._disturbed, ends=ends)

        integration.advance()
        program.assign(sample(program), sample(program) + 1)
        self.references = integration.references
        if integration.is_adaptive and not implicit:
            slot = program.slots[IMPLICIT_STEPS_LEFT]
            program.left_out = LeftOut(slot, lambda: ClosedLoop(layout, implicit=True).program)

    def _declare(self) -> None:
        program, plant, nominal = self.program, self.plant, self.plant.operating_point()
        for part in (*plant.states, *plant.inputs):
            program.variable(part.tag, nominal[part.tag], symbol=part.symbol, keep=True)
        for outside in (*plant.disturbances, *plant.parameters):
            declare = program.variable if outside.tag in self.layout.varied else program.constant
            declare(outside.tag, nominal[outside.tag], symbol=outside.symbol)
        for output in plant.outputs:
            program.variable(output.tag, symbol=output.symbol)
        for root in plant.roots:
            program.variable(root_variable(root), root.guess, symbol=root.symbol)
        for delay in plant.dead_times:
            program.variable(delay.symbol.name(), symbol=delay.symbol, keep=True)
        if not self.layout.noise:
            program.constant(NOISE, 0.0)

    def _can_be_on(self, size: ca.SX) -> bool:
        """Whether an expression of disturbances is ever anything but zero."""
        if any(symbol.name() in self.layout.varied for symbol in ca.symvar(size)):
            return True
        parts = [self.plant.signals[symbol.name()] for symbol in ca.symvar(size)]
        nominal = ca.DM([self.plant.operating_point()[part.tag] for part in parts])
        return not (ca.substitute(size, symbols(parts), ca.SX(nominal)) if parts else size).is_zero()

    def _share_readings(self) -> None:
        """Compute once the readings that several optional blocks use, instead of in each of them."""
        used = [name for at in self.room.optional for name in self.room.sequence[at].inputs]
        for output in self.plant.outputs:
            if used.count(output.tag) > 1:
                self.program.variable(output.tag, keep=True)
