"""Delays of any expression: its past is kept as a chain of quartics, and played back exactly as late.

Each step adds a quartic, and is short enough for that to be accurate. No step passes the end of the quartic
that is being played, so the equations are smooth within it, and no jump or spike of the past is missed.
In a recycle those ends would multiply with every pass, so two quartics are merged wherever one will do.
None is merged across a jump of any delayed expression, so that all of them are exact where it happens.
Times in this file count control periods, unless they are a step's length.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from bumpless.engine.clock import SAMPLE
from bumpless.engine.compiler.program import Program
from bumpless.model.operations import ROUNDING, term_sizes
from bumpless.model.plant import Plant, rewritten, symbols
from bumpless.model.signals import Delay, State

NODES = (0.0, 0.25, 0.5, 0.75, 1.0)
"""The shares of a step at which a delayed expression is sampled."""
MAX_DELAY_PERIODS = 20_000
_SHORTEST_DELAY, _SHORTEST_QUARTIC, _AT_ITS_END = 1e-4, 1e-7, 1e-9
_TOLERANCE = 1e-7  # of the expression's size, or of its range if that is less
NEGLIGIBLE, NEGLIGIBLE_TRACE, BOUNDED_RATE_PER_PERIOD = 1e-20, 1e-200, 1000
"""Shares of a value's usual size. A trace that decays or grows at a bounded rate can come back."""
_NEAR_NEGLIGIBLE = 1e-12
_TO_TERMS = np.linalg.inv(np.vander(NODES, increasing=True))[1:, 1:]


def capacity_for(periods: ca.SX | float) -> ca.SX | float:
    """How many quartics may lie within a delay."""
    return 32 * ca.ceil(periods) + 4096


class Quartic(NamedTuple):
    start: ca.SX
    end: ca.SX
    terms: ca.SX
    """Of the powers of the share of the way from start to end."""

    def at(self, share: ca.SX | float) -> ca.SX:
        return ca.polyval(self.terms[::-1], ca.SX(share))


def _terms_through(values: Sequence[ca.SX]) -> ca.SX:
    """Counted from the first value, so that a constant stays exact."""
    return ca.vertcat(values[0], ca.mtimes(ca.DM(_TO_TERMS), ca.vertcat(*values[1:]) - values[0]))


def _merged(first: Quartic, second: Quartic) -> tuple[ca.SX, ca.SX]:
    """The terms of one quartic for both, and about the most by which it differs from them."""
    cut = (first.end - first.start) / (second.end - first.start)
    inner = (ca.if_else(x <= cut, first.at(x / cut), second.at((x - cut) / (1 - cut))) for x in NODES[1:-1])
    both = Quartic(first.start, second.end, _terms_through([first.at(0), *inner, second.at(1)]))
    errors = [first.at(x) - both.at(cut * x) for x in NODES]
    errors += [second.at(x) - both.at(cut + (1 - cut) * x) for x in NODES]
    return both.terms, ca.norm_inf(ca.vertcat(*errors))


