"""CVODES and SciPy as independent integrators of the plant between two control instants.

Each has a budget of work for a period, so that a plant that it cannot integrate ends the run.
"""

import contextlib
import io
import itertools
import warnings
from collections.abc import Callable, Iterator

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from bumpless.engine.integrators.adaptive import STALL, Stall
from bumpless.engine.integrators.delayed_peaks import SHORTEST_PEAK, sure_values
from bumpless.engine.integrators.dynamics import Dynamics
from bumpless.engine.integrators.reference_history import ReferenceHistory
from bumpless.engine.integrators.stretches import Stretch
from bumpless.engine.limits import Side, is_watched_between_instants, sides
from bumpless.model.operations import column
from bumpless.model.plant import symbols

Vector = NDArray[np.float64]
Solver = Callable[[Vector, Vector], Vector | None]
"""From the states and the held values: the states from time 0 to 1, a row for each look; None on failure."""
RELATIVE_TOLERANCE, ABSOLUTE_TOLERANCE = 1e-10, 1e-14
_EXPLICIT_STEPS, _IMPLICIT_STEPS = 300, 20_000
_LOOKS_AT_LIMITS, _SHARP = 64, 1e-5  # in a piece; the share by which a peak may stand out from its neighbours
_MOST_PIECES, _SHORTEST_PIECE, _LEAST_MOVE = 3000, 1e-9, 1e-8  # in a period; of the period; of a state
_OUTGROWN, _MOST_RESCALINGS = 1e-5, 16  # a state that shrinks to this share needs a new absolute tolerance


class Reference:
    """Integrates one stretch of the period in a lane's memory. A failure stalls the lane.

    On a user's plant, a stretch that passes a landmark is halved until that is pinned down, and the
    absolute tolerance of a small state shrinks with it.
    """

    def __init__(
        self, integrator: str, dynamics: Dynamics, stretch: Stretch, past: ReferenceHistory | None
    ) -> None:
        self._past = past
        program, plant, states = dynamics.program, dynamics.plant, dynamics.states
        self._is_verified, self._length, self._slots = plant.is_verified, stretch.length, program.slots
        self._sides = sides(plant) if is_watched_between_instants(plant) else []
        signature, self._placing = (ca.SX(0), []) if plant.is_verified else dynamics.landmarks
        terms = ca.SX(0) if plant.is_verified else dynamics.term_sizes
        delayed = [past.history.sources, past.history.roundings] if past else []
        self._sure = sure_values(past.history) if past else {}
        limited = column([*(self._sure.get(side, side.limit.value) for side in self._sides), *delayed])
        parts = [plant.derivatives, terms, signature, limited]
        solved = (past.history if past else plant).solve_roots(column(parts))
        equations = ca.substitute(solved, symbols(plant.dead_times), stretch.delayed)
        rates, *others = ca.vertsplit(equations, [0, *itertools.accumulate(x.numel() for x in parts)])
        self._nominal = np.array([abs(state.nominal) for state in plant.states])
        self._state_slots = np.array([program.slot_of(state.symbol) for state in plant.states], dtype=int)
        held = column(x for x in ca.symvar(equations) if program.slot_of(x) not in self._state_slots)
        self._held_slots = np.array([program.slot_of(x) for x in ca.vertsplit(held)], dtype=int)
        program.kept.update(self._held_slots.tolist())
        terms, signature, self._limited = (ca.Function("f", [states, held], [ca.densify(x)]) for x in others)
        self._terms, self._signature = _buffered(terms), _buffered(signature)

        scaled, scales = ca.SX.sym("x", states.numel()), ca.SX.sym("s", states.numel())
        length = ca.SX.sym("t")
        ode = length * ca.substitute(rates, states, scaled * scales) / scales
        problem = {"x": scaled, "p": column([held, scales, length]), "ode": ode}
        times = np.linspace(0, 1, (_LOOKS_AT_LIMITS if self._sides or past else 1) + 1)[1:]
        solvers = _cvodes if integrator == "cvodes" else _scipy
        self._untried = solvers(problem, times, stiff=plant.defaults.stepper == "rosenbrock")
        self._solvers: list[Solver] = []

    def __call__(self, memory: Vector) -> None:
        pieces, past, shortest = [self._length], self._past, _SHORTEST_PIECE * self._length
        for _ in range(_MOST_PIECES):
            if past and (room := past.cue(memory)) < pieces[-1] - shortest:
                pieces[-1:] = pieces[-1] - room, room
            states, held, length = memory[self._state_slots], memory[self._held_slots], pieces.pop()
            path = self._path(states, held, length)
            if path is None:
                break
            values = (
                self._limited(np.vstack([states, path]).T, held).full() if self._sides or past else path[:0]
            )
            limited, delayed = np.split(values, [len(self._sides)])
            is_followed = not past or past.take_samples(memory, length, *np.split(delayed, 2))
            is_in_doubt = not is_followed or any(map(_has_sharp_peak, self._sides, limited))
            may_split = (self._sides or not self._is_verified) and length > shortest
            if may_split and (is_in_doubt or self._is_too_long(length, states, path[-1], held)):
                pieces += [length / 2, length / 2]
                continue
            memory[self._state_slots] = path[-1]
            for side, row in zip(self._sides, limited, strict=True):
                worst, slot = np.fmax if side.side == "high" else np.fmin, self._slots[side.seen.peak]
                if side not in self._sure or length >= SHORTEST_PEAK * self._length:
                    memory[slot] = worst.reduce(row, initial=memory[slot])
            if past and past.note(memory):
                break
            if not pieces:
                return
        memory[self._slots[STALL]] = Stall.REFERENCE

    def _is_too_long(self, length: float, start: Vector, end: Vector, held: Vector) -> bool:
        if length > self._length / _MOST_RESCALINGS and (np.abs(end) < _OUTGROWN * np.abs(start)).any():
            return True
        moved = np.abs(end - start) > _LEAST_MOVE * (np.abs(start) + self._nominal)
        return moved[self._placing].any() and self._signature(start, held)[0] != self._signature(end, held)[0]

    def _path(self, states: Vector, held: Vector, length: float) -> Vector | None:
        unscaled = np.ones_like(states)
        for scales in [unscaled] if self._is_verified else [self._scales(states, held, length), unscaled]:
            for solve in self._each_solver():
                path = solve(states / scales, np.concatenate([held, scales, [length]]))
                if path is not None and np.isfinite(path).all():
                    return path * scales
        return None

    def _scales(self, states: Vector, held: Vector, length: float) -> Vector:
        """Each state's size, or that of the terms which move it if they are larger; at most 1."""
        sizes = np.fmax(np.abs(states), length * self._terms(states, held))
        smallest = max(sizes[sizes > 0].min(initial=1.0), 1e-15)
        return np.clip(np.where(sizes > 0, sizes, smallest), 1e-200, 1.0)

    def _each_solver(self) -> Iterator[Solver]:
        """The one for stiff plants is built only when the first has failed."""
        yield from self._solvers
        for solver in self._untried:
            self._solvers.append(solver)
            yield solver


