"""A plant and its control blocks as nonlinear parts with exact Jacobians.

A block's equations are taken from the statements that it writes into a simulation, so that every kind of
block is linearised as it really runs.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from bumpless.controllers.block import Block
from bumpless.controllers.custom import ControllerMemory, Result, Tap
from bumpless.controllers.dcs.compensators import DeadTime, DeadTimeMemory
from bumpless.controllers.guards import RateLimit
from bumpless.controllers.loop import Loop, LoopMemory
from bumpless.controllers.memory import variable_of
from bumpless.controllers.wiring import Wiring
from bumpless.design.dynamics.systems import Delay, Hold, StateSpace, Stored, bilinear
from bumpless.engine.compiler.program import Program
from bumpless.engine.compiler.statements import Assign, Branch, Statement
from bumpless.model.aspects import TRUE
from bumpless.model.errors import InputError
from bumpless.model.operations import column
from bumpless.model.plant import Plant, symbols
from bumpless.model.resting.ageing import frozen
from bumpless.model.signals import Parameter, State
from bumpless.model.solving.calls import quick_call
from bumpless.model.solving.sparse import jacobian
from bumpless.model.solving.steady import Array

APPLIED, SENT = ".applied", ".sent"
"""What reaches a valve, and a slow loop's output before its hold."""
_AT_REST = 1e-9  # of the size of a balance's terms


@dataclass(frozen=True, eq=False)
class Part:
    """(states, inputs) → (rates, outputs). With a `period` the rates are (next − present)/period."""

    function: ca.Function
    """Takes the states, inputs and constants as one vector; returns results and Jacobian side by side."""
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    constants: Mapping[str, float] = field(default_factory=dict)
    period: float = 0.0
    phase: float = 0.0
    eased: Mapping[str, float] = field(default_factory=dict)
    """Other values of some constants, with which a steady state nearby is easier to find."""

    def evaluate(self, point: Mapping[str, float]) -> tuple[Array, Array]:
        """Its results, and their slopes by its states and inputs."""
        given = [*(point[name] for name in self.states + self.inputs), *self.constants.values()]
        table = quick_call(self.function)(given)
        if self.period:
            table[: len(self.states)] /= self.period
        return table[:, 0], table[:, 1:]

    def slopes(self, point: Mapping[str, float]) -> StateSpace:
        """The linear model of its rates and outputs at a point."""
        n, slopes = len(self.states), self.evaluate(point)[1]
        if not self.period:
            # A hold-up that only divides balances at rest leaves rounding errors that pass for effects.
            values = np.abs([point[name] for name in self.states + self.inputs])
            terms = np.abs(slopes[:n]) @ values
            faint = np.abs(slopes[:n, :n]) * np.maximum(values[:n], 1) <= _AT_REST * terms[:, None]
            slopes[:n, np.flatnonzero(faint.all(axis=0))] = 0
        return StateSpace(
            slopes[:n, :n], slopes[:n, n:], slopes[n:, :n], slopes[n:, n:], self.inputs, self.outputs
        )

    def linear(self, point: Mapping[str, float]) -> StateSpace:
        """Its continuous linear model at a point."""
        return bilinear(self.slopes(point), self.period) if self.period else self.slopes(point)


def _with_slopes(results: ca.SX, variables: ca.SX, constants: ca.SX | None = None) -> ca.Function:
    given = variables if constants is None else ca.vertcat(variables, constants)
    return ca.Function("part", [given], [ca.horzcat(results, jacobian(results, variables))])


def process_parts(plant: Plant, parameters: Mapping[str, float]) -> tuple[Part | Delay, ...]:
    """The process, and then its delays: from `valve.applied` and the disturbances to `sensor.true`."""
    process, delays, times = _nominal_process(plant)
    process = replace(process, constants={**process.constants, **parameters})
    lengths = times([process.constants[parameter.tag] for parameter in plant.parameters]).full().ravel()
    for delay, time in zip(delays, lengths, strict=True):
        if not 0 <= time < math.inf:
            raise InputError(
                f"with these parameters the delay {delay.target} is {time:g}; it must be 0 or more"
            )
    timed = (replace(delay, time=time) for delay, time in zip(delays, lengths.tolist(), strict=True))
    return (process, *timed)


