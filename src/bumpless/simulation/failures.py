"""Finds out why a run's numbers broke down, and says so with advice that fits."""

import math
from collections.abc import Mapping, Sequence

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from bumpless.controllers.block import Block, OperatorSetPoint
from bumpless.controllers.wiring import Wiring
from bumpless.engine.compiler.kernel import Lane
from bumpless.engine.compiler.program import Program
from bumpless.engine.compiler.variables import Variable, Variables, declare
from bumpless.engine.integrators.adaptive import MAX_ATTEMPTS, STALL, Stall
from bumpless.engine.signals import Aspects
from bumpless.model.operations import column, first_undefined, in_file_words
from bumpless.model.plant import Plant, symbols
from bumpless.model.solving.roots import unsolved

_HUGE = 1e100
_LOOKS_AHEAD = np.hstack([0, np.logspace(-40, 0, 81)])  # shares of the period
_UNSTABLE = "look for an unstable loop, or for a runaway that needs a trip limit"


class _Breakdown(Variables):
    is_broken, plant_is_put_aside = declare(keep=True), declare(keep=True)


class _PutAside(Variables):
    """The kernel finishes its step before Python can look, so values are put aside as the run breaks down."""

    value = declare(keep=True)


BROKEN = _Breakdown().is_broken
"""Is set at the instant at which a run's numbers break down."""


def watch_plant(program: Program, plant: Plant, tripped: ca.SX) -> None:
    """After measuring: set `BROKEN` if the integrator has given up, or the plant holds a NaN."""
    own, held = program.symbols(_Breakdown()), symbols((*plant.states, *plant.inputs, *plant.roots))
    own.is_broken = program[STALL] != 0
    if not plant.is_verified:  # on one that is, a NaN soon reaches a limit, which is as good as a trip
        truths = [program[Aspects(output.tag).true] for output in plant.outputs]
        own.is_broken = ca.logic_or(own.is_broken, _is_lost([_total(program, held), *truths]))
    with program.when(ca.logic_or(own.is_broken, tripped)):
        own.is_broken = ca.logic_or(own.is_broken, _is_lost([_total(program, held)]))
        own.plant_is_put_aside, measured = 1, symbols((*plant.states, *plant.inputs, *plant.dead_times))
        program.copy(column(program[_measured(x.name())] for x in measured.elements()), measured)


def _total(program: Program, variables: ca.SX) -> ca.SX:
    total = program.let(0)
    with program.each(variables) as [value]:
        program.assign(total, total + value)
    return total


def watch_control(wiring: Wiring, blocks: Sequence[Block]) -> ca.SX:
    """After controlling: set `BROKEN` if a block has put out a NaN, and return it."""
    program = wiring.program
    computed = dict.fromkeys(x.output for x in blocks if not isinstance(x, OperatorSetPoint))
    with program.when(_is_lost([wiring.signal(name) for name in computed])):
        program.assign(program[BROKEN], 1)
        for name in dict.fromkeys(name for block in blocks for name in (*block.inputs, block.output)):
            program.assign(program[_controlled(name)], wiring.signal(name))
    return program[BROKEN]


def _is_lost(values: list[ca.SX]) -> ca.SX:
    return ca.logic_not(ca.fabs(ca.sum1(column([ca.SX(0), *values]))) < 1e300)


def _measured(name: str) -> Variable:
    return _PutAside(("as measured", name)).value


def _controlled(name: str) -> Variable:
    return _PutAside(("as controlled", name)).value


