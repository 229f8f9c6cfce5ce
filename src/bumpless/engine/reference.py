"""CVODES and SciPy as independent integrators of the plant between two control instants."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Callable

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from bumpless.engine.program import Program
from bumpless.engine.steppers import Stretch
from bumpless.model.plant import Plant, symbols

Vector = NDArray[np.float64]
RELATIVE_TOLERANCE, ABSOLUTE_TOLERANCE = 1e-10, 1e-14


class Reference:
    """Integrates one stretch of the period in a lane's memory. A failure leaves the states NaN."""

    def __init__(self, integrator: str, program: Program, plant: Plant, stretch: Stretch) -> None:
        states, rates = symbols(plant.states), plant.solve_roots(stretch.rates)
        self._state_slots = np.array([program.slot_of(state.symbol) for state in plant.states], dtype=int)
        held = [symbol for symbol in ca.symvar(rates) if program.slot_of(symbol) not in self._state_slots]
        self._held_slots = np.array([program.slot_of(symbol) for symbol in held], dtype=int)
        program.kept.update(self._held_slots.tolist())
        problem = {"x": states, "p": ca.vertcat(ca.SX(0, 1), *held), "ode": rates}
        solver = _cvodes if integrator == "cvodes" else _scipy
        self._solve = solver(problem, stretch.length, stiff=plant.defaults.stepper == "rosenbrock")

    def __call__(self, memory: Vector) -> None:
        memory[self._state_slots] = self._solve(memory[self._state_slots], memory[self._held_slots])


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


def _cvodes(problem: dict[str, ca.SX], length: float, *, stiff: bool) -> Callable[[Vector, Vector], Vector]:
    options: dict[str, object] = {"reltol": RELATIVE_TOLERANCE, "abstol": ABSOLUTE_TOLERANCE}
    options |= {"disable_internal_warnings": True, "show_eval_warnings": False}
    if not stiff:  # it restarts at every instant, where a Jacobian would cost more than it saves
        options |= {"linear_multistep_method": "adams", "nonlinear_solver_iteration": "functional"}
    integrator = ca.integrator("plant", "cvodes", problem, 0, length, options)
    x, p = ca.MX.sym("x", problem["x"].numel()), ca.MX.sym("p", problem["p"].numel())
    step = ca.Function("step", [x, p], [integrator(x0=x, p=p)["xf"]])
    for_stiff: Callable[[Vector, Vector], Vector] | None = None

    def solve(states: Vector, held: Vector) -> Vector:
        nonlocal for_stiff
        try:
            with contextlib.redirect_stderr(io.StringIO()):  # CasADi prints every argument on failure
                return np.asarray(step(states, held).nonzeros())
        except RuntimeError:
            if stiff:
                return np.full_like(states, np.nan)
        for_stiff = for_stiff or _cvodes(problem, length, stiff=True)  # the plant is stiffer than it says
        return for_stiff(states, held)

    return solve


def _scipy(problem: dict[str, ca.SX], length: float, *, stiff: bool) -> Callable[[Vector, Vector], Vector]:
    from scipy.integrate import solve_ivp

    arguments = [problem["x"], problem["p"]]
    rates = _buffered(ca.Function("rates", arguments, [ca.densify(problem["ode"])]))
    options: dict[str, object] = {"method": "RK45", "first_step": length}
    if stiff:
        transposed = ca.densify(ca.jacobian(problem["ode"], problem["x"]).T)
        jacobian = _buffered(ca.Function("jacobian", arguments, [transposed]))
        options = {"method": "LSODA", "jac": lambda _, x, p: jacobian(x, p).reshape(transposed.shape)}

    def solve(states: Vector, held: Vector) -> Vector:
        if not np.isfinite(rates(states, held)).all():
            return np.full_like(states, np.nan)
        with np.errstate(all="ignore"):
            solution = solve_ivp(
                lambda _, x, p: rates(x, p),
                (0, length),
                states,
                args=(held,),
                rtol=RELATIVE_TOLERANCE,
                atol=ABSOLUTE_TOLERANCE,
                **options,
            )
        return np.asarray(solution.y[:, -1]) if solution.success else np.full_like(states, np.nan)

    return solve
