"""The linear stability of a run's loop: with its faults in place, and where its changes take the plant."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice

from bumpless.commissioning.linear import latches
from bumpless.commissioning.linear.drift import Drift, drifting, unlimited_levels
from bumpless.commissioning.linear.faulty_loop import LINEAR_KINDS, at_rest_with, with_faults
from bumpless.commissioning.linear.run_end import (
    RunEnd,
    held_before_selectors,
    is_near,
    selection_at,
    spent_at,
)
from bumpless.commissioning.linear.selecting import (
    Selection,
    alternatives,
    first_selection,
    gains_on,
    selecting,
)
from bumpless.commissioning.records import Stability
from bumpless.controllers.block import Block, OperatorSetPoint
from bumpless.controllers.configuration import Configuration
from bumpless.controllers.dcs.characterisers import DeadBand
from bumpless.design.dynamics.closed_loop import Effort, OutOfEffortError, SteadyState
from bumpless.design.dynamics.linear import model_at
from bumpless.design.dynamics.passed_over.selections import other_selections
from bumpless.design.dynamics.resting.saturation import (
    FEW_STATES,
    Held,
    as_blocks_see,
    usual_rest,
    within_limits,
)
from bumpless.model.aspects import COMMAND
from bumpless.model.errors import BumplessError, SimulationError
from bumpless.model.plant import Plant
from bumpless.model.units import parse_amount
from bumpless.simulation.preparation import PreparedRun

Values = frozenset[tuple[str, float]]
_MOST_ALTERNATIVES, _MOST_SELECTIONS = 4, 8
_MOST_EVALUATIONS = 3000  # in one search on a small plant, where they take about a second


@dataclass(frozen=True)
class Rest:
    """What the linear model at one steady state says."""

    stability: Stability
    doubt: str
    point: Mapping[str, float]
    drifts: Mapping[str, Drift]
    at_limits: Held
    unlimited_levels: tuple[str, ...]
    overrides: tuple[str, ...]
    """In words, each loop that overrides the normal one in the sound plant, under the usual loads."""
    turning: Mapping[str, str]
    """By output, the latches that would not stay as they are here, and in words what they would do."""

    def unheld(self, prepared: PreparedRun) -> dict[str, str]:
        """The outputs with a limit that can drift without end in this run, each with the reason."""
        moved = {change.signal for change in prepared.changes if change.kind == "disturbance"}
        return {tag: x.reason for tag, x in self.drifts.items() if not x.loads or moved.intersection(x.loads)}


@dataclass(frozen=True)
class _Case:
    """All that a steady state depends on."""

    configuration: Configuration
    mode: str
    period: float
    parameters: Values
    out: frozenset[str] = frozenset()
    """The outputs of the blocks that are in manual."""
    effects: tuple[tuple[str, str, float], ...] = ()
    given: Values = frozenset()
    """The disturbances, targets and held valves that are not at their usual values."""
    by_stages: bool = False
    near: Values = frozenset()
    """Where a run has ended, if the search is to start from there."""
    lost: frozenset[str] = frozenset()
    latched: Values = frozenset()
    """The outputs that closed latches fix. They are among those that are `out`."""
    memory: Values = frozenset()
    """What users' blocks remember, if that is not as at the start."""
    is_capped: bool = False
    """Whether the limits and selections that hold `near` the run's end are kept, whatever the loops want."""

    @property
    def is_moved(self) -> bool:
        return bool(self.effects or self.given or self.latched or self.memory)

    @property
    def stuck(self) -> set[str]:
        """The stuck valves whose commands still act on other valves."""
        return {tag for kind, tag, _ in self.effects if kind == "stuck"}


class _OverriddenError(Exception):
    """Its argument is what some selectors would pass on instead."""


def instability(linear: Stability, plant: Plant, where: str = "", blocks: Iterable[Block] = ()) -> str:
    text = f"unstable{where}: an eigenvalue's real part is {linear.growth_rate:.2g} per {plant.time_unit}"
    if bands := [block.output for block in blocks if isinstance(block, DeadBand)]:
        text += f", outside the dead band of {' and '.join(bands)}, within which a run may look calm"
    return text


