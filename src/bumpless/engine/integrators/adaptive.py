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

from bumpless.engine.compiler.program import HALT
from bumpless.engine.compiler.statements import Arithmetic, Routine
from bumpless.engine.compiler.variables import Variables, declare
from bumpless.engine.integrators import embedded
from bumpless.engine.integrators.delayed_peaks import note_lasting_peaks, sure_values
from bumpless.engine.integrators.dynamics import Dynamics, Stage
from bumpless.engine.integrators.embedded import Attempt
from bumpless.engine.integrators.history import (
    BOUNDED_RATE_PER_PERIOD,
    NEGLIGIBLE,
    NEGLIGIBLE_TRACE,
    NODES,
    History,
)
from bumpless.engine.integrators.oversights import landmark_excesses, peak_excesses
from bumpless.engine.integrators.sparse_lu import StoredLU
from bumpless.engine.limits import note_peaks, sides
from bumpless.model.errors import InputError
from bumpless.model.operations import ROUNDING, column

TOLERANCE = 1e-8
"""The error allowed in a step, as a share of each state's present value."""
MAX_ATTEMPTS = 200_000
"""In one control period, beyond those that `max_step` asks for."""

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
        self._delayed_limits = sure_values(history) if history else {}
        self._prompt_limits = [side for side in sides(dynamics.plant) if side not in self._delayed_limits]
        self._dynamics, self._period, self._longest = dynamics, period, longest
        self._tolerance, self._implicit = tolerance, implicit
        self._program = program = dynamics.program
        self._nominal = program.table([state.nominal for state in dynamics.plant.states])
        self._stall, self._implicit_left = program[STALL], program[IMPLICIT_STEPS_LEFT]
        self._proposal = program.private(period)
        self._left, self._step, self._pinned, self._excess, self._stiffness = program.privates(5)
        self._attempts, self._hopeless, self._stiff, self._crossings, self._work = program.privates(5)
        self._crossed, self._accepted, self._was_rejected = program.privates(3)
        self._new, self._excursions = dynamics.per_state(), column(program.privates(dynamics.states.numel()))
        self._fine_strides, self._strides = dynamics.per_state(), dynamics.per_state()
        """Each state's move, over what is allowed past a landmark, and over what is allowed past a peak."""
        self._past_landmark, self._everything = program.temporaries(2).elements()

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
            note_peaks(program, self._prompt_limits)
            with program.each(self._excursions, self._dynamics.states, self._nominal) as (most, x, nominal):
                program.assign(most, ca.fmax(most, ca.fabs(x - nominal)))
            self._attempt(first)
            self._conclude()
            if self._history:
                with program.when(self._accepted):
                    program.assign(
                        self._stall, ca.if_else(self._history.note(), int(Stall.HISTORY), self._stall)
                    )
        if self._prompt_limits and self._dynamics.plant.dead_times:  # they jump as the next stretch begins
            with program.when(left <= 0):
                self._dynamics.solve_roots()
                note_peaks(program, self._prompt_limits)
        work = self._work + self._attempts
        is_long = work > _ATTEMPTS_BETWEEN_HALTS
        halt = program[HALT] + self._stall + is_long + (0 if self._implicit else self._implicit_left)
        program.assign([program[HALT], self._work], [halt, ca.if_else(is_long, 0, work)])

    @cached_property
    def _factors(self) -> StoredLU | None:
        try:
            return embedded.factorise(self._dynamics, self._step) if self._implicit else None
        except InputError:  # too large to compile; explicit steps are as right, and stall if too many
            return None

    def _attempt(self, first: Stage) -> None:
        program, dynamics, step = self._program, self._dynamics, self._step
        if self._factors is None:
            self._judge(embedded.explicit_step(dynamics, first, step, self._new))
            return
        with program.when(self._implicit_left == 0):
            self._judge(embedded.explicit_step(dynamics, first, step, self._new))
        with program.when(self._implicit_left > 0):
            self._judge(embedded.implicit_step(dynamics, first, step, self._new, self._factors))

    def _judge(self, attempt: Attempt) -> None:
        """Set the `excess`: the worst error over what is allowed, or NaN."""
        program, dynamics, step = self._program, self._dynamics, self._step
        program.assign(self._stiffness, attempt.stiffness)
        with program.computing(Arithmetic.EXACT):
            loosened = self._allow_for_jumps(attempt)
            self._compare_errors(attempt, loosened)
            if self._history:
                self._stride_in_time(self._history)
            program.call(self._minding_landmarks)
            unseen = _largest([self._past_landmark, *peak_excesses(dynamics, attempt, step, self._strides)])
            may_shorten = ca.logic_and(step > _PINNED * self._period, ca.logic_not(loosened))
            program.assign(self._excess, ca.fmax(self._excess, ca.if_else(may_shorten, unseen, 0)))
        if self._history:
            self._sample_delayed(self._history, attempt, may_shorten)

    def _allow_for_jumps(self, attempt: Attempt) -> ca.SX:
        """The estimate assumes smooth rates, and can be 200 times too small at a jump.

        Returns whether a switch chatters, so that more error must be allowed.
        """
        program, jumping, (first, *later) = self._program, self._dynamics.jumping, attempt.stages
        crossed = ca.SX(0)
        for stage in later if jumping else ():
            crossed = ca.logic_or(crossed, stage.signature != first.signature)
        program.assign(self._crossed, crossed)
        if not jumping:
            return ca.SX(0)
        jumps = _largest(ca.fabs(stage.rates[jumping] - first.rates[jumping]) for stage in later)
        errors = attempt.error[jumping]
        program.assign(errors, ca.fabs(errors) + ca.if_else(self._crossed, self._step * jumps, 0))
        return ca.logic_and(self._crossed, self._crossings >= _CHATTER_CROSSINGS)

    def _compare_errors(self, attempt: Attempt, loosened: ca.SX) -> None:
        """Set the `excess` from the estimate alone, and the strides."""
        program, excess, everything = self._program, self._excess, self._everything
        program.assign([excess, everything], [0, sum(stage.roots for stage in attempt.stages)])
        rates = attempt.stages[0].rates, attempt.stages[-1].rates
        columns = self._dynamics.states, self._new, *rates, attempt.terms, self._nominal, self._excursions
        with program.each(attempt.error, self._fine_strides, self._strides, *columns) as elements:
            error, fine_stride, stride, old, new, first_rate, last_rate, terms, nominal, excursion = elements
            size, move = ca.fmax(ca.fabs(new), ca.fabs(old)), ca.fabs(new - old)
            excursion = ca.fmax(excursion, ca.fabs(new - nominal))
            is_trace = ca.logic_and(self._is_bounded(first_rate, old), self._is_bounded(last_rate, new))
            allowed = (
                ca.fmin(self._tolerance * size, _OF_EXCURSION * excursion + _FINEST * size)
                + ca.if_else(terms < math.inf, ROUNDING * terms, 0)
                + ca.if_else(is_trace, NEGLIGIBLE_TRACE, NEGLIGIBLE) * ca.fabs(nominal)
                + NEGLIGIBLE * (nominal == 0)
            )
            for variable, share in ((fine_stride, self._tolerance), (stride, _OVER_A_PEAK)):
                program.assign(variable, move / (share * excursion + allowed))
            allowed += ca.if_else(loosened, _CHATTER_TOLERANCE, 0) * (size + ca.fabs(nominal))
            program.assign(excess, ca.fmax(excess, ca.fabs(error) / allowed))
            program.assign(everything, everything + (ca.fabs(error) + size))
        program.assign(excess, ca.if_else(ca.fabs(everything) < 1e300, excess, math.nan))

    def _stride_in_time(self, history: History) -> None:
        """The last state is the time within the step. It strides as far as the delayed values do."""
        moves = ca.fabs(self._dynamics.at_last_stage(history.played) - history.played)
        spans = column(tape.highest - tape.lowest for tape in history.tapes)
        for strides, share in ((self._fine_strides, self._tolerance), (self._strides, _OVER_A_PEAK)):
            allowed = (share + _OF_EXCURSION) * spans + _FINEST * ca.fabs(history.played) + 1e-300
            self._program.assign(strides[-1], _largest(ca.vertsplit(moves / allowed)))

    def _is_bounded(self, rate: ca.SX, state: ca.SX) -> ca.SX:
        return self._period * ca.fabs(rate) < BOUNDED_RATE_PER_PERIOD * ca.fabs(state)

    @cached_property
    def _minding_landmarks(self) -> Routine:
        program, excesses = self._program, landmark_excesses(self._dynamics, self._fine_strides)
        with program.routine([self._past_landmark]) as routine, program.computing(Arithmetic.EXACT):
            program.assign(self._past_landmark, _largest([ca.SX(0), *excesses]))
        return routine

    def _sample_delayed(self, history: History, attempt: Attempt, may_shorten: ca.SX) -> None:
        """Sample the delayed expressions along the step, which is too long if quartics cannot follow them."""
        program, dynamics, tapes = self._program, self._dynamics, history.tapes
        with program.when(self._excess <= math.inf), program.computing(Arithmetic.EXACT):
            program.assign(
                [*(x.samples[0] for x in tapes), *(x.rounding for x in tapes), history.length],
                [history.sources, history.roundings, self._step / self._period],
            )
            for at, share in enumerate(NODES[1:], start=1):
                if share == 1:
                    program.copy(dynamics.trial, self._new)
                else:
                    attempt.move_to(share)
                dynamics.solve_trial_roots()
                program.assign([tape.samples[at] for tape in tapes], dynamics.at_last_stage(history.sources))
            worst = _largest(tape.excess() for tape in tapes)
            judged = ca.if_else(may_shorten, ca.fmax(self._excess, worst), self._excess)
            program.assign(self._excess, ca.if_else(worst <= math.inf, judged, math.nan))

    def _conclude(self) -> None:
        """Accept or reject the step, and choose the next one and its method."""
        program, states, step, excess = self._program, self._dynamics.states, self._step, self._excess
        accepted, crossed, left = self._accepted, self._crossed, self._left
        chatters, is_number = self._crossings >= _CHATTER_CROSSINGS, excess <= math.inf
        pinned = ca.if_else(chatters, _PINNED_IN_CHATTER, _PINNED) * self._period
        program.assign(self._pinned, ca.if_else(ca.logic_and(crossed, is_number), pinned, 0))
        program.assign(accepted, ca.logic_or(excess <= 1, step <= self._pinned * (1 + 1e-6)))
        if self._delayed_limits:
            with program.when(accepted):
                note_lasting_peaks(self._dynamics, self._delayed_limits, step / self._period)
        with program.each(states, self._new) as (state, new):
            program.assign(state, ca.if_else(accepted, new, state))
        program.assign(left, left - accepted * step)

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
