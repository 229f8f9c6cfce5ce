"""A plant's equations as statements: its roots, and its rates at the states or at a trial point."""

from functools import cached_property
from typing import NamedTuple

import casadi as ca

from bumpless.engine.compiler.program import Program
from bumpless.engine.compiler.statements import Arithmetic, Routine
from bumpless.engine.integrators.landmarks import landmarks
from bumpless.engine.integrators.root_blocks import RootBlock
from bumpless.model.operations import column, switches, term_sizes
from bumpless.model.plant import Plant, symbols
from bumpless.model.solving import systems

MOST_STAGES = 7


class Stage(NamedTuple):
    """The variables that one evaluation of the equations has set."""

    rates: ca.SX
    signature: ca.SX
    """Differs between two points that lie on different sides of a switch."""
    roots: ca.SX
    """The sum of the roots, which is NaN if one was not found."""


class Dynamics:
    """Writes evaluations of the equations into a program. It declares all of its variables at once."""

    def __init__(self, program: Program, plant: Plant, played: ca.SX | None = None) -> None:
        """`played` are those of a `History`."""
        self.program, self.plant = program, plant
        self._played = ca.SX(0, 1) if played is None else played
        self.states, self.roots = symbols(plant.states), symbols(plant.roots)
        self._equations = column([plant.derivatives, *(root.residual for root in plant.roots)])
        self.some_rates = ca.SX.sym("rate", len(plant.states))
        """Stands in `slope_of` for a stage's rates."""
        self.trial, self._trial_roots = self.per_state(), column(program.privates(len(plant.roots)))
        """The other values of the states at which `at_trial` evaluates."""
        self._blocks = [RootBlock(program, x, follows=not plant.is_verified) for x in plant.root_blocks]
        sizes = [len(block) for block in plant.root_blocks]
        self._inverse_slopes = [column(program.privates(n * n)).reshape((n, n)) for n in sizes]
        self._found, *self._stages = (
            Stage(self.per_state(), *program.temporaries(2).elements()) for _ in range(1 + MOST_STAGES)
        )
        self._terms = self.per_state()

    def per_state(self) -> ca.SX:
        """A column of new temporaries, one for each state."""
        return self.program.temporaries(len(self.plant.states))

    def solve_roots(self) -> None:
        """Set the plant's roots for the present states."""
        self.program.call(self._solving_own)

    def at_states(self) -> Stage:
        """The first stage of a step. It leaves the plant's own roots solved."""
        self.solve_roots()
        self.program.copy(self.trial, self.states)
        self.program.assign(self._trial_roots, self.roots)
        return self._evaluate(self._stages[0])

    def at(self, point: ca.SX, number: int) -> Stage:
        """A later stage, at other values of the states."""
        self.program.assign(self.trial, point)
        return self.at_trial(number)

    def at_trial(self, number: int) -> Stage:
        """A later stage, once `trial` has been set."""
        self.solve_trial_roots()
        return self._evaluate(self._stages[number])

    def solve_trial_roots(self) -> None:
        """Once `trial` has been set, for `at_last_stage`."""
        self.program.call(self._solving_at_trial)

    def terms(self) -> ca.SX:
        """The `term_sizes` at the present states, as variables."""
        self.program.call(self._sizing_terms)
        return self._terms

    def at_last_stage(self, expressions: ca.SX) -> ca.SX:
        """Expressions of the states and roots, at the point that was last moved to."""
        own, trial = column([self.states, self.roots]), column([self.trial, self._trial_roots])
        return ca.substitute(expressions, own, trial)

    def slope_of(self, value: ca.SX) -> ca.SX:
        """How fast an expression changes while the states change at `some_rates`, and the roots follow."""
        moving, rates = self.states, self.some_rates
        for block in self._blocks:
            unknowns, residuals = block.unknowns, block.residuals
            rate = -systems.solve_linear(
                ca.jacobian(residuals, unknowns), ca.jtimes(residuals, moving, rates)
            )
            moving, rates = column([moving, unknowns]), column([rates, rate])
        return ca.densify(ca.jtimes(value, moving, rates))

    @cached_property
    def landmarks(self) -> tuple[ca.SX, list[int]]:
        """A number that changes at every edge or centre of a feature, and the states that place those."""
        plant, count = self.plant, len(self.plant.states)
        limited = column(
            [*(limit.value for limit in plant.limits), *(delay.source for delay in plant.delays)]
        )
        signature, places = landmarks(
            self._equations, limited, column([self.states, self.roots]), self._played
        )
        return signature, places if max(places, default=0) < count else list(range(count))

    @cached_property
    def jumping(self) -> list[int]:
        """The places of the states whose rates may jump as the states move."""
        return self._switches[1]

    @cached_property
    def term_sizes(self) -> ca.SX:
        return term_sizes(self.plant.derivatives)

    @cached_property
    def differentiable_rates(self) -> ca.SX:
        """The rates with each solved root as one more Newton step, which makes their Jacobian complete."""
        rates = self.plant.derivatives
        for block, inverse in zip(self._blocks[::-1], self._inverse_slopes[::-1], strict=True):
            rates = ca.substitute(rates, block.unknowns, block.unknowns - ca.mtimes(inverse, block.residuals))
        return rates

    def prepare_jacobian(self) -> None:
        """After `at_states`: set what `differentiable_rates` reads."""
        for block, variables in zip(self._blocks, self._inverse_slopes, strict=True):
            slopes = ca.jacobian(block.residuals, block.unknowns)
            inverse = ca.vec(systems.solve_linear(slopes, ca.SX.eye(block.unknowns.numel())))
            self.program.assign(ca.vec(variables), ca.if_else(ca.fabs(inverse) < 1e300, inverse, 0))

    @cached_property
    def _switches(self) -> tuple[ca.SX, list[int]]:
        count = len(self.plant.states)
        signature, places = switches(self._equations, column([self.states, self.roots]))
        return signature, places if max(places, default=0) < count else list(range(count))

    @cached_property
    def _solving_own(self) -> Routine:
        with self.program.routine(calls=2) as routine:
            for block in self._blocks:
                block.solve_own()
        return routine

    @cached_property
    def _solving_at_trial(self) -> Routine:
        with self.program.routine(calls=MOST_STAGES) as routine:
            for block in self._blocks:
                block.solve(self.at_last_stage(block.unknowns), self.at_last_stage)
        return routine

    @cached_property
    def _evaluating(self) -> Routine:
        program, roots = self.program, ca.sum1(column([ca.SX(0), self.roots]))
        results = self.at_last_stage(column([self.plant.derivatives, self._switches[0], roots]))
        with program.routine(self._found, calls=MOST_STAGES) as routine, program.computing(Arithmetic.EXACT):
            program.assign(list(self._found), results)
        return routine

    @cached_property
    def _sizing_terms(self) -> Routine:
        with self.program.routine([self._terms]) as routine, self.program.computing(Arithmetic.EXACT):
            self.program.assign(self._terms, self.term_sizes)
        return routine

    def _evaluate(self, stage: Stage) -> Stage:
        self.program.call(self._evaluating)
        self.program.copy(stage.rates, self._found.rates)
        self.program.assign(stage[1:], self._found[1:])
        return stage
