"""Integration that controls its own error, lane by lane.

Each lane divides the control period into steps of its own. It takes explicit steps until their length is held
back by stability rather than by accuracy, and then implicit ones for a while. A step across a switch in the
equations is shortened until the switch is pinned down. A lane that cannot finish the period stalls, with its
states where they got to.
"""

import math
from collections.abc import Iterable
from enum import IntEnum
from functools import cached_property

import casadi as ca

from bumpless.engine.compiler.program import HALT, Arithmetic
from bumpless.engine.compiler.variables import Variables, declare
from bumpless.engine.integrators import embedded
from bumpless.engine.integrators.dynamics import Dynamics, Stage
from bumpless.engine.integrators.embedded import Attempt
from bumpless.engine.integrators.history import NODES, History
from bumpless.engine.integrators.oversights import landmark_excesses, peak_excesses
from bumpless.engine.integrators.sparse_lu import SparseLU
from bumpless.engine.limits import note_peaks
from bumpless.model.errors import InputError
from bumpless.model.operations import ROUNDING

TOLERANCE = 1e-8
"""The error allowed in a step, as a share of each state's present value."""
MAX_ATTEMPTS = 200_000
"""In one control period, beyond those that `max_step` asks for."""

# Shares of a state's nominal value. A trace that decays or grows at a bounded rate can come back.
_NEGLIGIBLE, _NEGLIGIBLE_TRACE, _BOUNDED_RATE_PER_PERIOD = 1e-20, 1e-200, 1000
# A state with a large offset is held to a share of its largest excursion, but not beyond a share of its size.
_OF_EXCURSION, _FINEST = 1e-6, 1e-12
_OVER_A_PEAK = 0.01  # of its largest excursion: how far a state may move in a step that holds a peak
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.2, 5.0
_STIFF = 0.5  # a step times the fastest decay; accuracy alone would ask for about 0.1
_STIFF_STEPS, _STEPS_WORTH_SAVING, _IMPLICIT_STEPS = 10, 60, 500
# Shares of the period: a step across a switch that is always accepted, and the same once a switch chatters.
_PINNED, _PINNED_IN_CHATTER = 1e-8, 1e-4
_CHATTER_CROSSINGS, _CHATTER_TOLERANCE = 20, 1e-4
_HOPELESS_SHARE, _HOPELESS_ATTEMPTS, _SHORTEST_SHARE = 1e-13, 100, 1e-40
_ATTEMPTS_BETWEEN_HALTS = 2_000_000  # Ctrl-C and progress wait for the kernel to return


class _Integrator(Variables):
    stall, implicit_steps_left = declare(keep=True), declare(keep=True)


STALL, IMPLICIT_STEPS_LEFT = _Integrator().stall, _Integrator().implicit_steps_left


class Stall(IntEnum):
    """Why an integrator gave up: the values of the variable `STALL`."""

    UNDEFINED = 1
    TOO_FAST = 2
    CHATTER = 3
    REFERENCE = 4
    HISTORY = 5


