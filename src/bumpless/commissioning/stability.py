"""The linear stability of a run's loop: with its faults in place, and where its changes take the plant."""

import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice

from bumpless.commissioning.linear.drift import Drift, drifting, unlimited_levels
from bumpless.commissioning.linear.faulty_loop import LINEAR_KINDS, at_rest_with, with_faults
from bumpless.commissioning.records import Stability
from bumpless.controllers.block import OperatorSetPoint
from bumpless.controllers.configuration import Configuration, configure
from bumpless.controllers.guards import Override
from bumpless.controllers.relations import Selector
from bumpless.design.dynamics.closed_loop import SteadyState
from bumpless.design.dynamics.linear import model_at
from bumpless.design.dynamics.obstacles import overrides_in_force
from bumpless.design.dynamics.resting.saturation import Held, usual_rest, within_limits
from bumpless.model.aspects import COMMAND
from bumpless.model.errors import BumplessError, SimulationError
from bumpless.model.plant import Plant
from bumpless.model.units import parse_amount
from bumpless.simulation.preparation import PreparedRun

Values = frozenset[tuple[str, float]]
_FEW_STATES = 20  # with more, it takes seconds to find by stages that there is no steady state
_MOST_SELECTIONS = 4


@dataclass(frozen=True)
class Rest:
    """What the linear model at one steady state says."""

    stability: Stability
    doubt: str
    point: Mapping[str, float]
    drifts: Mapping[str, Drift]
    at_limits: Held
    unlimited_levels: tuple[str, ...]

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

    @property
    def stuck(self) -> set[str]:
        """The stuck valves whose commands still act on other valves."""
        return {tag for kind, tag, _ in self.effects if kind == "stuck"}


class _OverriddenError(Exception):
    """A selector, named by its output, would not pass on its normal signal."""


def instability(linear: Stability, plant: Plant, where: str = "") -> str:
    return f"unstable{where}: an eigenvalue's real part is {linear.growth_rate:.2g} per {plant.time_unit}"


def without_faults(prepared: PreparedRun, configuration: Configuration, out: frozenset[str]) -> Rest | None:
    """With the loops in `out` in manual, for the run's mode, period and parameters."""
    return _rest(replace(_healthy(prepared, configuration), out=out))


def why_not_linearised(prepared: PreparedRun, configuration: Configuration) -> str:
    """The cause and a remedy, if `without_faults` gives None."""
    try:
        model_at(_usual(_healthy(prepared, configuration))[0])._whole_loop  # noqa: B018
    except BumplessError as error:
        return str(error)
    return ""


def with_its_faults(prepared: PreparedRun, configuration: Configuration) -> Rest | None:
    """With the run's lasting faults, under the usual loads. None if even the sound loop has no steady state.

    If the faults leave it none, their gains and lags are put in at that of the sound loop.
    """
    case = _faulty(prepared, configuration)
    return _rest(case) or _linearised(case, moves=False)


def where_it_ends(prepared: PreparedRun, configuration: Configuration) -> Rest | None:
    """With the run's last loads and set points too. None without a steady state, or if in doubt."""
    case = _faulty(prepared, configuration)
    given = dict(case.given) | _last_values(prepared, configuration, prepared.timing.last_sample)
    frozen = [x.start for x in prepared.faults if x.kind in ("stuck", "sensor_loss") and x.end is None]
    stay = case.out | case.stuck
    if stay and (earlier := _last_values(prepared, configuration, min(frozen, default=0) - 1)):
        # The loops that are out stay where the changes before the fault had brought them.
        before = _rest(replace(_healthy(prepared, configuration), given=frozenset(earlier.items())))
        if not before:
            return None
        given = {name: before.point[name] for name in stay} | given
        given |= {COMMAND.of(name): before.point[name] for name in case.out & case.stuck}
    found = _rest(replace(case, given=frozenset(given.items())))
    return found if found and not found.doubt else None


def _healthy(prepared: PreparedRun, configuration: Configuration) -> _Case:
    parameters = frozenset(prepared.parameters.items())
    return _Case(configuration, prepared.mode, prepared.timing.period, parameters)


def _faulty(prepared: PreparedRun, configuration: Configuration) -> _Case:
    lasting = [fault for fault in prepared.faults if fault.end is None]
    lost = {fault.target for fault in lasting if fault.kind == "sensor_loss"}
    stuck = {fault.target: fault.size for fault in lasting if fault.kind == "stuck"}
    stuck |= {
        x.target: 0.0 for x in lasting if (x.kind, x.size) == ("effectiveness", 0) and x.target not in stuck
    }
    read = still_acting(configuration, stuck, configuration.idle(lost, ()))
    out, loss = frozenset(configuration.idle(lost, stuck.keys() - read)), configuration.loss(lost)
    effects = tuple(
        (fault.kind, fault.target, fault.size or 0.0)
        for fault in lasting
        if fault.kind in LINEAR_KINDS
        and fault.target not in (*lost, *stuck)
        and not _may_be_outvoted(configuration, fault.target)
    )
    effects += tuple(("stuck", tag, 0.0) for tag in sorted(read))
    if loss.left_out:
        configuration = _without(configuration, frozenset(lost))
    given = frozenset((tag, value) for tag, value in stuck.items() if value is not None)
    return replace(_healthy(prepared, configuration), out=out, effects=effects, given=given)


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