class Tape:
    """The variables of one delay. Its methods give expressions, which the reference integrators use too."""

    def __init__(self, program: Program, delay: Delay, period: float, capacity: int, length: ca.SX) -> None:
        """`length` is that of the step in which the `samples` were taken."""
        self._length = length
        self.delay, self.lag = delay, ca.fmax(delay.time / period, _SHORTEST_DELAY)
        self.playing, self.newest = (
            Quartic(program.private(), program.private(), ca.vertcat(*program.privates(5))) for _ in range(2)
        )
        self.playing_number, self.newest_number, self.offset, self.merge_error, self.rounding = (
            program.privates(5)
        )
        self.lowest, self.highest, *self.samples = program.privates(2 + len(NODES))
        self.capacity, self.ring = capacity, program.array(7 * capacity)

    def place(self, number: ca.SX | float) -> ca.SX:
        """Where in the ring the quartic of this number starts."""
        return 7 * (number - self.capacity * ca.floor((number + 0.5) / self.capacity))

    def allowed(self) -> ca.SX:
        """The error that the latest `samples` may have."""
        samples = ca.vertcat(*self.samples)
        size, span = (
            ca.norm_inf(samples),
            ca.fmax(self.highest, ca.mmax(samples)) - ca.fmin(self.lowest, ca.mmin(samples)),
        )
        is_trace = ca.mmax(samples) - ca.mmin(samples) <= BOUNDED_RATE_PER_PERIOD * self._length * size
        floor = ca.if_else(is_trace, NEGLIGIBLE_TRACE, NEGLIGIBLE) * span + 1e-300
        return _TOLERANCE * ca.fmin(size, span) + 1e-12 * size + floor + self.rounding

    def doubt(self) -> ca.SX:
        """How far off the value that is being played may be, even after several passes."""
        return 10 * _TOLERANCE * ca.fmin(ca.norm_1(self.playing.terms), self.highest - self.lowest)

    def excess(self) -> ca.SX:
        """Above 1 if a quartic through the `samples` may be too far off, by their fourth difference."""
        return ca.fabs(ca.dot(ca.DM([1, -4, 6, -4, 1]), ca.vertcat(*self.samples))) / (100 * self.allowed())

    def has_jumped(self) -> ca.SX:
        """Within the latest step, or since the last one that was noted."""
        return ca.logic_or(self.excess() > 1, ca.fabs(self.samples[0] - self.newest.at(1)) > self.allowed())

    def added(self, now: ca.SX, at_a_jump: ca.SX) -> tuple[list[ca.SX], list[ca.SX]]:
        """The variables that change as the `samples` up to now are taken in, and their new values."""
        newest, last = self.newest, self.samples[-1]
        # A step that holds a jump is too short to matter, but its quartic would overshoot.
        is_followed = ca.logic_and(self.excess() <= 1, self._length > _SHORTEST_QUARTIC)
        terms = ca.if_else(is_followed, _terms_through(self.samples), _terms_through([last] * len(NODES)))
        merged, error = _merged(newest, Quartic(newest.end, now, terms))
        # One that is being played stays as it is. Else its peaks could keep just ahead of every step.
        may_merge = ca.logic_and(self.newest_number > self.playing_number, ca.logic_not(at_a_jump))
        merges = ca.logic_and(may_merge, self.merge_error + error <= self.allowed())
        joined = ca.vertcat(newest.start, now, merged, self.newest_number, self.merge_error + error)
        apart = ca.vertcat(newest.end, now, terms, self.newest_number + 1, 0)
        values = [ca.if_else(merges, joined, apart), ca.fmin(self.lowest, last), ca.fmax(self.highest, last)]
        return [*newest, self.newest_number, self.merge_error, self.lowest, self.highest], values

    def is_full(self) -> ca.SX:
        """By the run's own delay, so that it makes no difference how much room other runs need."""
        return self.newest_number - self.playing_number >= capacity_for(self.lag) - 1


