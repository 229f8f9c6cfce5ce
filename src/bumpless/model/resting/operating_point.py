"""Solves for a plant's operating point, and tells when a stated one is not at rest."""

import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from bumpless.model.errors import InputError, SimulationError, at_place
from bumpless.model.operations import term_sizes
from bumpless.model.plant import Plant, symbols
from bumpless.model.resting.ageing import SLOW_PERIODS, ageing, state_slopes
from bumpless.model.resting.counters import clocks, counters
from bumpless.model.signals import Disturbance, Input, Output, Parameter, Signal, State
from bumpless.model.solving.sparse import as_array, jacobian
from bumpless.model.solving.steady import Array, settled, solve_steady
from bumpless.model.units import parse_time

_AT_REST = 1e-4  # of a rate's terms, which allows for values that are rounded to five digits
_STAGES = 10
_FAR = 0.5  # of a stated value
_MOST_EIGENVALUES = 300  # more would slow the loading of a plant
Equations = Callable[[Array], tuple[Array, Array]]
_LOST_IN_ROUNDING = 1e-16  # the search does not resolve less


def with_steady_points(
    plant: Plant, hold: Mapping[str, float | None], free: Sequence[str], *, at_rest: bool
) -> Plant:
    """The plant with every mode at rest. A state that is held at None keeps the value that it has.

    A held state that ages need not rest. Nor need any other slow one, unless the plant is to be `at_rest`.
    """
    held = {plant.find(name, State, Output).tag: value for name, value in hold.items()}
    freed = list(dict.fromkeys(plant.find(name, Input, Disturbance, Parameter).tag for name in free))
    for tag in (
        tag for tag, value in held.items() if value is None and isinstance(plant.signals[tag], Output)
    ):
        raise InputError(f'"{tag}" is an output, which has no value of its own; write hold = {{ {tag} = … }}')
    endless = clocks(plant).union(tag for tag, is_irreversible in ageing(plant).items() if is_irreversible)
    excused = counters(plant) | (held.keys() & ageing(plant).keys())
    decisive = len(held.keys() - excused - endless) < len(freed)  # as with an unmeasured level
    ignored = endless | (excused - (held.keys() if decisive else set()))
    if unasked := sorted(endless - clocks(plant) - held.keys()):
        warnings.warn(
            f'{unasked[0]} of the plant "{plant.name}" changes slowly and only one way, so steady leaves it '
            "at its stated value; if that is meant, add it to hold",
            stacklevel=3,
        )
    if len(freed) > len(held.keys() - ignored):
        raise InputError(
            f"{len(freed)} signal(s) are free, but only {len(held.keys() - ignored)} held, so the operating "
            "point is not decided; hold one state or output for each"
        )
    try:
        base = _solved(plant, {}, held, freed, ignored)
    except InputError as error:
        needed = held.keys() - ignored
        if not (slow := _slowest(plant, needed, len(needed) - len(freed))):
            raise
        if at_rest:
            raise InputError(
                f"{error}; if {slow[0]} is meant to move on from there, say at_rest = false"
            ) from None
        ignored = ignored.union(slow)
        base = _solved(plant, {}, held, freed, ignored)
    modes: dict[str, Mapping[str, float]] = {"base": {}}
    for name, values in list(plant.modes.items())[1:]:
        with at_place(f'mode "{name}"'):
            for tag in (x.tag for x in plant.outputs if x.tag in values and x.tag not in held):
                raise InputError(f'"{tag}" is an output, which a mode can set only if steady holds it')
            own = {tag: values.get(tag, value) for tag, value in held.items()}
            modes[name] = _solved(plant, base | dict(values), own, freed, ignored)

    def moved(parts: Sequence[Any]) -> Any:
        return tuple(replace(part, nominal=base[part.tag]) for part in parts)

    parts = {kind: moved(getattr(plant, kind)) for kind in ("states", "inputs", "disturbances", "parameters")}
    return replace(plant, modes=modes, **parts)