@lru_cache(maxsize=32)
def _nominal_process(plant: Plant) -> tuple[Part, list[Delay], ca.Function]:
    """With the function that gives the delays' times for the parameters."""
    cause = {valve.tag: valve.tag + APPLIED for valve in plant.inputs}
    cause |= {disturbance.tag: disturbance.tag for disturbance in plant.disturbances}
    outputs = {sensor.tag + TRUE: sensor.value for sensor in plant.outputs if not sensor.derived}
    delays = [Delay(cause[each.source], each.symbol.name(), each.time) for each in plant.dead_times]
    for each in plant.delays:
        source = cause.get(each.source.name()) if each.source.is_symbolic() else None
        if source is None:
            outputs[source := f"{each.symbol.name()} source"] = each.source
        delays.append(Delay(source, each.symbol.name(), 0.0))
    times = column([*(x.time for x in plant.dead_times), *(x.time for x in plant.delays)])
    constant = frozen(plant)
    rows = [at for at, state in enumerate(plant.states) if state.tag not in constant]
    states = [plant.states[at] for at in rows]
    given: tuple[Parameter | State, ...] = (
        *plant.parameters,
        *(state for state in plant.states if state.tag in constant),
    )
    results = plant.solve_roots(ca.vertcat(plant.derivatives[rows, 0], *outputs.values()))
    fixed = {signal.symbol.name(): 0.0 for signal in plant.random_signals}
    constants = symbols((*plant.random_signals, *given))
    variables = symbols((*states, *plant.inputs, *plant.disturbances, *plant.dead_times, *plant.delays))
    process = Part(
        _with_slopes(results, variables, constants),
        tuple(state.tag for state in states),
        (*cause.values(), *(delay.target for delay in delays)),
        tuple(outputs),
        fixed | {part.tag: part.nominal for part in given},
    )
    return process, delays, ca.Function("times", [symbols(plant.parameters)], [times])


@lru_cache(maxsize=32)
def sensor_parts(plant: Plant) -> tuple[Part | Delay, ...]:
    """From `sensor.true` to the readings. An analyser is late by one period, and by half one for its hold."""
    parts: list[Part | Delay] = []
    for output in plant.outputs:
        if output.derived:
            used = ca.symvar(output.value)
            function = _with_slopes(output.value, column(used))
            parts.append(Part(function, (), tuple(symbol.name() for symbol in used), (output.tag,)))
        elif every := output.analyser_period:
            parts.append(Hold(output.tag + TRUE, output.tag, 1.5 * every, every, phase=0.0, late=every))
        else:
            parts.append(Delay(output.tag + TRUE, output.tag, 0.0))
    return tuple(parts)


def block_parts(
    plant: Plant, block: Block, period: float, start: Mapping[str, float]
) -> tuple[list[Part | Delay], dict[str, float]]:
    """A block without its limits, and the values at which its memory starts.

    One that runs less often than every control period is followed by a hold. `start` has
    the signals, and the variables of every block, at t = 0.
    """
    if isinstance(block, Tap):
        return [Delay(str(Result(block.source).value), block.output, 0.0)], {}
    if isinstance(block, DeadTime):
        return [
            Stored(block.of, block.output, start[str(DeadTimeMemory(block.identity).periods)] * period)
        ], {}
    own = block.variables
    every, late = start.get(str(own.every), 1), 0.0
    if every > 1 and isinstance(block, Loop) and block.delay is not None:
        block, late = block.model_copy(update={"delay": None}), start[str(LoopMemory(own.owner).late)]

    step = _one_step(plant, block.untuned(), period)
    values = {name: start.get(name, 0.0) for name in step.symbols}
    values |= {name: start.get(output, 0.0) for name, output in step.fed_back.items()}
    unhindered = own.set_to(low=-math.inf, high=math.inf, phase=0.0)  # so the instant 0 is one of its samples
    unhindered |= own.set_to(largest_step=math.inf) if isinstance(block, RateLimit) else {}
    values |= {str(variable): value for variable, value in unhindered.items()}
    whole = _part(step, step.memory, values)
    if isinstance(own, ControllerMemory):  # a user's controller sets its memory in its first sample
        changes = zip(step.memory, whole.evaluate(values)[0].tolist(), strict=False)
        values |= {name: values[name] + change for name, change in changes if name != str(own.due)}
        whole = _part(step, step.memory, values)

    states = _states_among(step.memory, whole.evaluate(values)[1])
    states += tuple(
        name for name in map(str, own.linear_states()) if name in step.memory and name not in states
    )
    phase = start.get(str(own.phase), 0.0) * period
    part = replace(_part(step, states, values), period=every * period, phase=phase)
    if isinstance(block, Loop) and block.schedule:
        level = {str(x): value for x, value in block.schedule._level()._tuning(block.identity).items()}
        part = replace(part, eased={name: level[name] for name in level.keys() & part.constants.keys()})
    holds = [
        Hold(name + SENT, name, ((every - 1) / 2 + late) * period, part.period, phase, late * period)
        for name in part.outputs
        if every > 1
    ]
    if holds:
        part = replace(part, outputs=tuple(hold.source for hold in holds))
    return [part, *holds], {name: values[name] for name in states}


def _states_among(memory: tuple[str, ...], slopes: Array) -> tuple[str, ...]:
    """The memory that lies on a path from an input to an output: no counter, say, and no mere copy."""
    n = len(memory)
    driven, seen = _driven(n, slopes), slopes[n:, :n].any(axis=0)
    for _ in memory:
        seen |= slopes[:n, :n][seen].any(axis=0)
    return tuple(name for name, counts in zip(memory, np.ravel(driven & seen), strict=True) if counts)


def _driven(n: int, slopes: Array) -> NDArray[np.bool_]:
    """Which of the n parts of a memory follow small changes of the inputs."""
    driven = slopes[:n, n:].any(axis=1)
    for _ in range(n):
        driven |= slopes[:n, :n][:, driven].any(axis=1)
    return np.asarray(driven)