class Breakdown:
    """Reads a lane that has stalled or holds a NaN. `when` is the time in words, such as "by t = 3 s"."""

    def __init__(self, plant: Plant, program: Program, lane: Lane, when: str) -> None:
        self._plant, self._program, self._lane, self._when = plant, program, lane, when
        self._memory = lane.values.copy()

    def of_integration(self, stall: Stall, period: float, integrator: str) -> str:
        """Just after the integrator has given up, with the states where it got to."""
        states = self._values(symbols(self._plant.states))
        if grown := self._grown():
            return grown
        rates = self._evaluate(self._plant.derivatives, states[:, None])[:, 0]
        ahead = states[:, None] + np.nan_to_num(rates)[:, None] * period * _LOOKS_AHEAD
        labels = [f'the derivative of "{state.tag}"' for state in self._plant.states]
        may_be_undefined = stall in (Stall.UNDEFINED, Stall.REFERENCE)
        if may_be_undefined and (cause := self._undefined(self._plant.derivatives, labels, ahead)):
            return cause
        nominal = np.array([abs(state.nominal) for state in self._plant.states])
        at = int(np.argmax(np.nan_to_num(np.abs(rates) / (np.abs(states) + 1e-6 * nominal + 1e-300))))
        state = self._plant.states[at]
        if stall is Stall.HISTORY:
            return (
                f"the past of a delayed expression has too much detail to be kept, {self._when}; smooth any "
                "switch that chatters in it, or shorten the period"
            )
        if stall is Stall.REFERENCE:
            return (
                f'integrator = "{integrator}" gave up: the plant is too stiff for it, a switch chatters, or '
                f'a state stopped being a finite number {self._when}; try integrator = "native", which copes '
                "with the first two and names the last"
            )
        if states[at] * rates[at] > 0 and abs(states[at]) > 1e9 * (nominal[at] or 1.0):
            return f'the state "{state.tag}" stopped being a finite number {self._when}; {_UNSTABLE}'
        steps = f"cannot be followed in {MAX_ATTEMPTS:,} steps of one control period, {self._when}"
        if stall is Stall.CHATTER:
            return (
                f"a switch in the plant's equations flips so often that it {steps}; smooth it, as in "
                f"{self._worded('casadi.tanh(x / width)')}, or shorten the period"
            )
        if self._plant.roots and self._plant.delays:  # a delayed value cannot be tried ahead, as states were
            names = ", ".join(f'"{root.symbol.name()}"' for root in self._plant.roots[:5])
            steps += f"; check that the equations of its roots ({names}) have a solution there"
        return (
            f'the state "{state.tag}", at {states[at]:.6g} with a rate of {rates[at]:.3g}, {steps}; look for '
            "a division by a value near zero or for a very fast oscillation, or shorten the period"
        )

    def at_sample(self, blocks: Sequence[Block]) -> str | None:
        """The first thing on the way from the states to the valves that is not a finite number."""
        plant, lane = self._plant, self._lane
        if not lane[_Breakdown().plant_is_put_aside]:
            return self._in_control(blocks)
        for symbol in ca.vertsplit(symbols((*plant.states, *plant.inputs, *plant.dead_times))):
            self._memory[self._program.slot_of(symbol)] = lane[_measured(symbol.name())]
        states = self._values(symbols(plant.states))
        lost = [state.tag for state, x in zip(plant.states, states, strict=True) if not math.isfinite(x)]
        if lost:
            return (
                f'the derivative of "{lost[0]}" stopped being a finite number {self._when}; look for an '
                "extreme parameter or disturbance, or for an unstable loop"
            )
        labels = [f'the output "{output.tag}"' for output in plant.outputs]
        in_outputs = self._undefined(plant.true_outputs, labels, states[:, None])
        return self._grown() or in_outputs or self._in_control(blocks)

    def _in_control(self, blocks: Sequence[Block]) -> str | None:
        lane = self._lane

        def is_lost(name: str) -> bool:
            return not math.isfinite(lane[_controlled(name)])

        for block in blocks:
            if not is_lost(block.output):
                continue
            for name in filter(is_lost, block.inputs):
                if name in self._plant.sensors_behind:
                    used = ", ".join(sorted(self._plant.sensors_behind[name] - {name})) or "its sensor"
                    return (
                        f"the reading of {name} stopped being a finite number {self._when}; guard its "
                        f"formula against the values that a fault or noise gives to {used}"
                    )
            if any(abs(lane[_controlled(name)]) > _HUGE for name in block.inputs):
                return f"{block.output} grew until it stopped being a finite number {self._when}; {_UNSTABLE}"
            values = [f"{name} = {lane[_controlled(name)]:.6g}" for name in block.inputs]
            return (
                f"{block.output} stopped being a finite number {self._when}, in the block "
                f'"{block.describe()}"{", with " if values else ""}{", ".join(values)}; keep its roots, '
                "logarithms and divisors within range, as in sqrt(max(x, 0))"
            )
        return None

    def _grown(self) -> str | None:
        for part in (*self._plant.states, *self._plant.inputs):
            if abs(self._memory[self._program.slot_of(part.symbol)]) > _HUGE:
                return f"{part.tag} grew until it stopped being a finite number {self._when}; {_UNSTABLE}"
        return None

    def _undefined(
        self, expressions: ca.SX, labels: Sequence[str], states: NDArray[np.float64]
    ) -> str | None:
        """The first root or expression that is not a number at the first such column of states."""
        plant = self._plant
        roots = self._evaluate(symbols(plant.roots), states)
        unknowns = ca.vertsplit(symbols((*plant.states, *plant.roots)))
        given: Mapping[int, NDArray[np.float64]] = {
            symbol.element_hash(): row for symbol, row in zip(unknowns, (*states, *roots), strict=True)
        }
        found = first_undefined(
            column([symbols(plant.roots), expressions]),
            lambda symbol: given.get(symbol.element_hash(), self._values(symbol)),
        )
        if found is None:
            return None
        place, slip = found
        if place < len(plant.roots):
            return (
                f"{unsolved(plant.roots[place])}, {self._when}; check that its equation has a solution "
                "there, or give a nearer guess"
            )
        label = labels[place - len(plant.roots)]
        return f"{label} stopped being a finite number {self._when}: it {self._worded(slip)}"

    def _worded(self, advice: str) -> str:
        return in_file_words(advice) if self._plant.file else advice

    def _evaluate(self, expressions: ca.SX, states: NDArray[np.float64]) -> NDArray[np.float64]:
        """At each column of states, with the roots solved and all else as in the lane."""
        solved, own = self._plant.solve_roots(expressions), symbols(self._plant.states)
        if not solved.numel():
            return np.empty((0, states.shape[1]))
        tags = {state.symbol.element_hash() for state in self._plant.states}
        others = column(symbol for symbol in ca.symvar(solved) if symbol.element_hash() not in tags)
        function = ca.Function("breakdown", [own, others], [solved])
        return np.asarray(function(states, self._values(others)).full())

    def _values(self, variables: ca.SX) -> NDArray[np.float64]:
        return self._memory[[self._program.slot_of(symbol) for symbol in ca.vertsplit(variables)]]
