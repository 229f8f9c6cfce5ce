"""A plant and its control blocks as nonlinear parts with exact Jacobians.

A block's equations are taken from the statements that it writes into a simulation, so that every kind of
block is linearised as it really runs.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import casadi as ca

from bumpless.controllers.block import Block
from bumpless.controllers.wiring import Wiring, memory_of, variable_of
from bumpless.design.systems import Delay, StateSpace, bilinear
from bumpless.engine.program import Assign, Branch, Program, Statement
from bumpless.model.errors import InputError
from bumpless.model.plant import Plant, symbols
from bumpless.model.steady import Array

APPLIED, TRUE, SENT = ".applied", ".true", ".sent"
"""What reaches a valve, what reaches a sensor, and a slow loop's output before its hold."""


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

    def evaluate(self, point: Mapping[str, float]) -> tuple[Array, Array]:
        """Its results, and their slopes by its states and inputs."""
        given = [*(point[name] for name in self.states + self.inputs), *self.constants.values()]
        table = self.function(given).full()
        if self.period:
            table[: len(self.states)] /= self.period
        return table[:, 0], table[:, 1:]

    def linear(self, point: Mapping[str, float]) -> StateSpace:
        """Its continuous linear model at a point."""
        n, slopes = len(self.states), self.evaluate(point)[1]
        system = StateSpace(
            slopes[:n, :n], slopes[:n, n:], slopes[n:, :n], slopes[n:, n:], self.inputs, self.outputs
        )
        return bilinear(system, self.period) if self.period else system


def _with_slopes(results: ca.SX, variables: ca.SX, constants: ca.SX | None = None) -> ca.Function:
    given = variables if constants is None else ca.vertcat(variables, constants)
    return ca.Function("part", [given], [ca.horzcat(results, ca.jacobian(results, variables))])


@lru_cache(maxsize=32)
def process_parts(plant: Plant) -> tuple[Part | Delay, ...]:
    """The process, and then its dead times: from `valve.applied` and the disturbances to `sensor.true`."""
    sensors = [output for output in plant.outputs if not output.derived]
    results = plant.solve_roots(ca.vertcat(plant.derivatives, *(sensor.value for sensor in sensors)))
    fixed = ca.DM([0] * len(plant.random_signals) + [parameter.nominal for parameter in plant.parameters])
    constants = symbols((*plant.random_signals, *plant.parameters))
    cause = {valve.tag: valve.tag + APPLIED for valve in plant.inputs}
    cause |= {disturbance.tag: disturbance.tag for disturbance in plant.disturbances}
    delays = [Delay(cause[each.source], each.symbol.name(), each.time) for each in plant.dead_times]
    variables = symbols((*plant.states, *plant.inputs, *plant.disturbances, *plant.dead_times))
    process = Part(
        _with_slopes(results, variables, constants),
        tuple(state.tag for state in plant.states),
        (*cause.values(), *(delay.target for delay in delays)),
        tuple(sensor.tag + TRUE for sensor in sensors),
        {symbol.name(): float(x) for symbol, x in zip(constants.nonzeros(), fixed.nonzeros(), strict=True)},
    )
    return (process, *delays)


@lru_cache(maxsize=32)
def sensor_parts(plant: Plant) -> tuple[Part | Delay, ...]:
    """From `sensor.true` to the readings. An analyser is late by one period, and by half one for its hold."""
    parts: list[Part | Delay] = []
    for output in plant.outputs:
        if output.derived:
            used = ca.symvar(output.value)
            function = _with_slopes(output.value, ca.vertcat(ca.SX(0, 1), *used))
            parts.append(Part(function, (), tuple(symbol.name() for symbol in used), (output.tag,)))
        else:
            parts.append(Delay(output.tag + TRUE, output.tag, 1.5 * (output.analyser_period or 0.0)))
    return tuple(parts)