def without_faults(prepared: PreparedRun, configuration: Configuration, out: frozenset[str]) -> Rest | None:
    """With the loops in `out` in manual, for the run's mode, period and parameters."""
    return _rest(replace(_healthy(prepared, configuration), out=out))


def why_not_linearised(prepared: PreparedRun, configuration: Configuration) -> str:
    """The cause and a remedy, if `without_faults` gives None."""
    try:
        model_at(_as_selected(_healthy(prepared, configuration))[0])._whole_loop  # noqa: B018
    except BumplessError as error:
        return str(error)
    return ""


def with_its_faults(
    prepared: PreparedRun, configuration: Configuration, end: RunEnd | None = None
) -> Rest | None:
    """With the run's lasting faults, under the usual loads. None if even the sound loop has no steady state.

    If the faults leave it none, their gains and lags are put in at that of the sound loop. The latches are
    open unless a lost sensor trips them, or else as at the run's `end` if they cannot all stay open.
    """
    case = _faulty(prepared, configuration, end or {}, at_first=True)
    if found := _rest(case):
        return found
    case = _faulty(prepared, configuration, end or {})
    return _rest(case) or _linearised(case, moves=False)


def where_it_ends(
    prepared: PreparedRun,
    configuration: Configuration,
    end: RunEnd | None = None,
    rests_elsewhere: Callable[[Mapping[str, float]], bool] = lambda point: False,
) -> Rest | None:
    """With the run's last loads and set points too. None without a steady state, or if in doubt.

    If the run has been simulated, its `end` guides the search, and `rests_elsewhere` tells of a steady state
    that the run has found another. The latches are as at that end, less those that are bound to open.
    """
    end = end or {}
    if latches.counting(configuration, end) or not (case := _at_last(prepared, configuration, end)):
        return None
    if found := _reached(case, end, rests_elsewhere):
        return found
    opening = _ahead(case).keys()
    if opening and opening <= dict(case.latched).keys():
        case = _at_last(prepared, configuration, end, opening)
        return _reached(case, end, rests_elsewhere) if case else None
    return None


def still_to_act(prepared: PreparedRun, configuration: Configuration, end: RunEnd) -> str:
    """In words, the latch or timer that is why `where_it_ends` gives None; empty if there is none."""
    case = _at_last(prepared, configuration, end)
    timers = (
        f"the delay of the interlock {x} is still running" for x in latches.counting(configuration, end)
    )
    return next(filter(None, (*(_ahead(case).values() if case else ()), *timers)), "")


def as_capped(prepared: PreparedRun, configuration: Configuration, end: RunEnd) -> Rest | None:
    """Without a stable steady state: with the limits and selections of the end, which a runaway keeps."""
    case = _at_last(prepared, configuration, end) if len(configuration.plant.states) <= FEW_STATES else None
    if not case or latches.counting(configuration, end):
        return None
    if (found := _with_any_latches(case)) and found.stability.stable:  # the loops may yet recover
        return None
    return _sure(_with_any_latches(replace(case, near=frozenset(end.items()), is_capped=True)))


def _ahead(case: _Case) -> Mapping[str, str]:
    """What the latches will do on the way to the steady state. A run does not approach an unstable one."""
    found = _with_any_latches(case)
    return found.turning if found and found.stability.stable else {}


def _at_last(
    prepared: PreparedRun, configuration: Configuration, end: RunEnd, opening: Collection[str] = ()
) -> _Case | None:
    case = _faulty(prepared, configuration, end, opening=opening)
    given = dict(case.given) | _last_values(prepared, configuration, prepared.timing.last_sample)
    frozen = [x.start for x in prepared.faults if x.kind in ("stuck", "sensor_loss") and x.end is None]
    stay = (case.out | case.stuck) - dict(case.latched).keys()
    if stay and (earlier := _last_values(prepared, configuration, min(frozen, default=0) - 1)):
        # The loops that are out stay where the changes before the fault had brought them.
        before = _rest(replace(_healthy(prepared, configuration), given=frozenset(earlier.items())))
        if not before:
            return None
        given = {name: before.point[name] for name in stay} | given
        given |= {COMMAND.of(name): before.point[name] for name in case.out & case.stuck}
    return replace(case, given=frozenset(given.items()))


