"""The parts of a step that are the plant's own, which serve whatever controls it and whatever fails."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import casadi as ca

from bumpless.engine.cache import store
from bumpless.engine.cache.keys import key_of
from bumpless.engine.compiler.program import Program
from bumpless.engine.compiler.statements import Routine
from bumpless.engine.compiler.stored import load_routines, save_routines
from bumpless.engine.integrators.integration import NATIVE, Integration, controls_error
from bumpless.engine.integrators.reference import Reference
from bumpless.engine.limits import declare_limits
from bumpless.engine.signals import declare_plant, unnamed
from bumpless.model.operations import column
from bumpless.model.plant import Plant, symbols

_MOST_NODES_OF_A_SMALL_PLANT, _NODES_IN_A_DELAY = 250, 50  # it composes about as quickly as its key is made


class Basis(NamedTuple):
    """All that the steps depend on."""

    plant: Plant
    period: float
    integrator: str
    varied: frozenset[str]
    history: int
    implicit: bool


class PlantSteps(NamedTuple):
    """Routines, for a program that is `continued` from this one. `Integration` says when to call each."""

    program: Program
    solve_roots: Routine
    observe: Routine
    advance: Routine
    references: Sequence[Reference] = ()


@lru_cache(maxsize=8)
def composed_steps(basis: Basis) -> PlantSteps:
    program = _declared(basis)
    integration = Integration(
        program, basis.plant, basis.period, basis.integrator, basis.history, implicit=basis.implicit
    )
    with program.routine() as solve_roots:
        integration.solve_roots()
    with program.routine() as observe:
        integration.observe()
    with program.routine() as advance:
        integration.advance()
    return PlantSteps(program, solve_roots, observe, advance, integration.references)


@lru_cache(maxsize=8)
def cached_steps(basis: Basis, lanes: int, *, fused_multiply_add: bool) -> PlantSteps:
    """For this kind of kernel only. A large plant's come from the disk, so they need not be composed."""
    ingredients = basis, basis.plant.operating_point(), lanes, fused_multiply_add
    key = key_of(ingredients, __name__) if _is_large(basis) and store.folder() else None
    if key:
        program = _declared(basis)
        if found := load_routines(key, program, lanes, fused_multiply_add=fused_multiply_add):
            return PlantSteps(program, found[0], found[1], found[2])
    steps = composed_steps(basis)
    if key and steps.advance.is_apart:
        save_routines(key, steps.program, steps[1:4], lanes, fused_multiply_add=fused_multiply_add)
    return steps


def _is_large(basis: Basis) -> bool:
    """Whether its steps may be worth storing, judged before they are composed. A key takes long to make."""
    plant, integrator = basis.plant, basis.integrator
    is_stiff = integrator == NATIVE and plant.defaults.stepper == "rosenbrock"
    if not (is_stiff or controls_error(plant, integrator)):
        return False
    equations = column([plant.derivatives, *(root.residual for root in plant.roots)])
    return len(plant.delays) * _NODES_IN_A_DELAY + ca.n_nodes(equations) > _MOST_NODES_OF_A_SMALL_PLANT


def _declared(basis: Basis) -> Program:
    program, plant = Program(), basis.plant
    declare_plant(program, plant, basis.varied)
    declare_limits(program, plant)
    for signal in plant.random_signals:
        is_off = not can_be_on(plant, signal.size, basis.varied)
        program.keep(program.bind(unnamed(signal), signal.symbol, constant=is_off))
    return program


def can_be_on(plant: Plant, size: ca.SX, varied: frozenset[str]) -> bool:
    """Whether an expression of disturbances is ever anything but zero."""
    if any(symbol.name() in varied for symbol in ca.symvar(size)):
        return True
    parts = [plant.signals[symbol.name()] for symbol in ca.symvar(size)]
    nominal = ca.DM([plant.operating_point()[part.tag] for part in parts])
    return not (ca.substitute(size, symbols(parts), ca.SX(nominal)) if parts else size).is_zero()