def block_parts(
    plant: Plant, block: Block, period: float, start: Mapping[str, float], signals: Mapping[str, float]
) -> tuple[Part | Delay, ...]:
    """A block without its limits, and the hold of one that runs less often than every control period."""
    step = _one_step(plant, block._shape(), period)
    memory = {name: start.get(name, 0.0) for name in (*step.states, *step.constants)}
    memory |= {memory_of(block, "low"): -math.inf, memory_of(block, "high"): math.inf}
    own_period = period * start.get(memory_of(block, "every"), 1)

    # Of its memory, only what lies on a path from an input to the output is a state: no counter, say.
    n, slopes = len(step.states), step.evaluate_with(memory, signals)
    driven, seen = slopes[:n, n:].any(axis=1), slopes[n, :n] != 0
    for _ in range(n):
        driven, seen = driven | slopes[:n, :n][:, driven].any(axis=1), seen | slopes[:n, :n][seen].any(axis=0)
    states = tuple(name for name, counts in zip(step.states, driven & seen, strict=True) if counts)
    part = _with_states(step, states)
    part = replace(part, constants={name: memory[name] for name in part.constants}, period=own_period)
    if own_period == period:
        return (part,)
    hold = Delay(block.output + SENT, block.output, (own_period - period) / 2)
    return replace(part, outputs=hold.inputs), hold


@dataclass(frozen=True, eq=False)
class _Step:
    """One sample of a block, as expressions of its variables."""

    symbols: Mapping[str, ca.SX]
    results: Mapping[str, ca.SX]
    """The change of each variable that it assigns, and its output."""
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    output: str
    constants: tuple[str, ...]

    def evaluate_with(self, memory: Mapping[str, float], signals: Mapping[str, float]) -> Array:
        whole = replace(_with_states(self, self.states), constants={x: memory[x] for x in self.constants})
        return whole.evaluate({**signals, **memory})[1]


@lru_cache(maxsize=2048)
def _with_states(step: _Step, states: tuple[str, ...]) -> Part:
    constants = [name for name in (*step.states, *step.constants) if name not in states]
    variables, fixed = (
        ca.vertcat(ca.SX(0, 1), *(step.symbols[name] for name in names))
        for names in (states + step.inputs, constants)
    )
    results = ca.vertcat(*(step.results[name] for name in (*states, step.output)))
    function = _with_slopes(results, variables, fixed)
    return Part(function, states, step.inputs, (step.output,), dict.fromkeys(constants, 0.0))


@lru_cache(maxsize=1024)
def _one_step(plant: Plant, shape: Block, period: float) -> _Step:
    program = Program()
    wiring = Wiring(program, plant, period, switches=False)
    inputs = {name: wiring.signal(name) for name in shape.inputs}
    shape._update(wiring)
    assigned = _execute(program, program.statements, {}, shape)
    written = variable_of(plant, shape.output)
    output = assigned.pop(written)
    changes = {name: value - program.variable(name) for name, value in assigned.items()}
    signals = {variable_of(plant, name) for name in inputs}
    used = [symbol.name() for symbol in ca.symvar(ca.vertcat(output, *changes.values()))]
    constants = tuple(name for name in used if name not in signals and name not in changes)
    every = inputs | {name: program.variable(name) for name in (*changes, *constants)}
    return _Step(
        every, changes | {shape.output: output}, tuple(changes), tuple(inputs), shape.output, constants
    )


def _execute(
    program: Program, statements: Sequence[Statement], values: Mapping[str, ca.SX], block: Block
) -> dict[str, ca.SX]:
    """Each assigned variable after the statements, in terms of the variables before the first."""
    values = dict(values)

    def now(expression: ca.SX) -> ca.SX:
        if not values:
            return expression
        return ca.substitute(
            expression, ca.vertcat(*map(program.variable, values)), ca.vertcat(*values.values())
        )

    for statement in statements:
        if isinstance(statement, Assign):
            names = [target.name() for target in statement.targets.nonzeros()]
            values |= dict(zip(names, ca.vertsplit(now(statement.values)), strict=True))
        elif isinstance(statement, Branch) and not statement.repeats:
            condition = now(statement.condition)
            for name, value in _execute(program, statement.body, values, block).items():
                values[name] = ca.if_else(condition, value, values.get(name, program.variable(name)))
        else:
            raise InputError(f"{block.describe()}: this block has no linear model; leave it open")
    return values