def _slowest(plant: Plant, tags: Collection[str], most: int) -> list[str]:
    """Of these, the states that regulate themselves, but only slowly."""
    own = abs(state_slopes(plant).diagonal()) * parse_time(plant.defaults.period, plant.time_unit)
    slow = [plant.states[at].tag for at in np.argsort(own) if 0 < own[at] * SLOW_PERIODS < 1]
    return [tag for tag in slow if tag in tags][:most]


def _solved(
    plant: Plant,
    given: Mapping[str, float],
    held: Mapping[str, float | None],
    freed: list[str],
    ignored: frozenset[str],
) -> dict[str, float]:
    causes = [*plant.states, *plant.inputs, *plant.disturbances, *plant.parameters]
    point = {part.tag: given.get(part.tag, part.nominal) for part in causes}  # type: ignore[attr-defined]
    point |= {tag: value for tag, value in held.items() if tag in point and value is not None}
    rows = [at for at, state in enumerate(plant.states) if state.tag not in ignored]
    resting = [plant.states[at].tag for at in rows]
    unknowns = [tag for tag in resting if tag not in held] + freed
    aimed = {at: output.tag for at, output in enumerate(plant.outputs) if output.tag in held}
    residuals = plant.at_rest(
        ca.vertcat(plant.derivatives[rows, 0], *(plant.true_outputs[at] - held[aimed[at]] for at in aimed))
    )
    slopes = jacobian(residuals, symbols(plant.signals[tag] for tag in unknowns))
    function = ca.Function("steady", [symbols(causes)], [residuals, slopes])

    def equations(values: Array) -> tuple[Array, Array]:
        found = function(list((point | dict(zip(unknowns, values.tolist(), strict=True))).values()))
        # An empty tank may rest where its outflow's slope is infinite. The residuals alone decide that.
        return found[0].full().ravel(), np.nan_to_num(as_array(found[1]), posinf=0, neginf=0)

    names = resting + list(aimed.values())
    own_rows = [at for at, tag in enumerate(resting) if tag not in held]
    guess = np.array([point[tag] for tag in unknowns])
    values = _search(equations, guess, names, own_rows)
    # The size of a state sets the integrator's tolerance, so rounding must not pass for one.
    values = np.where((guess == 0) & (np.abs(values) < _LOST_IN_ROUNDING), 0.0, values)
    if not plant.delays and (stray := _far_and_unstable(equations, guess, values, own_rows)) is not None:
        warnings.warn(
            f'the plant "{plant.name}" rests at {unknowns[stray]} = {values[stray]:.6g}, far from its stated '
            "value, and is unstable there; start from values nearer to the point that you mean",
            stacklevel=4,
        )
    for tag, value in zip(unknowns, values.tolist(), strict=True):
        point[tag] = _checked(plant, plant.signals[tag], point[tag], value)
    return point


def _checked(plant: Plant, part: Signal, guess: float, value: float) -> float:
    if isinstance(part, State) and guess > 0 and value < -1e-9 * guess:
        warnings.warn(
            f'the plant "{plant.name}" rests at {part.tag} = {value:.6g}, although its stated value is '
            "positive; if it cannot be negative, check the equations or start from nearer values",
            stacklevel=5,
        )
    if not isinstance(part, Input | Disturbance):
        return value
    within = min(max(value, part.low), part.high)
    if abs(value - within) > 1e-10 * max(abs(guess), abs(value), 0.01):  # more than rounding
        raise InputError(
            f"at rest {part.tag} would be {value:.6g}, outside its limits {part.low:g}…{part.high:g}; hold "
            "other values, or widen the limits"
        )
    return within


