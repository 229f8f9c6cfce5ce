"""A plant's linear model as an observer must see it: with all that may drift unseen as further inputs."""

from dataclasses import dataclass, replace
from functools import lru_cache

import casadi as ca
import numpy as np

from bumpless.design.dynamics.closed_loop import SteadyState
from bumpless.design.dynamics.linear import model_at
from bumpless.design.dynamics.parts import APPLIED, Part
from bumpless.design.dynamics.systems import Delay, Hold, StateSpace, connect
from bumpless.model.aspects import signal_of
from bumpless.model.errors import InputError
from bumpless.model.operations import column
from bumpless.model.plant import symbols
from bumpless.model.signals import Input
from bumpless.model.solving.sparse import as_array, jacobian
from bumpless.model.solving.steady import Array

MAX_STATES = 300
_HORIZON = 20.0  # of the closed loop's longest time constant
_PARAMETER_DRIFT = 0.03  # of its value
_MOVE = 2.0  # of the scale of a set point or a free valve
_ROOM = 0.8  # of the way to its limit, the furthest that an upset takes a valve
_MIXTURES, _ROUNDS = 120, 8
_CURVATURE = 2.0  # its weight beside the upsets themselves


@dataclass(frozen=True, eq=False)
class UncertainPlant:
    system: StateSpace
    """From the valves' commands, and then from the errors and upsets, to the readings."""
    present: Array
    """By output, its true value at this instant, from the states and inputs of `system`."""
    drifts: Array
    """By each input of `system`, the typical size of each of the independent things that drift."""
    horizon: float
    """The time in which they drift that far, and over which the estimate should be right."""


def typical_size(steady: SteadyState, tag: str) -> float:
    """A change of a signal that counts as large: its scale, or else a tenth of its range or value."""
    signal = steady.plant.signals.get(tag)
    span = signal.high - signal.low if isinstance(signal, Input) else 0.0
    sizes = (signal and signal.scale, span / 10, abs(steady.point[tag]) / 10)
    return next((size for size in sizes if size and size < np.inf), 1.0)


@lru_cache(maxsize=8)
def uncertain_plant(steady: SteadyState) -> UncertainPlant:
    plant, (part, *delays) = steady.plant, steady.process
    assert isinstance(part, Part)
    if len(part.states) > MAX_STATES:
        raise InputError(
            f"the plant has {len(part.states):,} states, and an observer is designed for at most "
            f"{MAX_STATES}; design it on a smaller model with the same tags"
        )
    process = _Process(part, steady)
    sizes = _upsets(steady)
    curvature, horizon = _curvature(steady, process, sizes)
    valves = [valve.tag for valve in plant.inputs]
    parts: list[StateSpace | Delay] = [process.linear, *steady.linear([*delays, *steady.sensors])]
    parts += [Delay(valve, valve + APPLIED, 0.0) for valve in valves]
    causes, outputs = [*valves, *sizes, *process.errors], [output.tag for output in plant.outputs]

    # The analysers come last, so that the states before theirs are those of the plant without them.
    parts.sort(key=lambda each: isinstance(each, Hold))
    system = connect(parts, causes, outputs, pade_order=2)
    prompt = [replace(each, time=0.0) if isinstance(each, Hold) else each for each in parts]
    true = connect(prompt, causes, outputs, pade_order=2)
    present = np.hstack([true.C, np.zeros((len(outputs), len(system.A) - len(true.A))), true.D])

    drifts = np.zeros((len(causes), len(sizes) + curvature.shape[1]))
    drifts[len(valves) : len(valves) + len(sizes), : len(sizes)] = np.diag([*sizes.values()])
    drifts[len(valves) + len(sizes) :, len(sizes) :] = curvature
    return UncertainPlant(system, present, drifts, horizon)


class _Process:
    """The plant's equations, in which its constants, and an error of each equation, are inputs too."""

    def __init__(self, part: Part, steady: SteadyState) -> None:
        self.variables = (*part.states, *part.inputs, *part.constants)
        self.usual = np.array(
            [*(steady.point[x] for x in part.states + part.inputs), *part.constants.values()]
        )
        self._equations, slopes = _differentiated(part.function)
        self._at_rest, self._slopes = as_array(self._equations(self.usual)), as_array(slopes(self.usual))
        self._slopes[~np.isfinite(self._slopes)] = 0  # by a constant, such as an exponent of zero
        known, n = steady.model_of(part), len(part.states)
        self._slopes[:n, :n] = known.A
        self.errors = tuple(f"error {at}" for at in range(len(self._slopes)))
        moved = np.hstack([self._slopes[:, n:], np.eye(len(self.errors))])
        shown, direct = np.vstack([known.C, np.eye(n)]), np.vstack([moved[n:], 0 * moved[:n]])
        inputs, outputs = self.variables[n:] + self.errors, part.outputs + part.states
        self.linear = StateSpace(known.A, moved[:n], shown, direct, inputs, outputs)

    def errors_at(self, changes: Array) -> Array:
        """What the linear equations lack, for each column of changes of the variables."""
        return self._equations(self.usual[:, None] + changes).full() - self._at_rest - self._slopes @ changes