class History:
    """All of a plant's delays. Its `plant` has a quartic in time for each, and that time as a state."""

    def __init__(self, program: Program, plant: Plant, period: float, capacity: int) -> None:
        self._program, self._period, self.stated = program, period, plant
        self.length, self.at_a_jump = program.privates(2)
        """Of the step that was last sampled; and whether any delayed expression has jumped by its end."""
        self.tapes = [Tape(program, delay, period, capacity, self.length) for delay in plant.delays]
        self.clock, self.elapsed, self.room = program.privates(3)
        """The time since the step began; the share of the period that is done; how long the step may be."""
        self.now = program[SAMPLE] + self.elapsed
        self.played = ca.vertcat(
            *(
                x.playing.at((x.offset + self.clock / period) / (x.playing.end - x.playing.start))
                for x in self.tapes
            )
        )
        clock = State(tag="time", name="time", unit=plant.time_unit, symbol=self.clock, nominal=0.0)
        timed = replace(plant, states=(*plant.states, clock), derivatives=ca.vertcat(plant.derivatives, 1))
        self.plant = rewritten(timed, self.playing)
        self.sources = ca.vertcat(*(delay.source for delay in self.plant.delays))
        self.roundings = 100 * ROUNDING * term_sizes(self.sources) + self._noise_of_fast_states()
        """How much of each source means nothing."""

    def _noise_of_fast_states(self) -> ca.SX:
        """A fast state is only noise once it is negligible, and a recycle must not take that for a trace."""
        plant, states = self.plant, symbols(self.plant.states)
        usual = ca.DM([abs(state.nominal) or 1.0 for state in plant.states])
        is_fast = self._period * term_sizes(plant.derivatives) > BOUNDED_RATE_PER_PERIOD * ca.fabs(states)
        is_noisy = is_fast * (ca.fabs(states) < _NEAR_NEGLIGIBLE * usual)
        reads = ca.DM(ca.jacobian_sparsity(self.sources, states), 1)
        spans = ca.vertcat(*(tape.highest - tape.lowest for tape in self.tapes))
        return NEGLIGIBLE * spans * (ca.mtimes(reads, is_noisy) > 0)

    def playing(self, expressions: ca.SX) -> ca.SX:
        """Expressions of the `stated` plant as those of `plant`."""
        return ca.substitute(expressions, symbols(self.stated.delays), self.played)

    def solve_roots(self, expressions: ca.SX) -> ca.SX:
        """As `Plant.solve_roots`. Only the stated plant knows its delays' values at the operating point."""
        return self.playing(self.stated.solve_roots(expressions))

    def begin_period(self, *, in_python: bool) -> None:
        """At t = 0 each past is the constant that Python has put in the delay's variable."""
        program = self._program
        program.assign(self.elapsed, -1 if in_python else 0)  # Python integrates once the sample has moved on
        with program.when(program[SAMPLE] == 0):
            for tape in self.tapes:
                value = tape.delay.symbol
                constant = [-tape.lag - 1, 0, _terms_through([value] * len(NODES))]
                program.assign(
                    [*tape.newest, *tape.playing, tape.lowest, tape.highest],
                    [*constant, *constant, value, value],
                )
                self._store(tape)

    def cue(self) -> None:
        """Before a step: find the quartics to play, and set `room`."""
        program = self._program
        for tape in self.tapes:
            number, (start, end, terms) = tape.playing_number, tape.playing
            with program.repeat(while_=self.is_used_up(tape)):
                program.assign(number, number + 1)
                program.fetch(tape.ring, tape.place(number) + 1, into=end)
            for at, variable in ((0, start), *enumerate(ca.vertsplit(terms), 2)):
                program.fetch(tape.ring, tape.place(number) + at, into=variable)
        program.assign(*self.cued())

    def is_used_up(self, tape: Tape) -> ca.SX:
        return ca.logic_and(
            tape.playing.end + tape.lag - self.now <= _AT_ITS_END, tape.playing_number < tape.newest_number
        )

    def cued(self) -> tuple[list[ca.SX], list[ca.SX]]:
        """The variables that are set once the quartics to play are found, and their values."""
        rooms = [ca.if_else(x.delay.time > 0, x.playing.end + x.lag - self.now, math.inf) for x in self.tapes]
        room = self._period * (ca.mmin(ca.vertcat(*rooms)) + _AT_ITS_END / 2)
        offsets = [self.now - tape.lag - tape.playing.start for tape in self.tapes]
        return [self.room, self.clock, *(tape.offset for tape in self.tapes)], [room, ca.SX(0), *offsets]

    def note(self) -> ca.SX:
        """After a step whose `samples` are set. Returns whether a tape is full."""
        program = self._program
        program.assign(*self.stepped())
        for tape in self.tapes:
            with program.when(self.is_worth_noting(tape)):
                program.assign(*tape.added(self.now, self.at_a_jump))
                self._store(tape)
        return ca.sum1(ca.vertcat(*(tape.is_full() for tape in self.tapes))) > 0

    def stepped(self) -> tuple[list[ca.SX], list[ca.SX]]:
        """The variables that are set after a step, before its `samples` are taken in, and their values."""
        jumps = ca.sum1(ca.vertcat(*(tape.has_jumped() for tape in self.tapes)))
        variables = [self.elapsed, symbols(self.plant.delays), self.at_a_jump]
        return variables, [self.elapsed + self.length, self.played, jumps > 0]

    def is_worth_noting(self, tape: Tape) -> ca.SX:
        return self.now - tape.newest.end >= _SHORTEST_QUARTIC

    def _store(self, tape: Tape) -> None:
        for at, value in enumerate(ca.vertsplit(ca.vertcat(*tape.newest))):
            self._program.put(tape.ring, tape.place(tape.newest_number) + at, value)