def _search(equations: Equations, guess: Array, names: list[str], own_rows: list[int]) -> Array:
    """Newton's method, which also finds unstable points; then from where the plant settles; then by stages.

    A solution in which a value has changed its sign is taken only if there is no other. So is an unstable
    one in which a state has vanished, as the cells of a fermenter do in a washout.
    """
    found, failure = [], ""
    for start in (
        lambda: guess,
        lambda: _settled(equations, guess, own_rows),
        lambda: _staged(equations, guess, names),
    ):
        try:
            found.append(solve_steady(equations, start(), names))
        except SimulationError as error:
            failure = failure or str(error).partition("; ")[0]
        if found and (found[-1] * guess >= -1e-9 * guess**2).all():
            has_vanished = (np.abs(found[-1]) < 1e-9 * np.abs(guess))[: len(own_rows)].any()
            if not has_vanished or _far_and_unstable(equations, guess, found[-1], own_rows) is None:
                return found[-1]
    if not found:
        raise InputError(f"{failure}; start from nearer values, or hold what drifts and free an input for it")
    return found[0]


def _far_and_unstable(equations: Equations, guess: Array, values: Array, own_rows: list[int]) -> int | None:
    """The state that is farthest from its guess, if that is far and the states would not stay there."""
    count = len(own_rows)
    moved = np.abs(values - guess)[:count] / np.where(guess != 0, np.abs(guess), np.inf)[:count]
    if not 0 < count <= _MOST_EIGENVALUES or moved.max() < _FAR:
        return None
    modes = np.linalg.eigvals(equations(values)[1][own_rows, :count])
    return int(moved.argmax()) if modes.real.max() > 1e-7 * np.abs(modes).max() else None


def _settled(equations: Equations, guess: Array, own_rows: list[int]) -> Array:
    """Where the states that are not held get to, with all else as stated."""
    count = len(own_rows)

    def of_states(states: Array) -> tuple[Array, Array]:
        rates, slopes = equations(np.concatenate([states, guess[count:]]))
        return rates[own_rows], slopes[own_rows, :count]

    return np.concatenate([settled(of_states, guess[:count], count), guess[count:]])


def _staged(equations: Equations, guess: Array, names: list[str]) -> Array:
    """Follows the solution as the guess's residuals are taken away little by little."""
    values, first = guess, equations(guess)[0]
    for share in np.linspace(1, 0, _STAGES, endpoint=False)[1:]:

        def eased(values: Array, left: Array = share * first) -> tuple[Array, Array]:
            residuals, slopes = equations(values)
            return residuals - left, slopes

        values = solve_steady(eased, values, names)
    return values


def with_nearer_guesses(plant: Plant) -> Plant:
    """Coupled roots start from their solution at the operating point, which keeps them on its branch."""
    if not any(root.coupled for root in plant.roots):
        return plant
    coupled = {root for block in plant.root_blocks if len(block) > 1 for root in block}
    point = {part.tag: getattr(part, "nominal", 0.0) for part in plant.signals.values()}
    roots = [
        replace(root, guess=value) if root in coupled and abs(value) > _AT_REST**2 * abs(root.guess) else root
        for root, value in zip(plant.roots, plant.roots_at(point), strict=True)
    ]
    return replace(plant, roots=tuple(roots))


def warn_unless_at_rest(plant: Plant) -> None:
    with suppress(InputError):  # a root without a solution is reported when the plant is used
        causes = [*plant.states, *plant.inputs, *plant.disturbances, *plant.parameters]
        both = plant.at_rest(ca.horzcat(plant.derivatives, term_sizes(plant.derivatives)))
        function = ca.Function("rates", [symbols(causes)], [both])
        for mode in plant.modes:
            rates, terms = function([plant.operating_point(mode)[part.tag] for part in causes]).full().T
            shares = np.abs(rates) / (terms + 1e-300) * [x.tag not in counters(plant) for x in plant.states]
            if shares.max(initial=0) > _AT_REST:
                state, where = plant.states[np.argmax(shares)], "" if mode == "base" else f' of mode "{mode}"'
                warnings.warn(
                    f'the operating point{where} of the plant "{plant.name}" is not at rest: {state.tag} '
                    f"changes by {rates[np.argmax(shares)]:.3g} per {plant.time_unit}; have it solved with "
                    "steady, or if this is meant, as in a batch, say at_rest = false",
                    stacklevel=3,
                )
                return