def _reached(case: _Case, end: RunEnd, rests_elsewhere: Callable[[Mapping[str, float]], bool]) -> Rest | None:
    # The search from the operating point comes first, since runs with the same changes share its result.
    first = _sure(_linearised(case))
    if first and first.stability.stable and not rests_elsewhere(first.point):
        return first
    found = _from_the_run(case, end)
    if found and end:
        is_only_one = not first and found.stability.stable
        is_the_other = first and rests_elsewhere(first.point) and not rests_elsewhere(found.point)
        if not (is_only_one or is_the_other or is_near(case.configuration.plant, end, found.point)):
            found = None  # it may be on a branch that the plant never reaches
    found = found or _sure(_rest(case))
    return None if found and not found.stability.stable and rests_elsewhere(found.point) else found


def _sure(rest: Rest | None) -> Rest | None:
    return rest if rest and not rest.doubt else None


def _from_the_run(case: _Case, end: RunEnd) -> Rest | None:
    """The steady state as found from the end of the run, with the limits and selections that hold there."""
    whole = case.configuration
    if len(whole.plant.states) > FEW_STATES:  # a search is slow there, so it needs news to go on
        normal = whole.for_small_signals()
        if all(formula in normal for formula in selection_at(whole, end, case.out).values()):
            return None
    return _sure(_linearised(replace(case, near=frozenset(end.items())))) if end else None


def _healthy(prepared: PreparedRun, configuration: Configuration) -> _Case:
    parameters = frozenset(prepared.parameters.items())
    return _Case(configuration, prepared.mode, prepared.timing.period, parameters)


def _faulty(
    prepared: PreparedRun,
    configuration: Configuration,
    end: RunEnd,
    *,
    at_first: bool = False,
    opening: Collection[str] = (),
) -> _Case:
    """With the latches as at the `end`, less those that are `opening`, or as they are `at_first`."""
    lasting = [fault for fault in prepared.faults if fault.end is None]
    lost = {fault.target for fault in lasting if fault.kind == "sensor_loss"}
    stuck = {fault.target: fault.size for fault in lasting if fault.kind == "stuck"}
    stuck |= {
        x.target: 0.0 for x in lasting if (x.kind, x.size) == ("effectiveness", 0) and x.target not in stuck
    }
    latched = latches.closed_latches(configuration, end, lost, by_loss_only=at_first)
    gates = {gate.trip: gate.output for gate in configuration.interlocks}
    released = {*opening, *(gates[name] for name in opening if name in gates)}
    latched = {name: value for name, value in latched.items() if name not in released}
    fixed = latched.keys() - gates.keys()  # an interlock's logic goes on watching, so its inputs do not idle
    read = still_acting(configuration, stuck, configuration.idle(lost, fixed))
    out = frozenset(configuration.idle(lost, fixed | (stuck.keys() - read))).union(latched)
    latched = {name: value for name, value in latched.items() if name in read or name not in stuck}
    loss = configuration.loss(lost)
    effects = tuple(
        (fault.kind, fault.target, fault.size or 0.0)
        for fault in lasting
        if fault.kind in LINEAR_KINDS and fault.target not in (*lost, *stuck)
    )
    effects += tuple(("stuck", tag, 0.0) for tag in sorted(read))
    if loss.left_out:
        configuration = _without(configuration, frozenset(lost))
    given = frozenset((tag, value) for tag, value in stuck.items() if value is not None)
    given = given.union(held_before_selectors(configuration, end, out).items())
    memory = {} if at_first else latches.users_memory(configuration, prepared.timing.period, end)
    return replace(
        _healthy(prepared, configuration),
        out=out,
        effects=effects,
        given=given,
        lost=frozenset(lost if latches.has_any(configuration) else ()),  # other runs can share more without
        latched=frozenset(latched.items()),
        memory=frozenset(memory.items()),
    )


