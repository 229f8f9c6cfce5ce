"""CVODES and SciPy as independent integrators of the plant between two control instants.

Each has a budget of work for a period, so that a plant that it cannot integrate ends the run.
"""

from __future__ import annotations

import contextlib
import io
import warnings
from collections.abc import Callable, Iterator

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from bumpless.engine.adaptive import STALL, Stall
from bumpless.engine.dynamics import column
from bumpless.engine.limits import sides
from bumpless.engine.program import Program
from bumpless.engine.stretches import Stretch
from bumpless.model.plant import Plant, symbols

Vector = NDArray[np.float64]
Solver = Callable[[Vector, Vector], Vector | None]
"""From the states and the held values: the states along the stretch, a row for each time; None on failure."""
RELATIVE_TOLERANCE, ABSOLUTE_TOLERANCE = 1e-10, 1e-14
_EXPLICIT_STEPS, _IMPLICIT_STEPS = 300, 20_000
_LOOKS_AT_LIMITS = 64  # in a period, for CVODES, which does not tell its own steps


class Reference:
    """Integrates one stretch of the period in a lane's memory. A failure stalls the lane."""

    def __init__(self, integrator: str, program: Program, plant: Plant, stretch: Stretch) -> None:
        self._sides = [] if plant.is_verified else sides(plant)
        equations = plant.solve_roots(column([plant.derivatives, *(x.limit.value for x in self._sides)]))
        equations = ca.substitute(equations, symbols(plant.dead_times), stretch.delayed)
        states, count = symbols(plant.states), len(plant.states)
        self._state_slots = np.array([program.slot_of(state.symbol) for state in plant.states], dtype=int)
        held = [x for x in ca.symvar(equations) if program.slot_of(x) not in self._state_slots]
        self._held_slots = np.array([program.slot_of(symbol) for symbol in held], dtype=int)
        program.kept.update(self._held_slots.tolist())
        self._slots = program.slots
        problem = {"x": states, "p": column(held), "ode": equations[:count, 0]}
        self._limited = ca.Function("limited", [states, problem["p"]], [equations[count:, 0]])
        looks = _LOOKS_AT_LIMITS if self._sides else 1
        times = np.linspace(0, stretch.length, looks + 1)[1:]
        solvers = _cvodes if integrator == "cvodes" else _scipy
        self._untried = solvers(problem, times, stiff=plant.defaults.stepper == "rosenbrock")
        self._solvers: list[Solver] = []

    def __call__(self, memory: Vector) -> None:
        states, held = memory[self._state_slots], memory[self._held_slots]
        for solve in self._each_solver():
            path = solve(states, held)
            if path is not None and np.isfinite(path).all():
                break
        else:
            memory[self._slots[STALL]] = Stall.REFERENCE
            return
        memory[self._state_slots] = path[-1]
        if self._sides:
            values = self._limited(np.vstack([states, path[:-1]]).T, held).full()
            for side, row in zip(self._sides, values, strict=True):
                worst, slot = np.fmax if side.side == "high" else np.fmin, self._slots[side.peak]
                memory[slot] = worst.reduce(row, initial=memory[slot])

    def _each_solver(self) -> Iterator[Solver]:
        """The one for stiff plants is built only when the first has failed."""
        yield from self._solvers
        for solver in self._untried:
            self._solvers.append(solver)
            yield solver


def _buffered(function: ca.Function) -> Callable[[Vector, Vector], Vector]:
    """The function of (x, p) without CasADi's slow conversions of arguments."""
    x, p, result = np.zeros(function.nnz_in(0)), np.zeros(function.nnz_in(1)), np.zeros(function.nnz_out(0))
    buffer, evaluate = function.buffer()
    buffer.set_arg(0, x.data)
    buffer.set_arg(1, p.data)
    buffer.set_res(0, result.data)

    def call(states: Vector, held: Vector) -> Vector:
        x[:], p[:] = states, held
        evaluate()
        return result.copy() if buffer.ret() == 0 else np.full_like(result, np.nan)

    return call


def _cvodes(problem: dict[str, ca.SX], times: Vector, *, stiff: bool) -> Iterator[Solver]:
    def solver(**method: object) -> Solver:
        options = {"reltol": RELATIVE_TOLERANCE, "abstol": ABSOLUTE_TOLERANCE, **method}
        options |= {"disable_internal_warnings": True, "show_eval_warnings": False}
        integrator = ca.integrator("plant", "cvodes", problem, 0, times, options)
        x, p = ca.MX.sym("x", problem["x"].numel()), ca.MX.sym("p", problem["p"].numel())
        step = ca.Function("step", [x, p], [integrator(x0=x, p=p)["xf"]])

        def solve(states: Vector, held: Vector) -> Vector | None:
            try:
                with contextlib.redirect_stderr(io.StringIO()):  # CasADi prints every argument on failure
                    return np.reshape(step(states, held).nonzeros(), (len(times), -1))
            except RuntimeError:
                return None

        return solve

    if not stiff:  # it restarts at every instant, where a Jacobian would cost more than it saves
        steps = max(_EXPLICIT_STEPS, 10 * _EXPLICIT_STEPS // len(times))  # between two of `times`
        yield solver(
            linear_multistep_method="adams", nonlinear_solver_iteration="functional", max_num_steps=steps
        )
    yield solver(max_num_steps=_IMPLICIT_STEPS)


def _scipy(problem: dict[str, ca.SX], times: Vector, *, stiff: bool) -> Iterator[Solver]:
    from scipy.integrate import LSODA, RK45

    arguments, length = [problem["x"], problem["p"]], float(times[-1])
    rates = _buffered(ca.Function("rates", arguments, [ca.densify(problem["ode"])]))

    def solver(method: type, steps: int, options: Callable[[Vector], dict[str, object]]) -> Solver:
        def solve(states: Vector, held: Vector) -> Vector | None:
            if not np.isfinite(rates(states, held)).all():
                return None
            path: list[Vector] = []
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                tolerances = {"rtol": RELATIVE_TOLERANCE, "atol": ABSOLUTE_TOLERANCE}
                stepper = method(
                    lambda _, x: rates(x, held), 0, states, length, **tolerances, **options(held)
                )
                while stepper.status == "running" and len(path) < steps:
                    stepper.step()
                    path.append(stepper.y.copy())
            return np.array(path) if stepper.status == "finished" else None

        return solve

    if not stiff:
        yield solver(RK45, _EXPLICIT_STEPS, lambda _: {"first_step": length})
    transposed = ca.densify(ca.jacobian(problem["ode"], problem["x"]).T)
    jacobian = _buffered(ca.Function("jacobian", arguments, [transposed]))
    yield solver(
        LSODA, _IMPLICIT_STEPS, lambda held: {"jac": lambda _, x: jacobian(x, held).reshape(transposed.shape)}
    )
