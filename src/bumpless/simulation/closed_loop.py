"""Composes plant, sensors, controllers and valves into one step, and compiles it.

Within an instant: events (in Python, just before), measure, control, diagnose, actuate, record, integrate.
"""

from __future__ import annotations

import threading
from collections.abc import Sequence
from functools import cached_property, lru_cache

import casadi as ca

from bumpless.controllers.memory import HAS_NEWS
from bumpless.controllers.sequence import BlockSequence
from bumpless.controllers.wiring import Wiring
from bumpless.engine.cache import store
from bumpless.engine.cache.keys import key_of
from bumpless.engine.clock import SAMPLE, advance_ramps, start_queued_ramps
from bumpless.engine.compiler.kernel import (
    ONE_AT_A_TIME,
    Kernel,
    Processor,
    letting_others_work,
    objects_of,
    processor,
    toolchain,
)
from bumpless.engine.compiler.program import HALT, Deferred, Program
from bumpless.engine.compiler.statements import Arithmetic
from bumpless.engine.compiler.stored import load, save
from bumpless.engine.integrators.adaptive import IMPLICIT_STEPS_LEFT
from bumpless.engine.integrators.integration import controls_error
from bumpless.engine.integrators.reference import Reference
from bumpless.engine.limits import is_watched_between_instants, watch_limits
from bumpless.engine.plant_steps import Basis, PlantSteps, cached_steps, can_be_on, composed_steps
from bumpless.engine.random_signals import advance_random_signal
from bumpless.engine.sensors import NOISE, measure
from bumpless.engine.signals import named
from bumpless.reconfig.faceplates import Faceplates
from bumpless.reconfig.hardware import move_valves, read_sensors
from bumpless.simulation.failures import watch_control, watch_plant
from bumpless.simulation.layout import Layout
from bumpless.simulation.recording import ERROR_SUM, record


def compiled(layout: Layout, lanes: int) -> tuple[ClosedLoop, Kernel]:
    """The closed loop for a layout and its machine code. The latest few are kept."""
    # LLVM works without the general lock, so this one keeps two threads from compiling the same.
    with letting_others_work(), _lock_of(layout), ONE_AT_A_TIME:
        return _compiled(layout, lanes, processor())


@lru_cache(maxsize=24)
def _lock_of(_: Layout) -> threading.Lock:
    return threading.Lock()


@lru_cache(maxsize=24)
def _compiled(layout: Layout, lanes: int, target: Processor) -> tuple[ClosedLoop, Kernel]:
    return _cached(layout, lanes, target, implicit=False)


def _cached(layout: Layout, lanes: int, target: Processor, *, implicit: bool) -> tuple[ClosedLoop, Kernel]:
    """From the disk if it is there, and then without composing."""
    loop = ClosedLoop(layout, implicit=implicit)
    key = key_of((loop.ingredients(), lanes, toolchain(target)), __name__) if store.folder() else None
    if key and (found := load(key, lambda: ClosedLoop(layout, implicit=implicit).program)):
        loop.program, objects = found
    else:
        loop.program = loop.compose(
            cached_steps(loop.basis, lanes, fused_multiply_add=target.fused_multiply_add)
        )
        objects = objects_of(loop.program, lanes, target)
        if key and not loop.references:  # those are Python's objects, which only composing makes
            save(key, loop.program, objects)

    def fuller() -> Kernel:
        return _cached(layout, lanes, target, implicit=True)[1]

    return loop, Kernel(loop.program, lanes, target, objects=objects, fuller=fuller)


class ClosedLoop:
    """The program for a layout."""

    def __init__(self, layout: Layout, *, implicit: bool = False) -> None:
        """`implicit` adds the method for stiff plants, which is otherwise compiled when a run needs it."""
        self.layout, self.plant = layout, layout.plant
        self._implicit = implicit or bool(self.plant.delays)  # redoing steps would copy their whole past
        self.sequence = BlockSequence(layout.structures, layout.pausable)
        self.faceplates = Faceplates(self.plant, layout.structures, self.sequence.blocks)
        self.watches_peaks = is_watched_between_instants(self.plant) or controls_error(
            self.plant, layout.integrator
        )
        self.basis = Basis(
            self.plant, layout.period, layout.integrator, layout.varied, layout.history, self._implicit
        )
        self.references: Sequence[Reference] = ()
        """The integrators that Python calls after each step. Composing the program finds them."""

    def ingredients(self) -> object:
        """All that `program` is made from, with what follows from the layout by a `repr` or by libm."""
        detectors = {detector.key for detector in self.layout.detectors}
        return self.layout, self._implicit, self.sequence.blocks, detectors, self.plant.operating_point()

    @cached_property
    def program(self) -> Program:
        return self.compose(composed_steps(self.basis))

    @cached_property
    def summed(self) -> list[str]:
        """The signals whose sums of errors are recorded."""
        return [x.removesuffix(ERROR_SUM) for x in self.program.columns if x.endswith(ERROR_SUM)]

    def compose(self, steps: PlantSteps) -> Program:
        layout, implicit, blocks = self.layout, self._implicit, self.sequence.blocks
        plant, period, varied = layout.plant, layout.period, layout.varied
        program = steps.program.continued()
        program.bind(NOISE, ca.SX.sym("noise"), constant=not layout.noise)
        if layout.mixed:
            program.mix_streams()
        wiring = Wiring(program, plant, period, blocks, switches=layout.switches)
        disturbed = [part.tag for part in plant.disturbances if part.tag in layout.varied]

        ramped = self.sequence.ramped(plant, switches=layout.switches)
        start_queued_ramps(program, sorted(layout.series))
        advance_ramps(program, [*ramped, *map(named, disturbed)])
        for signal in plant.random_signals:
            if can_be_on(plant, signal.size, varied):
                advance_random_signal(program, signal, program[SAMPLE] * period)

        program.call(steps.solve_roots)
        measure(program, plant, period)
        program.call(steps.observe)
        read_sensors(program, plant, layout.faults)
        tripped, alarmed = watch_limits(program, plant, peaks=self.watches_peaks)
        watch_plant(program, plant, tripped)

        self._share_readings(program)
        with program.computing(Arithmetic.QUICK if plant.is_verified else Arithmetic.EXACT):
            self.sequence.control(wiring)
        if self.sequence.overruling:
            alarmed = alarmed + program[HAS_NEWS]
        for detector in sorted(layout.detectors, key=lambda detector: detector.key):
            alarmed = alarmed + detector.write(program, plant)
        sticking = [tag for tag, band in plant.sticking.items() if can_be_on(plant, band, varied)]
        move_valves(program, plant, layout.faults, sticking)

        ends = program.let(ca.logic_or(tripped, watch_control(wiring, blocks)))
        program.assign(program[HALT], alarmed + ends)
        record(wiring, layout, blocks, self.faceplates, disturbed, ends=ends)

        program.call(steps.advance)
        program.assign(program[SAMPLE], program[SAMPLE] + 1)
        self.references = steps.references
        if controls_error(plant, layout.integrator) and not implicit:
            slot = program.slots[IMPLICIT_STEPS_LEFT]
            program.deferred = Deferred(slot, lambda: ClosedLoop(layout, implicit=True).program)
        return program

    def _share_readings(self, program: Program) -> None:
        """Compute once the readings that several optional blocks use, instead of in each of them."""
        used = [name for at in self.sequence.optional for name in self.sequence.blocks[at].inputs]
        for output in self.plant.outputs:
            if used.count(output.tag) > 1:
                program.keep(output.symbol)