def _has_sharp_peak(side: Side, values: Vector) -> bool:
    """Whether the top of a peak may be much nearer to the limit than these values show."""
    outward = values if side.side == "high" else -values
    top = int(np.argmax(outward))
    return 0 < top < len(values) - 1 and np.ptp(values[top - 1 : top + 2]) > _SHARP * abs(values[top] or 1.0)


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
        adams = {"linear_multistep_method": "adams", "nonlinear_solver_iteration": "functional"}
        yield solver(**adams, max_num_steps=steps)
    yield solver(max_num_steps=_IMPLICIT_STEPS)


def _scipy(problem: dict[str, ca.SX], times: Vector, *, stiff: bool) -> Iterator[Solver]:
    from scipy.integrate import BDF, LSODA, RK45

    arguments = [problem["x"], problem["p"]]
    rates = _buffered(ca.Function("rates", arguments, [ca.densify(problem["ode"])]))

    def solver(method: type, steps: int, options: Callable[[Vector], dict[str, object]]) -> Solver:
        def solve(states: Vector, held: Vector) -> Vector | None:
            if not np.isfinite(rates(states, held)).all():
                return None
            path: list[Vector] = []
            on_a_nan = contextlib.suppress(ValueError)  # BDF refuses to factorise one
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"), on_a_nan:
                tolerances = {"rtol": RELATIVE_TOLERANCE, "atol": ABSOLUTE_TOLERANCE}
                stepper = method(lambda _, x: rates(x, held), 0, states, 1, **tolerances, **options(held))
                for _ in range(steps):
                    if stepper.step() is not None:
                        return None
                    looks = times[len(path) : -1][times[len(path) : -1] <= stepper.t]
                    path += list(stepper.dense_output()(looks).T) if len(looks) else []
                    if stepper.status == "finished":
                        return np.array([*path, stepper.y])
            return None

        return solve

    if not stiff:
        yield solver(RK45, _EXPLICIT_STEPS, lambda _: {"first_step": 1})
    transposed = ca.densify(ca.jacobian(problem["ode"], problem["x"]).T)
    jacobian = _buffered(ca.Function("jacobian", arguments, [transposed]))

    def with_jacobian(held: Vector) -> dict[str, object]:
        return {"jac": lambda _, x: jacobian(x, held).reshape(transposed.shape)}

    yield solver(LSODA, _IMPLICIT_STEPS, with_jacobian)
    yield solver(BDF, _IMPLICIT_STEPS // 10, with_jacobian)  # LSODA can fail to notice stiffness at rest
