"""Tries a kind of block against the rules of the protocol that would otherwise be broken in silence."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import casadi as ca
import numpy as np

from bumpless.controllers.block import Block, OperatorSetPoint
from bumpless.controllers.custom import Controller, Tap
from bumpless.controllers.dcs.characterisers import Characteriser, DeadBand, Offset
from bumpless.controllers.dcs.compensators import Compensator, DeadTime, Filter, LeadLag
from bumpless.controllers.dcs.interlock import Gate, Trip
from bumpless.controllers.dcs.observer import Observer
from bumpless.controllers.guards import Override, RateLimit
from bumpless.controllers.loop import Loop
from bumpless.controllers.relations import Formula, Ratio, Relation, Selector
from bumpless.controllers.wiring import Wiring
from bumpless.engine.compiler.program import Program
from bumpless.engine.compiler.statements import Assign, Branch, Statement
from bumpless.engine.compiler.variables import Variable
from bumpless.engine.signals import declare_plant
from bumpless.model.aspects import signal_of
from bumpless.model.operations import column
from bumpless.model.plant import Plant

Start = Mapping[Variable, float]
_PROVEN = {OperatorSetPoint, Loop, Formula, Ratio, Selector, RateLimit, Override, Tap, Trip, Gate}
_PROVEN |= {Filter, LeadLag, DeadTime, Characteriser, DeadBand, Offset, Observer}
"""The kinds that are not tried again, which would slow every study that draws a tuning."""


def check_inputs(blocks: Sequence[Block]) -> None:
    """Each of these checks raises TypeError, since the fault is in a block's class."""
    for block in blocks:
        if type(block) not in _PROVEN and isinstance(block, Relation):
            read: dict[str, ca.SX] = defaultdict(lambda: ca.SX.sym("signal"))
            block.law(read.__getitem__)
            if unlisted := read.keys() - {*block.inputs, block.output}:
                raise TypeError(
                    f"{type(block).__name__}.law reads {min(unlisted)}; add it to inputs and bind"
                )


def check_new_kinds(
    blocks: Sequence[Block], plant: Plant, period: float, signals: Mapping[str, float], start: Start
) -> None:
    """`signals` are at the operating point, and `start` holds the variables at t = 0."""
    from_loops: set[str] = set()
    read = {name for block in blocks for name in block.inputs}
    for block in blocks:
        is_steered = not from_loops.isdisjoint(block.inputs)
        is_internal = block.output not in plant.signals and signal_of(block.output) == block.output
        if is_internal and (is_steered or isinstance(block, Loop)):
            from_loops.add(block.output)
        if type(block) in _PROVEN or isinstance(block, Controller):  # whose taps take over for it
            continue
        _check(block, plant, period, signals)
        if isinstance(block, Compensator):
            _check_rest(block, _alone(block, plant, period, switches=False), signals, start)
        is_used = block.output in plant.signals or block.output in read
        if is_steered and is_used and not isinstance(block, Relation | Loop):
            raise TypeError(f"{type(block).__name__} stands between a loop and its valve; make it a Relation")


def _check(block: Block, plant: Plant, period: float, signals: Mapping[str, float]) -> None:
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


def _alone(block: Block, plant: Plant, period: float, *, switches: bool = True) -> Wiring:
    program = Program()
    declare_plant(program, plant)
    return Wiring(program, plant, period, [block], switches=switches)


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


def _check_rest(block: Compensator, wiring: Wiring, signals: Mapping[str, float], start: Start) -> None:
    """Its first step, with its inputs at the operating point, must leave it where it is."""
    block.execute(wiring)
    program = wiring.program
    assignments = [each for each in program.statements if isinstance(each, Assign)]
    if len(assignments) < len(program.statements):
        return  # it has branches or an array
    memory = np.array(program.initial)
    for variable in start.keys() & program.slots.keys():
        memory[program.slots[variable]] = start[variable]
    for name in block.inputs:
        memory[program.slot_of(wiring.signal(name))] = signals[name]
    for each in assignments:
        read = column(ca.symvar(each.values))
        values = ca.Function("step", [read], [each.values])(memory[program.slots_of(read)])
        memory[program.slots_of(each.targets)] = values.full().ravel()
    first, resting = memory[program.slot_of(wiring.signal(block.output))], signals[block.output]
    if not math.isclose(
        first, resting, abs_tol=1e-6 * max(abs(signals[name]) for name in block.inputs) + 1e-9, rel_tol=1e-6
    ):
        raise TypeError(
            f"{type(block).__name__} starts at {first:g}, where its law gives {resting:g}; set its memory in "
            "initialise"
        )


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