def still_acting(configuration: Configuration, stuck: Collection[str], idle: Collection[str]) -> set[str]:
    """The stuck valves whose commands reach a sound valve, as in valve-position control."""
    running = {name: block for name, block in configuration.by_output.items() if name not in idle}
    pending = [name for name in running if name in configuration.plant.signals and name not in stuck]
    read = set[str]()
    while pending:
        block = running[pending.pop()]
        new = {*block.inputs, *block.commands} - read
        read |= new
        pending += new & running.keys()
    return read.intersection(stuck)


@lru_cache(maxsize=256)
def _without(configuration: Configuration, lost: frozenset[str]) -> Configuration:
    return replace(configuration, blocks=tuple(map(configuration.loss(lost).bypassed, configuration.blocks)))


def _last_values(prepared: PreparedRun, configuration: Configuration, sample: int) -> dict[str, float]:
    """The disturbances and targets that changes have moved by this sample. A series has no lasting value."""
    values: dict[str, float] = {}
    for change in sorted(prepared.changes, key=lambda change: change.start):
        name, end = change.moved, math.inf if change.end is None else change.end
        if change.kind == "manual" or name not in configuration.signals or not change.start <= sample < end:
            continue
        if change.change is not None:
            before = values.get(name, configuration.signals[name])
            values[name] = before + parse_amount(change.change, abs(before))
        elif change.value is not None and change.series is None:
            values[name] = change.value
    return values


def _rest(case: _Case) -> Rest | None:
    """Newton's method is quick, but can fail or land on another branch. So bad news is checked by stages."""
    found = _linearised(case)
    is_final = found.stability.stable if found else len(case.configuration.plant.states) > FEW_STATES
    if is_final or not case.is_moved:
        return found
    return _linearised(replace(case, by_stages=True))


def _linearised(case: _Case, *, moves: bool = True) -> Rest | None:
    found = _with_any_latches(case) if moves else _with_any_latches(case, moves=False)
    return None if found and found.turning else found


@lru_cache(maxsize=1024)
def _with_any_latches(case: _Case, *, moves: bool = True) -> Rest | None:
    turning = dict[str, str]()
    try:
        whole, (usual, held) = case.configuration, _usual(case)
        overrides = tuple(usual.overridden.values())
        if not moves:
            if overrides:
                none: Values = frozenset()
                usual, held = _as_selected(replace(case, effects=(), given=none, latched=none, memory=none))
            selection = first_selection(whole, usual, case.effects, case.out)
            usual = latches.remembering(whole, usual, dict(case.memory))
            steady = with_faults(selecting(whole, usual, selection), case.effects)
            if case.latched:
                steady = replace(
                    steady, point={**steady.point, **dict(case.latched)}, _linear={}, _reduced={}
                )
        elif case.is_moved or case.near:
            steady, held = _moved(case)
            turning = latches.turning(whole, steady, dict(case.latched), case.lost, case.out)
        else:
            steady, held = _as_selected(case)
        out = case.out | case.configuration.idle((), {*case.out, *held} if held else ())
        opened = [block.output for block in steady.structure if block.output in out]
        model = model_at(steady, open=opened)
        loop = model._loop if case.is_moved else model._whole_loop
    except OutOfEffortError:  # bad news that could not be checked in time stands
        return _with_any_latches(replace(case, by_stages=False)) if case.by_stages else None
    except BumplessError:
        return None
    rate = loop.growth_rate if math.isfinite(loop.growth_rate) else None
    manual = ", ".join(name for name in opened if name in case.out)
    found = Stability(loop_out=manual, stable=model._loop.stable, growth_rate=rate)
    is_neutral = (loop.eigenvalues == 0).any()
    drifts, levels = (drifting(model, opened), unlimited_levels(model)) if is_neutral else ({}, ())
    return Rest(found, model._doubt, model.point, drifts, held, levels, overrides, turning)


def _usual(case: _Case) -> tuple[SteadyState, Held]:
    blocks = tuple(block for block in case.configuration.blocks if not isinstance(block, OperatorSetPoint))
    return usual_rest(case.configuration.plant, blocks, case.mode, case.period, case.parameters)


