"""The steady state of a plant under a control structure."""

import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from bumpless.controllers.block import Block
from bumpless.controllers.configuration import configure
from bumpless.controllers.library import builtin_structures, resolve_structure
from bumpless.controllers.loop import Loop
from bumpless.controllers.structure import Structure, default_period
from bumpless.design.dynamics.dead_bands import with_true_bands
from bumpless.design.dynamics.obstacles import obstacle
from bumpless.design.dynamics.parts import APPLIED, Part, block_parts, process_parts, sensor_parts
from bumpless.design.dynamics.passed_over.selections import overrides_in_force
from bumpless.design.dynamics.systems import Delay, StateSpace, reduced
from bumpless.engine.compiler.variables import Variable
from bumpless.model.errors import BumplessError, InputError, SimulationError, at_place, choose
from bumpless.model.plant import Plant
from bumpless.model.resting.ageing import frozen
from bumpless.model.signals import Input, Parameter
from bumpless.model.solving.steady import Array, NoRestError, settled, solve_steady
from bumpless.model.spec import Number, Spec
from bumpless.model.units import parse_time

AnyStructure = str | Structure | tuple[Block, ...]
PADE_ORDER = 5
_GIVEN = "given"
_SLIGHT_TRIM = 0.01  # of a valve's value; rounded published figures need about this much
_LONGEST_STAGE, _SHORTEST_STAGE = 1 / 4, 1 / 512
_COST_OF_FAILURE = 25  # in evaluations; algebraic equations without a solution are slow to say so
_USED_UP = 0.95  # of a valve's way to its limit


@dataclass(frozen=True, eq=False)
class SteadyState:
    plant: Plant
    period: float
    structure: tuple[Block, ...]
    blocks: tuple[Block, ...]
    """With the operator's, and with each selector reduced to the signal that it passes on."""
    parts: Mapping[str, Sequence[Part | Delay]]
    """By each block's output."""
    process: Sequence[Part | Delay]
    """With the parameters' values."""
    sensors: Sequence[Part | Delay]
    point: Mapping[str, float]
    overridden: Mapping[str, str]
    """By selector, why the plant would not stay here."""
    held: Mapping[str, float]
    """By the output of each block that is open at a limit, that limit."""
    _linear: dict[Part, StateSpace] = field(default_factory=dict)
    _reduced: dict[frozenset[str], StateSpace] = field(default_factory=dict)

    def linear(self, parts: Iterable[Part | Delay]) -> list[StateSpace | Delay]:
        """The linear models of these parts here."""
        return [part if isinstance(part, Delay) else self.model_of(part) for part in parts]

    def model_of(self, part: Part) -> StateSpace:
        if part not in self._linear:
            self._linear[part] = part.linear(self.point)
        return self._linear[part]

    def reduced_process(self, wired: frozenset[str]) -> StateSpace | None:
        """A small model of a large process, in which only the `wired` inputs and outputs work."""
        assert isinstance(self.process[0], Part)
        whole = self.model_of(self.process[0])
        wired = wired.intersection(whole.inputs + whole.outputs)
        if wired not in self._reduced:
            b, c = (
                whole.B * [x in wired for x in whole.inputs],
                whole.C.T * [x in wired for x in whole.outputs],
            )
            small = reduced(cut := replace(whole, B=b, C=c.T), self.period)
            self._reduced[wired] = whole if small is cut else small
        return None if self._reduced[wired] is whole else self._reduced[wired]


@dataclass
class Effort:
    """How often a search may still evaluate its equations. Unlike a time, it is the same on any machine."""

    evaluations: float

    def spend(self, results: Array) -> None:
        self.evaluations -= 1 if np.isfinite(results).all() else _COST_OF_FAILURE
        if self.evaluations < 0:
            raise OutOfEffortError("the search for a steady state was given up")


class OutOfEffortError(BumplessError):
    """It is no SimulationError, after which a search would try something else."""


class _Settings(Spec):
    parameters: dict[str, Number]


def steady_state(
    plant: Plant,
    structure: AnyStructure,
    mode: str | int = "base",
    period: float | str | None = None,
    structures: Mapping[str, Structure] | None = None,
    parameters: Mapping[str, float] | None = None,
    *,
    trim: bool = False,
) -> SteadyState:
    """Where the plant comes to rest with every loop of the structure closed.

    If it never does, as when a level drifts, `trim` moves the free valves as little as it takes.
    """
    blocks, interval = resolved(plant, structure, period, structures)
    changed = by_tag(plant, {} if parameters is None else parameters)
    mode = choose("mode", mode, plant.modes)
    try:
        return steady_with(plant, blocks, mode, interval, changed)
    except SimulationError:
        moved = {block.output for block in blocks}
        free = tuple(valve for valve in plant.inputs if valve.tag not in moved)
        if trim and free:
            with suppress(SimulationError):
                found = steady_with(plant, blocks, mode, interval, changed, tuple(x.tag for x in free))
                if all(valve.low <= found.point[valve.tag] <= valve.high for valve in free):
                    _warn_of_trimming(found, free, plant.operating_point(mode))
                    return found
        if cause := obstacle(
            blocks, lambda x: steady_with(plant, x, mode, interval, changed, bounded=False).point
        ):
            raise SimulationError(cause) from None
        raise