@lru_cache(maxsize=256)
def remembered(plant: Plant, block: Block, period: float) -> dict[str, str]:
    """The memory that can affect a block's outputs at all, each with the variable or output that holds it."""
    try:
        step = _one_step(plant, block.untuned(), period)
    except InputError:  # it has no linear model, which is reported where one is needed
        return {}
    found, affected = dict[str, str](), list(step.outputs.values())
    candidates = [name for name in step.memory if name != str(block.variables.due)]
    while new := [
        x for x in candidates if x not in found and ca.depends_on(column(affected), step.symbols[x])
    ]:
        found |= {name: step.fed_back.get(name, name) for name in new}
        affected = [step.changes[name] for name in new]
    return found


def changing_flags(plant: Plant, block: Block, period: float, values: Mapping[str, float]) -> list[str]:
    """The memory that has no slope to the inputs, as a latch or a timer, and that the next sample changes."""
    step, matters = _one_step(plant, block.untuned(), period), remembered(plant, block, period)
    changes, slopes = _part(step, step.memory, values).evaluate(values)
    return [
        name
        for name, change, is_driven in zip(
            step.memory, changes, _driven(len(step.memory), slopes), strict=False
        )
        if name in matters and not is_driven and abs(change) > _AT_REST * abs(values[name])
    ]


@dataclass(frozen=True, eq=False)
class _Step:
    """One sample of a block, as expressions of its inputs, its memory and its settings."""

    symbols: Mapping[str, ca.SX]
    inputs: tuple[str, ...]
    memory: tuple[str, ...]
    changes: Mapping[str, ca.SX]
    outputs: Mapping[str, ca.SX]
    fed_back: Mapping[str, str]
    """The memory that holds an output's last value, with that output."""


def _part(step: _Step, states: tuple[str, ...], values: Mapping[str, float]) -> Part:
    function, constants = _function(step, states)
    settings = {name: values[name] for name in constants}
    return Part(function, states, step.inputs, tuple(step.outputs), settings)


@lru_cache(maxsize=2048)
def _function(step: _Step, states: tuple[str, ...]) -> tuple[ca.Function, tuple[str, ...]]:
    constants = tuple(name for name in step.symbols if name not in states + step.inputs)
    variables = column(step.symbols[name] for name in states + step.inputs)
    fixed = column(step.symbols[name] for name in constants)
    results = ca.vertcat(*(step.changes[name] for name in states), *step.outputs.values())
    return _with_slopes(results, variables, fixed), constants


@lru_cache(maxsize=1024)
def _one_step(plant: Plant, shape: Block, period: float) -> _Step:
    program = Program()
    wiring = Wiring(program, plant, period, shape.parts(), switches=False)
    known = {name: wiring.signal(name) for name in (*shape.inputs, *shape.commands)}
    inputs = tuple(known)
    shape.execute(wiring)
    shape.note_commands(wiring)
    variables = {str(variable): program[variable] for variable in program.slots}
    after = _execute(variables, program.statements, {}, shape)
    written = after.pop(str(variable_of(plant, shape.output)))
    known |= {name: variables[name] for name in after}

    # A user's controller writes through taps, and may read what each of them last wrote.
    taps = {str(Result(tap.source).value): tap.output for tap in shape.parts() if isinstance(tap, Tap)}
    outputs = {source: after[source] for source in taps} or {shape.output: written}
    fed_back = {f"{shape.identity}: last {output}": output for output in taps.values()}
    for name, source in zip(fed_back, taps, strict=True):
        known[name], after[name] = wiring.signal(fed_back[name]), after[source]

    changes = {name: value - known[name] for name, value in after.items()}
    named = {symbol.name() for symbol in known.values()}
    used = ca.symvar(ca.vertcat(*outputs.values(), *changes.values()))
    settings = {symbol.name(): symbol for symbol in used if symbol.name() not in named}
    return _Step(known | settings, inputs, tuple(changes), changes, outputs, fed_back)


def _execute(
    variables: Mapping[str, ca.SX], statements: Sequence[Statement], values: Mapping[str, ca.SX], block: Block
) -> dict[str, ca.SX]:
    """Each assigned variable after the statements, in terms of the variables before the first."""
    values = dict(values)

    def now(expression: ca.SX) -> ca.SX:
        assigned = column(variables[name] for name in values)
        return ca.substitute(expression, assigned, column(values.values())) if values else expression

    for statement in statements:
        if isinstance(statement, Assign):
            names = [target.name() for target in statement.targets.nonzeros()]
            values |= dict(zip(names, ca.vertsplit(now(statement.values)), strict=True))
        elif isinstance(statement, Branch) and not statement.repeats:
            condition = now(statement.condition)
            for name, value in _execute(variables, statement.body, values, block).items():
                values[name] = ca.if_else(condition, value, values.get(name, variables[name]))
        else:
            raise InputError(f"{block.describe()}: this block has no linear model; leave it open")
    return values