class Adaptive:
    """Writes the stepper into a program. Without `implicit`, a lane that needs that method halts instead."""

    def __init__(
        self,
        dynamics: Dynamics,
        period: float,
        longest: float,
        tolerance: float,
        history: History | None,
        *,
        implicit: bool,
    ) -> None:
        self._history = history
        self._dynamics, self._period, self._longest = dynamics, period, longest
        self._tolerance, self._implicit = tolerance, implicit
        self._program = program = dynamics.program
        self._nominal = ca.DM([state.nominal for state in dynamics.plant.states])
        self._stall, self._implicit_left = program[STALL], program[IMPLICIT_STEPS_LEFT]
        self._proposal = program.private(period)
        self._left, self._step, self._pinned, self._excess, self._stiffness = program.privates(5)
        self._attempts, self._hopeless, self._stiff, self._crossings, self._work = program.privates(5)
        self._crossed, self._accepted, self._was_rejected = program.privates(3)
        self._new, self._excursions = dynamics.per_state(), dynamics.per_state()
        self._corrections = [dynamics.per_state() for _ in range(embedded.IMPLICIT_STAGES)]

    def advance(self, length: ca.SX | float) -> None:
        """Integrate over a stretch of the period."""
        program, step, left = self._program, self._step, self._left
        counters = [self._attempts, self._hopeless, self._stiff, self._crossings]
        program.assign([left, *counters], [length, *[0] * len(counters)])
        going = ca.logic_and(left > 0, self._stall == 0)
        if not self._implicit:
            going = ca.logic_and(going, self._implicit_left == 0)
        with program.repeat(while_=going):
            wanted = ca.fmin(self._proposal, self._longest)
            if self._history:
                self._history.cue()
                wanted = ca.fmin(wanted, self._history.room)
            program.assign(step, ca.if_else(left <= wanted * (1 + 1e-9), left, wanted))
            first = self._dynamics.at_states()
            note_peaks(program, self._dynamics.plant)
            away = ca.fabs(self._dynamics.states - self._nominal)
            program.assign(self._excursions, ca.fmax(self._excursions, away))
            self._attempt(first)
            self._conclude()
            if self._history:
                with program.when(self._accepted):
                    program.assign(
                        self._stall, ca.if_else(self._history.note(step), int(Stall.HISTORY), self._stall)
                    )
        work = self._work + self._attempts
        is_long = work > _ATTEMPTS_BETWEEN_HALTS
        halt = program[HALT] + self._stall + is_long + (0 if self._implicit else self._implicit_left)
        program.assign([program[HALT], self._work], [halt, ca.if_else(is_long, 0, work)])

    @cached_property
    def _factors(self) -> SparseLU | None:
        try:
            return embedded.factorise(self._dynamics, self._step) if self._implicit else None
        except InputError:  # too large to compile; explicit steps are as right, and stall if too many
            return None

    def _attempt(self, first: Stage) -> None:
        program, dynamics, step = self._program, self._dynamics, self._step
        if self._factors is None:
            self._judge(embedded.explicit_step(dynamics, first, step))
            return
        with program.when(self._implicit_left == 0):
            self._judge(embedded.explicit_step(dynamics, first, step))
        with program.when(self._implicit_left > 0):
            self._judge(embedded.implicit_step(dynamics, first, step, self._factors, self._corrections))

    def _judge(self, attempt: Attempt) -> None:
        """Set the new states, and the `excess`: the worst error over what is allowed, or NaN."""
        program, dynamics, step = self._program, self._dynamics, self._step
        program.assign([self._new, self._stiffness], [attempt.states, attempt.stiffness])
        size = ca.fmax(ca.fabs(self._new), ca.fabs(dynamics.states))
        excursions = ca.fmax(self._excursions, ca.fabs(self._new - self._nominal))
        allowed = self._allowed(attempt, size, excursions)
        moves = ca.fabs(self._new - dynamics.states)
        unseen = landmark_excesses(dynamics, moves / (self._tolerance * excursions + allowed))
        unseen += peak_excesses(dynamics, attempt, step, moves / (_OVER_A_PEAK * excursions + allowed))
        may_shorten = step > _PINNED * self._period
        error, first = ca.fabs(attempt.error), attempt.stages[0]
        crossed = ca.SX(0)
        if dynamics.jumping:  # the estimate assumes smooth rates, and can be 200 times too small at a jump
            for stage in attempt.stages[1:]:
                crossed = ca.logic_or(crossed, stage.signature != first.signature)
            for at in dynamics.jumping:
                jump = _largest(ca.fabs(stage.rates[at] - first.rates[at]) for stage in attempt.stages[1:])
                error[at] += ca.if_else(crossed, step * jump, 0)
            loosened = ca.logic_and(crossed, self._crossings >= _CHATTER_CROSSINGS)
            allowed += ca.if_else(loosened, _CHATTER_TOLERANCE, 0) * (size + ca.fabs(self._nominal))
            may_shorten = ca.logic_and(may_shorten, ca.logic_not(loosened))
        everything = ca.sum1(error) + ca.sum1(size) + sum(stage.roots for stage in attempt.stages)
        excesses = [*ca.vertsplit(error / allowed), ca.if_else(may_shorten, _largest([ca.SX(0), *unseen]), 0)]
        excess = ca.if_else(ca.fabs(everything) < 1e300, _largest(excesses), math.nan)
        with program.computing(Arithmetic.EXACT):
            program.assign([self._excess, self._crossed], [excess, crossed])
        if self._history:
            self._sample_delayed(self._history, attempt, may_shorten)

    def _sample_delayed(self, history: History, attempt: Attempt, may_shorten: ca.SX) -> None:
        """Sample the delayed expressions along the step, which is too long if quartics cannot follow them."""
        program, dynamics, tapes = self._program, self._dynamics, history.tapes
        with program.when(self._excess <= math.inf), program.computing(Arithmetic.EXACT):
            program.assign(
                [x.samples[0] for x in tapes] + [x.rounding for x in tapes],
                [history.sources, history.roundings],
            )
            for at, share in enumerate(NODES[1:], start=1):
                dynamics.move_to(self._new if share == 1 else attempt.between(share))
                program.assign([tape.samples[at] for tape in tapes], dynamics.at_last_stage(history.sources))
            worst = _largest(tape.excess() for tape in tapes)
            judged = ca.if_else(may_shorten, ca.fmax(self._excess, worst), self._excess)
            program.assign(self._excess, ca.if_else(worst <= math.inf, judged, math.nan))

    def _allowed(self, attempt: Attempt, size: ca.SX, excursions: ca.SX) -> ca.SX:
        """The error that each state may have."""
        relative = ca.fmin(self._tolerance * size, _OF_EXCURSION * excursions + _FINEST * size)
        rounding = ca.if_else(attempt.terms < math.inf, ROUNDING * attempt.terms, 0)
        first, last = (
            self._period * ca.fabs(stage.rates) < _BOUNDED_RATE_PER_PERIOD * ca.fabs(states)
            for stage, states in ((attempt.stages[0], self._dynamics.states), (attempt.stages[-1], self._new))
        )
        nominal = ca.fabs(self._nominal)
        share = ca.if_else(ca.logic_and(first, last), _NEGLIGIBLE_TRACE, _NEGLIGIBLE)
        return relative + rounding + share * nominal + _NEGLIGIBLE * (nominal == 0)

    def _conclude(self) -> None:
        """Accept or reject the step, and choose the next one and its method."""
        program, states, step, excess = self._program, self._dynamics.states, self._step, self._excess
        accepted, crossed, left = self._accepted, self._crossed, self._left
        chatters, is_number = self._crossings >= _CHATTER_CROSSINGS, excess <= math.inf
        pinned = ca.if_else(chatters, _PINNED_IN_CHATTER, _PINNED) * self._period
        program.assign(self._pinned, ca.if_else(ca.logic_and(crossed, is_number), pinned, 0))
        program.assign(accepted, ca.logic_or(excess <= 1, step <= self._pinned * (1 + 1e-6)))
        program.assign([states, left], [ca.if_else(accepted, self._new, states), left - accepted * step])

        most = ca.if_else(self._was_rejected, 1, _MOST_FACTOR)
        ideal = _SAFETY / ca.sqrt(ca.sqrt(excess))
        factor = ca.if_else(is_number, ca.fmax(ideal, _LEAST_FACTOR), _LEAST_FACTOR)
        proposal = ca.fmax(step * ca.fmin(factor, most), self._pinned)
        is_at_an_end = ca.logic_or(left <= 0, step >= self._history.room) if self._history else left <= 0
        was_cut_short = ca.logic_and(is_at_an_end, factor >= 1)
        proposal = ca.if_else(was_cut_short, ca.fmax(proposal, self._proposal), proposal)
        program.assign([self._proposal, self._was_rejected], [proposal, ca.logic_not(accepted)])

        self._choose_method()
        self._give_up_if_stuck(is_number)

    def _choose_method(self) -> None:
        program, step, accepted, crossed = self._program, self._step, self._accepted, self._crossed
        held_back = ca.logic_and(self._stiffness > _STIFF, ca.logic_not(crossed))
        short_crossing = ca.logic_and(crossed, step < 10 * _PINNED_IN_CHATTER * self._period)
        program.assign(self._stiff, self._stiff + ca.logic_and(accepted, held_back))
        program.assign(self._crossings, self._crossings + ca.logic_and(accepted, short_crossing))
        stiff = ca.logic_and(self._stiff >= _STIFF_STEPS, self._left > _STEPS_WORTH_SAVING * step)
        # In chatter some steps are accepted whatever their error, which only an implicit one can afford.
        wanted = ca.logic_or(stiff, self._crossings >= _CHATTER_CROSSINGS)
        remaining = ca.if_else(wanted, _IMPLICIT_STEPS, ca.fmax(self._implicit_left - 1, 0))
        program.assign([self._implicit_left, self._stiff], [remaining, ca.if_else(wanted, 0, self._stiff)])

    def _give_up_if_stuck(self, is_number: ca.SX) -> None:
        program, attempts, hopeless = self._program, self._attempts, self._hopeless
        tiny = self._step < _HOPELESS_SHARE * self._period
        program.assign([attempts, hopeless], [attempts + 1, hopeless + ca.if_else(is_number, 0, tiny)])
        too_many = attempts > MAX_ATTEMPTS + self._period / self._longest
        undefined = ca.logic_or(hopeless > _HOPELESS_ATTEMPTS, ca.logic_not(is_number))
        cause = ca.if_else(self._crossings >= _CHATTER_CROSSINGS, int(Stall.CHATTER), int(Stall.TOO_FAST))
        stuck = ca.logic_or(too_many, self._proposal < _SHORTEST_SHARE * self._period)
        stuck = ca.logic_and(ca.logic_or(stuck, hopeless > _HOPELESS_ATTEMPTS), self._left > 0)
        program.assign(self._stall, ca.if_else(stuck, ca.if_else(undefined, int(Stall.UNDEFINED), cause), 0))


def _largest(values: Iterable[ca.SX]) -> ca.SX:
    """By halves, which keeps the chain of dependent operations short."""
    found = list(values)
    if len(found) == 1:
        return found[0]
    return ca.fmax(_largest(found[: len(found) // 2]), _largest(found[len(found) // 2 :]))
