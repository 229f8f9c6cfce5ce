"""The parts of a step that are the plant's own, which serve whatever controls it and whatever fails."""

from functools import lru_cache

import casadi as ca

from bumpless.engine.compiler.program import Program
from bumpless.engine.integrators.integration import Integration
from bumpless.engine.limits import declare_limits
from bumpless.engine.signals import declare_plant, unnamed
from bumpless.model.plant import Plant, symbols


class PlantSteps:
    """Routines, for a program that is `continued` from this one. See `Integration` for their order."""

    def __init__(
        self,
        plant: Plant,
        period: float,
        integrator: str,
        varied: frozenset[str],
        history: int,
        implicit: bool,
    ) -> None:
        self.program = program = Program()
        declare_plant(program, plant, varied)
        declare_limits(program, plant)
        for signal in plant.random_signals:
            is_off = not can_be_on(plant, signal.size, varied)
            program.keep(program.bind(unnamed(signal), signal.symbol, constant=is_off))
        integration = Integration(program, plant, period, integrator, history, implicit=implicit)
        with program.routine() as self.solve_roots:
            integration.solve_roots()
        with program.routine() as self.observe:
            integration.observe()
        with program.routine() as self.advance:
            integration.advance()
        self.references, self.is_adaptive = integration.references, integration.is_adaptive


plant_steps = lru_cache(maxsize=8)(PlantSteps)


def can_be_on(plant: Plant, size: ca.SX, varied: frozenset[str]) -> bool:
    """Whether an expression of disturbances is ever anything but zero."""
    if any(symbol.name() in varied for symbol in ca.symvar(size)):
        return True
    parts = [plant.signals[symbol.name()] for symbol in ca.symvar(size)]
    nominal = ca.DM([plant.operating_point()[part.tag] for part in parts])
    return not (ca.substitute(size, symbols(parts), ca.SX(nominal)) if parts else size).is_zero()