@lru_cache(maxsize=8)
def _differentiated(function: ca.Function) -> tuple[ca.Function, ca.Function]:
    given = ca.SX.sym("given", function.size1_in(0))
    results = ca.densify(function(given)[:, 0])
    return ca.Function("results", [given], [results]), ca.Function(
        "slopes", [given], [jacobian(results, given)]
    )


def _upsets(steady: SteadyState) -> dict[str, float]:
    """The typical change of each disturbance, random signal and parameter."""
    plant, point = steady.plant, steady.point
    sizes = {}
    for x in plant.disturbances:
        step = 0.0 if x.switched_on is None else x.switched_on - point[x.tag]
        sizes[x.tag] = step or typical_size(steady, x.tag)
    amplitudes = ca.Function(
        "sizes", [symbols(plant.disturbances)], [column(x.size for x in plant.random_signals)]
    )
    found = amplitudes([point[tag] + size for tag, size in sizes.items()]).full().ravel().tolist()
    sizes |= {x.symbol.name(): size for x, size in zip(plant.random_signals, found, strict=True)}
    return sizes | {x.tag: _PARAMETER_DRIFT * point[x.tag] for x in plant.parameters}


def _curvature(steady: SteadyState, process: _Process, upsets: dict[str, float]) -> tuple[Array, float]:
    """The errors of the linear equations where upsets and the operator take the closed loop; and a horizon.

    A filter that expects these errors relies on the balances that they leave true.
    """
    model = model_at(steady)
    moves = {x: _MOVE * typical_size(steady, signal_of(x)) for x in model.inputs if x not in upsets}
    sizes = upsets | moves
    loop = connect([process.linear, *model._parts[1:]], [*sizes, *process.errors], process.variables)
    rates = abs(np.linalg.eigvals(loop.A))
    rates = rates[rates * steady.period > 1e-8]
    horizon = _HORIZON * float(
        1 / rates.min(initial=0.1 / steady.period) if rates.size else 100 * steady.period
    )
    # Short of the steady state, which a level without a loop does not have.
    gains = loop.C @ np.linalg.solve(np.eye(len(loop.A)) / horizon - loop.A, loop.B) + loop.D
    effects, feedback = gains[:, : len(sizes)] * [*sizes.values()], gains[:, len(sizes) :]
    effects = effects[:, effects[: len(process.linear.A)].any(axis=0)]
    count = effects.shape[1]

    random = np.random.default_rng(0)
    shares = random.uniform(-1, 1, (count, _MIXTURES)) * (random.random((count, _MIXTURES)) * count < 3)
    changes = _within_reach(steady, process, effects) @ np.hstack([np.eye(count), -np.eye(count), shares])
    changes = _within_reach(steady, process, changes)
    with np.errstate(all="ignore"):
        errors = _settled_errors(process, changes, feedback)
    return _CURVATURE * errors * np.sqrt(count / changes.shape[1]), horizon


def _within_reach(steady: SteadyState, process: _Process, changes: Array) -> Array:
    """Each column, shortened until it leaves every valve in its range."""
    low, high = np.full((2, len(changes), 1), np.inf)
    for valve in steady.plant.inputs:
        at = process.variables.index(valve.tag + APPLIED)
        room = np.array([steady.point[valve.tag] - valve.low, valve.high - steady.point[valve.tag]])
        low[at], high[at] = _ROOM * np.maximum(room, typical_size(steady, valve.tag))
    excess = np.maximum(-changes / low, changes / high).max(axis=0, initial=1)
    return changes / excess


def _settled_errors(process: _Process, changes: Array, feedback: Array) -> Array:
    """The errors move the closed loop, and so change. An upset after which that does not settle is halved."""
    found: list[Array] = [np.zeros((feedback.shape[1], 0))]
    for _ in range(4):
        if not changes.size:
            break
        errors = process.errors_at(changes)
        first = abs(feedback @ errors)
        for _ in range(_ROUNDS):
            errors, earlier = process.errors_at(changes + feedback @ errors), errors
        reach = abs(changes) + 1e-9 * abs(process.usual[:, None]) + 1e-300
        reach = np.maximum(reach, reach.mean(axis=1, keepdims=True))
        settled = (abs(feedback @ (errors - earlier)) <= 0.1 * reach + 0.1 * first).all(axis=0)
        found.append(errors[:, settled])
        changes = changes[:, ~settled] / 2
    return np.hstack(found)
