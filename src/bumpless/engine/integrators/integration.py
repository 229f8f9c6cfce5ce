"""Puts a plant's integration over one control period into a program, by the stepper that fits."""

import math
from functools import cached_property

from bumpless.engine.compiler.program import Program
from bumpless.engine.integrators import close_calls, step_check
from bumpless.engine.integrators.adaptive import STALL, TOLERANCE, Adaptive
from bumpless.engine.integrators.dynamics import Dynamics
from bumpless.engine.integrators.fixed import advance_fixed, improve_roots
from bumpless.engine.integrators.history import History
from bumpless.engine.integrators.reference import Reference
from bumpless.engine.integrators.reference_history import ReferenceHistory
from bumpless.engine.integrators.stretches import Stretch, cut_period, each_stretch
from bumpless.model.plant import Plant
from bumpless.model.units import parse_time

NATIVE, CHECKING = "native", "checking"
"""The integrators inside the kernel: the plant's own stepper, and error control whatever its stepper is."""


def controls_error(plant: Plant, integrator: str) -> bool:
    """Whether the kernel takes error-controlled steps, if only to watch the fixed ones."""
    is_trusted = integrator == NATIVE and plant.defaults.stepper != "adaptive" and plant.is_verified
    return integrator in (NATIVE, CHECKING) and bool(plant.states or plant.delays) and not is_trusted


class Integration:
    """`implicit` says whether to include the method for stiff plants; see `Deferred`.

    `history` is how many quartics each delayed expression has room for.
    """

    def __init__(
        self,
        program: Program,
        plant: Plant,
        period: float,
        integrator: str,
        history: int = 0,
        *,
        implicit: bool,
    ):
        self._history = History(program, plant, period, history) if plant.delays else None
        plant = self._history.plant if self._history else plant
        self._program, self._plant, self._period = program, plant, period
        self._integrator, self._implicit = integrator, implicit
        self._fixed = integrator == NATIVE and plant.defaults.stepper != "adaptive" and bool(plant.states)
        self._watched = self._fixed and not plant.is_verified
        self.references: list[Reference] = []
        """The integrators that Python calls after each step, where the kernel has none."""
        self._stall = program[STALL]

    @cached_property
    def _dynamics(self) -> Dynamics:
        return Dynamics(self._program, self._plant, self._history.played if self._history else None)

    def solve_roots(self) -> None:
        """At an instant, before measuring."""
        if self._history:
            self._history.begin_period(in_python=self._integrator not in (NATIVE, CHECKING))
        if self._fixed and self._plant.is_verified:
            improve_roots(self._program, self._plant)
        else:
            self._dynamics.solve_roots()

    def observe(self) -> None:
        """At an instant, after measuring."""
        if self._watched or self._integrator == CHECKING:
            step_check.track_sweeps(self._program, self._plant)
        elif self._fixed and self._plant.defaults.stepper == "rosenbrock":
            close_calls.note_close_calls(self._program, self._plant)

    def advance(self) -> None:
        """From this instant to the next."""
        program, plant, defaults = self._program, self._plant, self._plant.defaults
        stretches = cut_period(program, plant, self._period)
        if not plant.states:
            return
        if self._integrator not in (NATIVE, CHECKING):
            past = ReferenceHistory(program, self._history, self._period) if self._history else None
            self.references = [Reference(self._integrator, self._dynamics, each, past) for each in stretches]
            return
        longest = parse_time(defaults.max_step or defaults.period, plant.time_unit)
        if self._integrator == CHECKING:
            self._advance_adaptively(stretches, math.inf, step_check.CHECK_TOLERANCE)
        elif not self._fixed:
            self._advance_adaptively(stretches, longest, TOLERANCE)
        elif not self._watched:
            self._advance_fixed(stretches, longest)
        else:
            with step_check.comparing(self._dynamics):
                self._advance_adaptively(stretches, math.inf, step_check.CHECK_TOLERANCE)
            with program.when(self._stall == 0):
                self._advance_fixed(stretches, longest)
                step_check.note_errors(self._dynamics)

    def _advance_fixed(self, stretches: list[Stretch], longest: float) -> None:
        with each_stretch(self._program, self._plant, stretches, self._stall) as length:
            advance_fixed(self._dynamics, length, longest)

    def _advance_adaptively(self, stretches: list[Stretch], longest: float, tolerance: float) -> None:
        stepper = Adaptive(
            self._dynamics, self._period, longest, tolerance, self._history, implicit=self._implicit
        )
        with each_stretch(self._program, self._plant, stretches, self._stall) as length:
            stepper.advance(length)