def _warn_of_trimming(found: SteadyState, free: Sequence[Input], stated: Mapping[str, float]) -> None:
    far = [
        f"{valve.tag} = {found.point[valve.tag]:.4g}"
        for valve in free
        if abs(found.point[valve.tag] - stated[valve.tag]) > _SLIGHT_TRIM * abs(stated[valve.tag]) + 1e-9
    ]
    if far:
        warnings.warn(
            f"the plant does not come to rest with its free valves as they are, so it is taken where "
            f"{', '.join(far)}; to choose the point yourself, close a loop on what drifts",
            stacklevel=4,
        )


def resolved(
    plant: Plant,
    structure: AnyStructure,
    period: float | str | None = None,
    structures: Mapping[str, Structure] | None = None,
) -> tuple[tuple[Block, ...], float]:
    """A structure's blocks, and its control period."""
    if not isinstance(plant, Plant):
        raise InputError(f"expected a Plant, but got {plant!r:.60}; get one from bumpless.load_plant(name)")
    own, stated = dict(structures or {}), None
    if isinstance(structure, Structure):
        own[_GIVEN], structure = structure, _GIVEN
    if isinstance(structure, str):
        blocks = resolve_structure(plant, structure, own)
        stated = default_period(structure, builtin_structures(plant) | own)
    elif isinstance(structure, tuple) and all(isinstance(block, Block) for block in structure):
        blocks = structure
    else:
        raise InputError(f"expected a structure's name or a Structure(loops=…), but got {structure!r:.60}")
    period = next(each for each in (period, stated, plant.defaults.period) if each is not None)
    interval = parse_time(period, plant.time_unit)
    if not interval:
        raise InputError(f'period must be above zero, such as "1 {plant.time_unit}"')
    return blocks, interval


def by_tag(plant: Plant, parameters: Mapping[str, float]) -> frozenset[tuple[str, float]]:
    given = _Settings(parameters=parameters).parameters
    with at_place("parameters"):
        values = {(plant.find(name, Parameter).tag, value) for name, value in given.items()}
        if len(dict(values)) < len(values):
            raise InputError("one is given twice, in different spellings; keep one")
    return frozenset(values)


def in_service(plant: Plant, blocks: Sequence[Block], opened: Collection[str] = ()) -> list[Block]:
    """The blocks that are not opened, less the loops that then move no valve."""
    needed = {valve.tag for valve in plant.inputs}
    serving = []
    for block in reversed(blocks):
        if block.output in needed and block.output not in opened:
            needed.update(block.inputs)
        if block.output not in opened and (block.output in needed or not isinstance(block, Loop)):
            serving.append(block)
    return serving[::-1]


@lru_cache(maxsize=256)
def steady_with(
    plant: Plant,
    structure: tuple[Block, ...],
    mode: str,
    period: float,
    changed: frozenset[tuple[str, float]],
    free: tuple[str, ...] = (),
    *,
    held: tuple[tuple[str, float], ...] = (),
    bounded: bool = True,
) -> SteadyState:
    whole = configure(plant, mode, period, structure)
    normal = whole.for_small_signals()
    start = configure(plant, mode, period, normal)
    guess, parts = {str(x): value for x, value in start.start.items()} | start.signals, {}
    at_rest = zip(plant.delays, plant.delays_at(start.signals), strict=True)
    guess |= {delay.symbol.name(): value for delay, (value, _) in at_rest}
    for block in start.blocks:
        parts[block.output], memory = block_parts(plant, block, period, guess)
        guess |= memory
    serving, guess = in_service(plant, start.blocks, dict(held)), guess | dict(held)
    equations: list[Part | Delay] = [Delay(valve.tag, valve.tag + APPLIED, 0.0) for valve in plant.inputs]
    equations += [*sensor_parts(plant), *(part for block in serving for part in parts[block.output])]
    equations += [Delay(valve, valve, 0.0) for valve in free]  # an unknown that any value satisfies
    usual = {parameter.tag: start.signals[parameter.tag] for parameter in plant.parameters}
    usual |= {tag: start.signals[tag] for tag in frozen(plant)}
    process = process_parts(plant, usual | dict(changed))

    wires = [part for part in (*process, *equations) if isinstance(part, Delay)]
    for wire in wires + wires[::-1]:  # what is known spreads along chains of wires, either way
        for known, other in ((wire.source, wire.target), (wire.target, wire.source)):
            if known in guess:
                guess.setdefault(other, guess[known])

    def parts_at(share: float) -> list[Part | Delay]:
        between = {
            tag: value if share == 1 else usual[tag] + share * (value - usual[tag]) for tag, value in changed
        }
        return [*process_parts(plant, usual | between), *equations]

    point = followed(plant, parts_at, guess) if changed else solved([*process, *equations], guess)
    point = with_true_bands(structure, normal, [*process, *equations], whole.signals | point, solved)
    for block in serving if bounded else ():
        _check_limits(block, point[block.output], start.start)
    for logic in whole.interlocks.values():
        if logic.holds_at(point):
            raise SimulationError(
                f"the interlock {logic.output} trips at the steady state, where {logic.when}; "
                "change the set points, or its condition"
            )
    overridden = overrides_in_force(whole, start.blocks, whole.signals | point, dict(held))
    sensors, point = sensor_parts(plant), point | dict(changed)
    return SteadyState(
        plant, period, structure, start.blocks, parts, process, sensors, point, overridden, dict(held)
    )