def _may_be_outvoted(configuration: Configuration, tag: str) -> bool:
    """Whether a selector chooses between this sensor and others, which no linear model shows."""
    reached = {name for name, behind in configuration.plant.sensors_behind.items() if tag in behind}
    for block in configuration.blocks:
        if block.output not in configuration.steered and not reached.isdisjoint(block.inputs):
            if isinstance(block, Selector):
                return True
            reached.add(block.output)
    return False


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
    is_final = found.stability.stable if found else len(case.configuration.plant.states) > _FEW_STATES
    if is_final or not (case.effects or case.given):
        return found
    return _linearised(replace(case, by_stages=True))


@lru_cache(maxsize=1024)
def _linearised(case: _Case, *, moves: bool = True) -> Rest | None:
    try:
        if moves and (case.effects or case.given):
            steady, held = _moved(case)
        else:
            usual, held = _usual(case)
            steady = with_faults(usual, case.effects)
        out = case.out | case.configuration.idle((), {*case.out, *held} if held else ())
        opened = [block.output for block in steady.structure if block.output in out]
        model = model_at(steady, open=opened)
        loop = model._loop if case.given or case.effects else model._whole_loop
    except BumplessError:
        return None
    rate = loop.growth_rate if math.isfinite(loop.growth_rate) else None
    manual = ", ".join(name for name in opened if name in case.out)
    found = Stability(loop_out=manual, stable=model._loop.stable, growth_rate=rate)
    is_neutral = (loop.eigenvalues == 0).any()
    drifts, levels = (drifting(model, opened), unlimited_levels(model)) if is_neutral else ({}, ())
    return Rest(found, model._doubt, model.point, drifts, held, levels)


def _usual(case: _Case) -> tuple[SteadyState, Held]:
    blocks = tuple(block for block in case.configuration.blocks if not isinstance(block, OperatorSetPoint))
    return usual_rest(case.configuration.plant, blocks, case.mode, case.period, case.parameters)


def _moved(case: _Case, *, may_reorder: bool = True) -> tuple[SteadyState, Held]:
    """The steady state, and the blocks that are then at a limit."""
    (usual, _), whole = _usual(case), case.configuration

    def solve(held: Held) -> SteadyState:
        given, out = dict(case.given), case.out | whole.idle((), {*case.out, *held} if held else ())
        for name, value in held.items():
            effects = [(kind, size) for kind, tag, size in case.effects if tag == name]
            if effects:
                given[COMMAND.of(name)] = value
            if name not in case.stuck:
                given[name] = value * math.prod(size for kind, size in effects if kind == "effectiveness")
        steady = at_rest_with(usual, case.effects, given, out, by_stages=case.by_stages)
        if overridden := overrides_in_force(whole, whole.signals | dict(steady.point)).keys() - out:
            raise _OverriddenError(min(overridden))
        return steady

    try:
        steady, held = within_limits(whole, solve, case.out, case.stuck)
    except _OverriddenError as selector:
        for other in _reordered(case, str(selector)) if may_reorder else ():
            with suppress(BumplessError):
                return _moved(other, may_reorder=False)
        raise SimulationError("no choice of the selectors has a steady state") from None
    except SimulationError:
        # A level that only an override holds has no steady state under the normal selection.
        if may_reorder and len(whole.plant.states) <= _FEW_STATES:
            selectors = [x for x in whole.blocks if isinstance(x, Selector) and x.output not in case.out]
            others = (other for x in selectors for other in _reordered(case, x.output))
            for other in islice(others, _MOST_SELECTIONS):
                with suppress(BumplessError):
                    return _moved(other, may_reorder=False)
        raise
    point = whole.signals | dict(steady.point)
    latches = any(isinstance(block, Override) and block.engages_at(point) for block in whole.blocks)
    if latches or any(logic.holds_at(point) for logic in whole.interlocks.values()):
        raise SimulationError("an override or an interlock would act at the steady state")
    return steady, held


def _reordered(case: _Case, output: str) -> Iterator[_Case]:
    """The case with each other signal of a selector as its normal one."""
    whole = case.configuration
    selector = whole.by_output[output]
    assert isinstance(selector, Selector)
    for name in selector.of[1:]:
        other = selector.model_copy(update={"of": (name, *(x for x in selector.of if x != name))})
        stated = (block for block in whole.blocks if not isinstance(block, OperatorSetPoint))
        blocks = tuple(other if block is selector else block for block in stated)
        yield replace(case, configuration=configure(whole.plant, case.mode, case.period, blocks))
