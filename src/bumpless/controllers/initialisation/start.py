"""Finds where internal signals, such as ratios, must start for a structure to hold its operating point."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import casadi as ca
import numpy as np

from bumpless.controllers import formulas
from bumpless.controllers.block import Block, bounds_of
from bumpless.controllers.initialisation.edges import Edges
from bumpless.controllers.initialisation.equations import Equations
from bumpless.controllers.loop import Loop
from bumpless.controllers.piecewise import clip, kinks
from bumpless.controllers.relations import Relation, Selector
from bumpless.controllers.structure import internal_signals
from bumpless.model.aspects import SETPOINT, TARGET
from bumpless.model.operations import column
from bumpless.model.plant import Plant
from bumpless.model.signals import Input
from bumpless.model.solving.steady import Array

_NEWTON_STEPS = 20
_PATIENCE, _PATIENCE_FOR_A_WISH = 10_000, 2000  # evaluations
_WORTH_TELLING = 1e-6


@dataclass(frozen=True)
class Start:
    outputs: dict[str, float]
    """Of the loops that write internal signals and state no `initial`."""
    warnings: dict[str, str]
    """By signal, why it cannot start at the operating point."""


@dataclass(frozen=True, eq=False)
class _Condition:
    """At rest, `value` equals `wanted`."""

    signal: str
    value: ca.SX
    wanted: ca.SX
    size: float
    loops: frozenset[str]
    """The unknown outputs that it depends on."""

    @property
    def miss(self) -> ca.SX:
        return (self.value - self.wanted) / self.size


def balanced_start(
    plant: Plant, blocks: Sequence[Block], point: Mapping[str, float], signals: Mapping[str, float]
) -> Start:
    """The outputs that leave every valve at `point` and every slave without error, or come nearest to that.

    `signals` has every signal with those outputs at zero.
    """
    internal = internal_signals(plant, blocks)
    loops = [block for block in blocks if isinstance(block, Loop)]
    names = tuple(loop.mv for loop in loops if loop.mv in internal and loop.initial is None)
    if not names:
        return Start({}, {})
    untuned = tuple(
        block.untuned().model_copy(update={"limits": block.limits, "setpoint": block.setpoint})
        if isinstance(block, Loop)
        else block
        for block in blocks
    )
    return _solved(plant, untuned, names, tuple(point.items()), tuple(signals.items()))


def fixed_start_warnings(
    plant: Plant,
    blocks: Sequence[Block],
    point: Mapping[str, float],
    signals: Mapping[str, float],
    explained: Collection[str],
) -> dict[str, str]:
    """By valve or set point, how its own block takes it off `point`, unless an `initial` asks for that."""
    found, asked_for = {}, set[str]()
    for block in (block for block in blocks if isinstance(block, Loop | Relation)):
        output, signal = block.output, block.output.removesuffix(SETPOINT)
        low, high = bounds_of(plant, output, block.limits).values()
        value = min(max(signals[output], low), high)
        if (block.initial == value) if isinstance(block, Loop) else not asked_for.isdisjoint(block.inputs):
            asked_for.add(output)
        elif signal not in explained and (output in point or output != signal):
            wanted = point.get(signal, signals[signal])
            fitting = [wanted] if output == signal else [wanted, signals[TARGET.of(signal)]]
            if all(abs(value - each) > _WORTH_TELLING * _size(plant, signal, wanted) for each in fitting):
                what = signal if output == signal else f"the set point of {signal}"
                check = "the limits of its loop" if isinstance(block, Loop) else block.describe()
                found[output] = f"{_off_point(what, value, wanted)}; check {check}"
    return found


def _off_point(what: str, value: float, wanted: float) -> str:
    return f"{what} starts at {value:.7g}, and not at its operating point, {wanted:.7g}"


def _size(plant: Plant, signal: str, wanted: float) -> float:
    part = plant.signals.get(signal)
    sizes = [abs(wanted), part and part.scale, part.high - part.low if isinstance(part, Input) else 0.0]
    return next((size for size in sizes if size and size < math.inf), 1.0)


@lru_cache(maxsize=64)  # a study that draws tunings asks the same question for each run
def _solved(
    plant: Plant,
    blocks: tuple[Block, ...],
    names: tuple[str, ...],
    point: tuple[tuple[str, float], ...],
    signals: tuple[tuple[str, float], ...],
) -> Start:
    rest = _Rest(plant, blocks, names, dict(point), dict(signals))
    with np.errstate(all="ignore"):
        outputs = rest.solve()
    return Start(dict(zip(names, rest.limited(outputs), strict=True)), rest.warnings(outputs))


class _Rest:
    """A structure at rest, in terms of the unknown outputs."""

    def __init__(
        self,
        plant: Plant,
        blocks: tuple[Block, ...],
        names: tuple[str, ...],
        point: dict[str, float],
        signals: dict[str, float],
    ) -> None:
        self._plant, self._blocks, self._point, self._signals = plant, blocks, point, signals
        self._unknowns = {name: ca.SX.sym(name) for name in names}
        self._free = ca.vertcat(*self._unknowns.values())
        self._values = {name: ca.SX(value) for name, value in signals.items()}
        self._behind = {name: frozenset({name}) for name in names}
        self._needs: list[_Condition] = []
        self._wishes: list[_Condition] = []
        """What is met only if the needs leave room for it."""
        self._ties: list[_Condition] = []
        """The wishes that rivals start level."""
        self._stated = {b.cv for b in blocks if isinstance(b, Loop) and isinstance(b.setpoint, float)}
        self._written = {block.output for block in blocks if isinstance(block, Relation)}
        for block in blocks:
            if isinstance(block, Loop):
                self._add_loop(block)
            elif isinstance(block, Relation):
                self._add_relation(block)

    def _loops_behind(self, names: Sequence[str]) -> frozenset[str]:
        return frozenset().union(*(self._behind.get(name, ()) for name in names))

    def _add_loop(self, loop: Loop) -> None:
        demand = ca.SX(formulas.evaluate(loop.setpoint_formula, self._values.__getitem__))
        reading = self._values[loop.cv]
        loops = self._loops_behind(formulas.names_in(loop.setpoint_formula))
        if loops or loop.cv in self._behind:
            condition = self._condition(loop.cv, demand, reading, loops | self._loops_behind([loop.cv]))
            (self._wishes if loop.cv in self._behind else self._needs).append(condition)
        if loop.mv in self._unknowns:
            self._set(loop.mv, self._within_limits(loop, self._unknowns[loop.mv]))

    def _add_relation(self, block: Relation) -> None:
        loops = self._loops_behind(block.inputs)
        if not loops:
            return
        law = ca.SX(block.law(self._values.__getitem__))
        # Loops that compete for a signal start level, so that their errors alone decide who has it.
        if isinstance(block, Selector):
            ties = [(self._values[name], law) for name in block.of if name in self._behind]
        else:
            ties = [(a, b) for a, b in kinks(law) if self._are_rivals(a, b)]
        level = [self._condition(block.output, a, b, loops) for a, b in ties]
        self._wishes += level
        self._ties += level
        value = self._within_limits(block, law)
        if block.output in self._point:
            self._values[block.output] = ca.SX(self._point[block.output])
            self._needs.append(self._condition(block.output, value, self._values[block.output], loops))
        else:
            self._behind[block.output] = loops
            self._set(block.output, value)

    @staticmethod
    def _are_rivals(a: ca.SX, b: ca.SX) -> bool:
        first, second = ({symbol.name() for symbol in ca.symvar(side)} for side in (a, b))
        return bool(first and second and first != second)

    def _set(self, name: str, value: ca.SX) -> None:
        """Give a signal its value. Its target, unless a loop states one, starts there too."""
        aims = [] if name in self._stated else [TARGET.of(name), SETPOINT.of(name)]
        for each in (name, *(aim for aim in aims if aim not in self._written)):
            self._values[each], self._behind[each] = value, self._behind[name]

    def _within_limits(self, block: Loop | Relation, value: ca.SX) -> ca.SX:
        low, high = bounds_of(self._plant, block.output, block.limits).values()
        return value if (low, high) == (-math.inf, math.inf) else clip(value, low, high)

    def _condition(self, signal: str, value: ca.SX, wanted: ca.SX, loops: frozenset[str]) -> _Condition:
        size = _size(self._plant, signal, float(wanted) if wanted.is_constant() else 0.0)
        return _Condition(signal, value, wanted, size, loops)

    def solve(self) -> Array:
        outputs = self._without_limits()
        for group in _coupled(self._needs):
            equations = Equations([need.miss for need in group], self._free)
            if equations.unmet(outputs).any():
                outputs = equations.solve(outputs, _PATIENCE)
        for group in _coupled([*self._needs, *self._wishes]):
            outputs = self._at_edges(group, self._granted(group, outputs))
        return outputs

    def _at_edges(self, group: Sequence[_Condition], outputs: Array) -> Array:
        """The outputs, brought from the depth of flat regions to where the loops can act."""
        effects = [each.miss for each in group if each not in self._ties]
        if not effects:
            return outputs
        edges, alone = Edges(effects, self._free), np.eye(len(outputs))
        ties = ca.vertcat(ca.SX(0), *(each.miss for each in group if each in self._ties))
        tie_slopes = ca.Function("ties", [self._free], [ca.jacobian(ties, self._free)])
        for at, name in enumerate(self._unknowns):
            if not any(name in each.loops for each in group):
                continue
            # Rivals move together, since each may hold the selector while the other moves alone.
            slopes, together = np.nan_to_num(tie_slopes(outputs).full(), posinf=0, neginf=0), alone[at]
            if slopes[:, at].any():
                others = slopes * (1 - alone[at])
                sizes = np.where(others.any(axis=0), np.abs(others).max(axis=0), np.inf)
                together = alone[at] - np.linalg.lstsq(others / sizes, slopes[:, at], rcond=None)[0] / sizes
            for way in (together, alone[at]) if slopes[:, at].any() else (together,):
                if (moved := edges.nearest(outputs, way)) is not outputs:
                    outputs = self._granted(group, moved)
        return outputs

    def _without_limits(self) -> Array:
        """The least-squares solution from zero, with no limits and each selector on its normal signal."""
        values = {name: ca.SX(value) for name, value in self._signals.items()} | self._unknowns
        misses = []
        for block in self._blocks:
            output, wanted_zero = block.steady_state(values.__getitem__)
            misses += wanted_zero
            if output is not None and block.output in self._point:
                misses.append(output - self._point[block.output])
            elif output is not None:
                values[block.output] = ca.SX(output)
        free = self._free
        residual = ca.vertcat(ca.SX(0), *(miss for miss in misses if ca.depends_on(ca.SX(miss), free)))
        linearised = ca.Function("start", [free], [residual, ca.jacobian(residual, free)])
        outputs = np.zeros(free.numel())
        for _ in range(_NEWTON_STEPS):
            miss, slopes = (part.full() for part in linearised(outputs))
            if not (np.isfinite(miss).all() and np.isfinite(slopes).all()):
                break
            step = np.linalg.lstsq(slopes, miss[:, 0], rcond=None)[0]
            outputs -= step
            if (np.abs(step) <= 1e-13 * np.abs(outputs)).all():
                break
        return outputs

    def _granted(self, group: Sequence[_Condition], outputs: Array) -> Array:
        """The outputs with each wish met in turn, if that leaves all the rest as it is."""
        needs = [each.miss for each in group if each in self._needs]
        kept = [miss - reached for miss, reached in zip(needs, self._at(outputs, needs), strict=True)]
        for wish in (each for each in group if each in self._wishes):
            value, wanted = self._at(outputs, [wish.value, wish.wanted])
            miss = (wish.value - wish.wanted) / (abs(wanted) or abs(value) or 1.0)
            if math.isclose(value, wanted):
                kept.append(miss)
                continue
            equations = Equations([*kept, miss], self._free)
            found = equations.solve(outputs, _PATIENCE_FOR_A_WISH)
            if not equations.unmet(found).any():
                outputs = found
                kept.append(miss)
        return outputs

    def _at(self, outputs: Array, expressions: Sequence[ca.SX]) -> list[float]:
        return list(ca.Function("at", [self._free], [ca.densify(column(expressions))])(outputs).nonzeros())

    def limited(self, outputs: Array) -> list[float]:
        return self._at(outputs, [self._values[name] for name in self._unknowns])

    def warnings(self, outputs: Array) -> dict[str, str]:
        found = {}
        for need in self._needs:
            value, wanted = self._at(outputs, [need.value, need.wanted])
            if not abs(value - wanted) <= _WORTH_TELLING * need.size:
                is_valve = need.signal in self._written and need.signal in self._point
                what = need.signal if is_valve else f"the set point of {need.signal}"
                found[need.signal] = (
                    f"{_off_point(what, value, wanted)}: "
                    f"no start of {', '.join(sorted(need.loops))} was found that fits the whole structure; "
                    "check the formulas and limits that lead to it, or state initial"
                )
        return found


def _coupled(conditions: Sequence[_Condition]) -> list[list[_Condition]]:
    """The conditions in groups that share no unknown, each in its given order."""
    groups: list[frozenset[str]] = []
    for condition in conditions:
        joined = condition.loops.union(*(group for group in groups if group & condition.loops))
        groups = [*(group for group in groups if not group & joined), joined]
    return [[each for each in conditions if each.loops <= group] for group in groups]