def followed(
    plant: Plant,
    parts_at: Callable[[float], list[Part | Delay]],
    guess: Mapping[str, float],
    effort: Effort | None = None,
) -> dict[str, float]:
    """The operating point's own steady state, followed as a change to it is made by stages from 0 to 1.

    A stage in which a state jumps is halved. Where the branch ends, as at an ignition, the plant is left to
    settle.
    """
    sizes = {state.tag: abs(guess[state.tag]) for state in plant.states if guess[state.tag]}
    point, done, stage = dict(guess), 0.0, _LONGEST_STAGE
    while done < 1 and stage >= _SHORTEST_STAGE:
        share, found = min(done + stage, 1), None
        with suppress(SimulationError):
            found = solved(parts_at(share), point, effort)
        if found and all(
            abs(found[x] - point[x]) <= 0.3 * max(abs(point[x]), size / 5) for x, size in sizes.items()
        ):
            point, done, stage = found, share, min(2 * stage, _LONGEST_STAGE)
        else:
            stage /= 2
    if done == 1:
        return point
    with suppress(SimulationError):
        return solved(parts_at(1), point, effort, settling=True)
    try:
        return solved(parts_at(1), point, effort)
    except NoRestError as error:
        for valve in plant.inputs:
            start, reached = guess[valve.tag], point[valve.tag]
            limit = valve.high if reached > start else valve.low
            if start != limit and (reached - start) / (limit - start) > _USED_UP:
                raise NoRestError(
                    f"no steady state was found: {valve.tag} runs out of capacity at its limit, {limit:g}, "
                    "on the way to these conditions; ask for less, or let a loop move another valve too",
                    error.search,
                ) from None
        raise


def solved(
    parts: Sequence[Part | Delay],
    guess: Mapping[str, float],
    effort: Effort | None = None,
    *,
    settling: bool = False,
) -> dict[str, float]:
    try:
        return _by_newton(parts, guess, effort, settling)
    except NoRestError:
        if not any(isinstance(part, Part) and part.eased for part in parts):
            raise
    # Newton's method can stall at a corner of a gain schedule, which has little say in where a loop rests.
    eased = [replace(x, constants={**x.constants, **x.eased}) if isinstance(x, Part) else x for x in parts]
    return _by_newton(parts, _by_newton(eased, guess, effort, settling), effort, settling=False)


def _by_newton(
    parts: Sequence[Part | Delay], guess: Mapping[str, float], effort: Effort | None, settling: bool
) -> dict[str, float]:
    states = [name for part in parts if isinstance(part, Part) for name in part.states]
    unknowns = states + [name for part in parts for name in part.outputs]
    place = {name: at for at, name in enumerate(unknowns)}
    is_signal = np.arange(len(unknowns)) >= len(states)

    def point_at(values: Array) -> dict[str, float]:
        return {**guess, **dict(zip(unknowns, values.tolist(), strict=True))}

    def equations(values: Array) -> tuple[Array, Array]:
        point, results = point_at(values), np.zeros(len(unknowns))
        slopes = np.zeros((len(unknowns), len(unknowns) + 1))  # the last column takes what is given
        for part in parts:
            own = () if isinstance(part, Delay) else part.states
            rows = [place[name] for name in own + part.outputs]
            columns = [place.get(name, -1) for name in own + part.inputs]
            found = (point[part.source], 1.0) if isinstance(part, Delay) else part.evaluate(point)
            results[rows], slopes[np.ix_(rows, columns)] = found
        if effort:
            effort.spend(results)
        return results - is_signal * values, slopes[:, :-1] - np.diag(is_signal)

    start = np.array([guess.get(name, 0.0) for name in unknowns])
    start = settled(equations, start, len(states)) if settling else start
    # A wire shares in the misfit of the others, and beside a value of zero its share looks large.
    wires = {part.target for part in parts if isinstance(part, Delay)}
    return point_at(solve_steady(equations, start, ["" if name in wires else name for name in unknowns]))


def _check_limits(block: Block, output: float, settings: Mapping[Variable, float]) -> None:
    low, high = settings.get(block.variables.low, output), settings.get(block.variables.high, output)
    slack = 1e-9 * max(abs(output), 1e-3)
    if not low - slack <= output <= high + slack:
        raise SimulationError(
            f"a steady state needs {block.output} = {output:.5g}, outside its limits {low:g}…{high:g} "
            f"({block.describe()}); change the set points, or drop this loop"
        )
