"""Tries a kind of block against the rules of the protocol that would otherwise be broken in silence."""

import math
from collections.abc import Iterator, Mapping

import casadi as ca

from bumpless.controllers.block import Block
from bumpless.controllers.relations import Relation
from bumpless.controllers.wiring import Wiring
from bumpless.engine.compiler.program import Program
from bumpless.engine.compiler.statements import Assign, Branch, Statement
from bumpless.engine.compiler.variables import Variable
from bumpless.engine.signals import declare_plant
from bumpless.model.operations import column
from bumpless.model.plant import Plant


def check_block(block: Block, plant: Plant, period: float, signals: Mapping[str, float]) -> None:
    """Raises TypeError, since the fault is in the block's class. `signals` are at the operating point."""
    name, tuning = type(block).__name__, block.tuning(plant, period)
    if isinstance(block, Relation):
        if block.variables.low not in tuning:
            raise TypeError(f"{name}.tuning lacks the limits; start it from super().tuning(plant, period)")
        _check_law(block, _alone(block, plant, period), tuning, signals)
    tuned, untuned = (_written(each, plant, period) for each in (block, block.untuned()))
    is_comparable = len(tuned.initial) == len(untuned.initial)  # an array's size may be rounded up
    if is_comparable and repr(tuned.statements) != repr(untuned.statements):
        raise TypeError(
            f"{name}.untuned replaces a number that the block reads from self, so its kernel would use the "
            "placeholder; read it from the block's variables (for a law, write _value), or leave that number "
            "as it is in untuned"
        )
    entry = tuned[block.variables.entry]
    if not any(ca.depends_on(each.targets, entry) for each in _assignments(tuned.statements)):
        raise TypeError(
            f"{name}.execute never takes over at a switch; give it a section "
            "`with wiring.taking_over(self):` for when wiring.switches is true"
        )


def _alone(block: Block, plant: Plant, period: float) -> Wiring:
    program = Program()
    declare_plant(program, plant)
    return Wiring(program, plant, period, [block], switches=True)


def _written(block: Block, plant: Plant, period: float) -> Program:
    wiring = _alone(block, plant, period)
    for write in (block.refresh, block.back_calculate, block.execute, block.overrule, block.report_windup):
        write(wiring)
    return wiring.program


def _assignments(statements: list[Statement]) -> Iterator[Assign]:
    for statement in statements:
        if isinstance(statement, Assign):
            yield statement
        elif isinstance(statement, Branch):
            yield from _assignments(statement.body)


def _check_law(
    block: Relation, wiring: Wiring, tuning: Mapping[Variable, float], signals: Mapping[str, float]
) -> None:
    """`law` gives the starting values, and `_value` the run, so they must agree."""
    names, program = list(dict.fromkeys(block.inputs)), wiring.program
    value = block._value(wiring)
    given = [*map(wiring.signal, names), *(program[each] for each in tuning if each in program.slots)]
    if {x.element_hash() for x in ca.symvar(value)} - {x.element_hash() for x in given}:
        return  # it depends on memory, too
    function = ca.Function("value", [column(given)], [value])
    settings = [number for each, number in tuning.items() if each in program.slots]
    for shift in (0.0, 0.37, -0.37):
        near = {name: signals[name] + shift * (abs(signals[name]) or 1.0) for name in names}
        in_kernel = float(function([*near.values(), *settings]))
        stated = float(block.law({name: ca.DM(x) for name, x in near.items()}.__getitem__))
        if math.isfinite(stated) and not math.isclose(stated, in_kernel, rel_tol=1e-9, abs_tol=1e-12):
            raise TypeError(
                f"{type(block).__name__}.law gives {stated:g} where its kernel gives {in_kernel:g}; write "
                "_value, which is the same law in terms of the block's variables, and use CasADi's functions "
                "in both, not those of math"
            )