def _as_selected(case: _Case) -> tuple[SteadyState, Held]:
    """The usual steady state, or the true one if a selector picks another signal there."""
    whole, (usual, held) = case.configuration, _usual(case)
    others = other_selections(whole, usual.blocks, as_blocks_see(whole, usual), held)
    if not (others or usual.overridden):
        return usual, held
    try:
        steady, at_limits = _moved(replace(case, out=frozenset()))
        if not any(latches.turning(whole, steady, (), case.lost, ()).values()):
            return steady, at_limits
        raise SimulationError("an override or an interlock would act at the steady state")
    except (SimulationError, OutOfEffortError):
        if usual.overridden:  # its eigenvalues are those of a loop that is passed over
            raise SimulationError(next(iter(usual.overridden.values()))) from None
        doubts = {x: f"the selector of {x} passes on another signal at the steady state" for x in others}
        return replace(usual, overridden=doubts), held


def _moved(case: _Case) -> tuple[SteadyState, Held]:
    """The steady state with the selection that is in force there, and the blocks that are then at a limit."""
    (usual, _), whole = _usual(case), case.configuration
    usual = latches.remembering(whole, usual, dict(case.memory))
    first, tried = first_selection(whole, usual, case.effects, case.out), list[Selection]()
    pending: list[Selection] = [{**first, **selection_at(whole, dict(case.near), case.out)}]
    hasty = list[Selection]()  # those that were given up before the limits had been applied
    # A level that only an override holds has no steady state under the normal selection.
    is_small = len(whole.plant.states) <= FEW_STATES
    spare = list(islice(alternatives(whole, usual, case.out), _MOST_ALTERNATIVES if is_small else 0))
    spare = [] if case.is_capped else spare
    effort = Effort(_MOST_EVALUATIONS if is_small else math.inf)
    while pending and len(tried) < _MOST_SELECTIONS:
        selection = {name: x for name, x in pending.pop(0).items() if x not in usual.blocks}
        if tried.count(selection) > (selection in hasty):
            continue
        is_first_try = selection not in tried
        tried.append(selection)
        try:
            steady, held = _selected(
                case, selecting(whole, usual, selection), effort, gives_up_early=is_first_try
            )
        except _OverriddenError as overridden:
            hasty.append(selection)
            [others] = overridden.args
            # Where several loops pull at once, as in a median, any of them may be the one that stays.
            rivals = (x for x in alternatives(whole, usual, case.out) if x.keys() <= others.keys())
            pending = [{**selection, **others}, *pending, *({**selection, **x} for x in rivals)]
            continue
        except SimulationError:
            pending, spare = pending + spare, []
            continue
        return steady, held
    raise SimulationError("no choice of the selectors has a steady state")


def _selected(
    case: _Case, usual: SteadyState, effort: Effort, *, gives_up_early: bool
) -> tuple[SteadyState, Held]:
    """The steady state with the selection that `usual` has, unless the selectors would then make another."""
    whole, near = case.configuration, dict(case.near)
    gains = gains_on(whole, case.effects)

    def check(steady: SteadyState, held: Held) -> None:
        if others := other_selections(
            whole, steady.blocks, as_blocks_see(whole, steady), held, case.out, gains
        ):
            raise _OverriddenError(others)

    def solve(held: Held) -> SteadyState:
        given, out = dict(case.given), case.out | whole.idle((), {*case.out, *held} if held else ())
        for name, value in (*case.latched, *held.items()):
            effects = [(kind, size) for kind, tag, size in case.effects if tag == name]
            if effects:
                given[COMMAND.of(name)] = value
            if name not in case.stuck:
                given[name] = value * math.prod(size for kind, size in effects if kind == "effectiveness")
        steady = at_rest_with(usual, case.effects, given, out, effort, by_stages=case.by_stages, near=near)
        if gives_up_early and not (held or case.is_capped):
            check(steady, held)
        return steady

    spent = spent_at(whole, near, case.out) if near else {}
    if case.is_capped:
        return solve(spent), spent
    steady, held = within_limits(whole, solve, case.out, case.stuck, spent)
    check(steady, held)
    return steady, held
