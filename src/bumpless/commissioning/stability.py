"""The linear stability of a run's loop: with its faults in place, and where its changes take the plant."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from bumpless.commissioning.faulty_loop import LINEAR_KINDS, at_rest_with, with_faults
from bumpless.commissioning.records import Stability
from bumpless.controllers.block import Block, OperatorSetPoint
from bumpless.controllers.configuration import Configuration, configure
from bumpless.controllers.guards import Override
from bumpless.controllers.relations import Selector
from bumpless.design.dynamics.closed_loop import SteadyState, in_service, steady_state
from bumpless.design.dynamics.linear import LinearModel, model_at
from bumpless.design.dynamics.obstacles import overrides_in_force
from bumpless.model.aspects import COMMAND
from bumpless.model.errors import BumplessError, SimulationError
from bumpless.model.plant import Plant
from bumpless.model.units import parse_amount
from bumpless.simulation.preparation import PreparedRun

Values = frozenset[tuple[str, float]]
_FEW_STATES = 20  # with more, it takes seconds to find by stages that there is no steady state


@dataclass(frozen=True)
class Rest:
    """What the linear model at one steady state says."""

    stability: Stability
    doubt: str
    point: Mapping[str, float]
    unheld: tuple[str, ...]
    """The outputs with a limit that integrate, since no loop holds them."""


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


def instability(linear: Stability, plant: Plant, where: str = "") -> str:
    return f"unstable{where}: an eigenvalue's real part is {linear.growth_rate:.2g} per {plant.time_unit}"


def linear_stability(
    prepared: PreparedRun, configuration: Configuration, out: frozenset[str]
) -> tuple[Stability | None, str]:
    """The stability with the loops in `out` in manual, and why the answer is in doubt, if it is.

    It holds for the run's mode, period and parameters, and is None if there is no steady state.
    """
    found = _rest(replace(_healthy(prepared, configuration), out=out))
    return (found.stability, found.doubt) if found else (None, "")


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
    if case.out and (earlier := _last_values(prepared, configuration, min(frozen, default=0) - 1)):
        # The loops that are out stay where the changes before the fault had brought them.
        before = _rest(replace(_healthy(prepared, configuration), given=frozenset(earlier.items())))
        if not before:
            return None
        given = {name: before.point[name] for name in case.out} | given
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
    out, loss = frozenset(configuration.idle(lost, stuck)), configuration.loss(lost)
    effects = tuple(
        (fault.kind, fault.target, fault.size or 0.0)
        for fault in lasting
        if fault.kind in LINEAR_KINDS
        and fault.target not in (*lost, *stuck)
        and not _may_be_outvoted(configuration, fault.target)
    )
    if loss.left_out:
        configuration = _without(configuration, frozenset(lost))
    given = frozenset((tag, value) for tag, value in stuck.items() if value is not None)
    return replace(_healthy(prepared, configuration), out=out, effects=effects, given=given)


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
            steady, out = _moved(case)
        else:
            steady, out = with_faults(_usual(case), case.effects), case.out
        opened = [block.output for block in steady.structure if block.output in out]
        model = model_at(steady, open=opened)
        loop = model._loop if case.given or case.effects else model._whole_loop
    except BumplessError:
        return None
    rate = loop.growth_rate if math.isfinite(loop.growth_rate) else None
    found = Stability(loop_out=", ".join(opened), stable=model._loop.stable, growth_rate=rate)
    return Rest(found, model._doubt, model.point, _unheld(model) if (loop.eigenvalues == 0).any() else ())


def _usual(case: _Case) -> SteadyState:
    blocks = tuple(block for block in case.configuration.blocks if not isinstance(block, OperatorSetPoint))
    plant, parameters = case.configuration.plant, dict(case.parameters)
    return steady_state(plant, blocks, case.mode, case.period, parameters=parameters)


def _moved(case: _Case, *, may_reorder: bool = True) -> tuple[SteadyState, frozenset[str]]:
    """The steady state, and the blocks that are then in manual or at a limit."""
    usual, whole = _usual(case), case.configuration
    given, out = dict(case.given), case.out
    while True:
        steady = at_rest_with(usual, case.effects, given, out, by_stages=case.by_stages)
        point = whole.signals | dict(steady.point)
        if overridden := overrides_in_force(whole, point).keys() - out:
            for other in _reordered(case, min(overridden)) if may_reorder else ():
                with suppress(BumplessError):
                    return _moved(other, may_reorder=False)
            raise SimulationError("no choice of the selectors has a steady state")
        # A slave comes after its master, and its limit explains the master's.
        limited = list(_beyond_limits(whole, in_service(whole.plant, steady.blocks, out), point))
        if not limited:
            break
        name, value = limited[-1]
        factors = (size for kind, tag, size in case.effects if (kind, tag) == ("effectiveness", name))
        given[name] = value * math.prod(factors)
        out |= whole.idle((), {*out, name})
    latches = any(isinstance(block, Override) and block.engages_at(point) for block in whole.blocks)
    if latches or any(logic.holds_at(point) for logic in whole.interlocks.values()):
        raise SimulationError("an override or an interlock would act at the steady state")
    return steady, out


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


def _beyond_limits(
    whole: Configuration, serving: list[Block], point: Mapping[str, float]
) -> Iterator[tuple[str, float]]:
    for block in serving:
        asked = point.get(COMMAND.of(block.output), point[block.output])
        low, high = (whole.start.get(end, asked) for end in (block.variables.low, block.variables.high))
        if not math.isclose(allowed := min(max(asked, low), high), asked, rel_tol=1e-9, abs_tol=1e-12):
            yield block.output, allowed


def _unheld(model: LinearModel) -> tuple[str, ...]:
    limited = {limit.signal for limit in model.plant.limits if limit.trips}
    with suppress(BumplessError, np.linalg.LinAlgError):
        if limited and (ramps := model._long_run.ramps):
            rows = zip(model.outputs, np.any(ramps, axis=(0, 2)), strict=True)
            return tuple(tag for tag, integrates in rows if integrates and tag in limited)
    return ()
