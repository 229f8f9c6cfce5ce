"""The set point and the target that a run records for each controlled signal.

Several loops may control one signal, each in another structure. Flags in a lane say whose values count.
An output that is controlled through another signal, such as its filtered value, borrows that signal's.
"""

from collections.abc import Collection, Sequence
from functools import lru_cache
from itertools import product

import casadi as ca

from bumpless.controllers import formulas
from bumpless.controllers.block import Block
from bumpless.controllers.configuration import Configuration, Shape
from bumpless.controllers.loop import Loop
from bumpless.controllers.wiring import Wiring
from bumpless.engine.compiler.kernel import Lane
from bumpless.engine.compiler.variables import Variable, Variables, declare
from bumpless.model.aspects import SETPOINT, TARGET
from bumpless.model.plant import Plant
from bumpless.reconfig.shared_targets import borrowed_targets, operated, stand_ins, straight_lines


class _OfSignal(Variables):
    target_is_setpoint = declare()
    """The operator's target goes to a block that is not a loop."""


class _OfLoop(Variables):
    gives_setpoint, gives_target = declare(), declare()


class _OfStandIn(Variables):
    """By an output and a controlled signal of its quantity."""

    factor, shift = declare(), declare()
    """They take that signal's values to the output's. The factor is 0 unless the output borrows them."""


def _key(loop: Loop) -> tuple[str, str]:
    """Loops that agree in this have the same set point and target."""
    return loop.identity, loop.setpoint_formula


class Faceplates:
    """Without a loop in automatic, the set point is the reading. The target is usually the operator's."""

    def __init__(self, plant: Plant, shapes: Collection[Shape], blocks: Sequence[Block]) -> None:
        self.loops: dict[str, list[Loop]] = {}
        """By controlled signal, its loops in any structure."""
        for loop in {_key(x): x for x in blocks if isinstance(x, Loop)}.values():
            self.loops.setdefault(loop.cv, []).append(loop)
        for signal in operated(blocks):
            self.loops.setdefault(signal, [])
        found = (stand_ins(plant, shape, straight_lines(plant, shape)) for shape in shapes)
        self.stand_ins: dict[str, list[str]] = {}
        """By output, the signals through which some structure may control it."""
        for tag, other in sorted({(y, x) for each in found for y in each for x in each[y]}):
            self.stand_ins.setdefault(tag, []).append(other)
            self.loops.setdefault(tag, [])
        self._flags = lru_cache(maxsize=64)(self._find_flags)

    def columns(self, wiring: Wiring) -> dict[str, ca.SX]:
        """Each signal's working set point, and its target: the r of the IAE."""
        program, columns = wiring.program, dict[str, ca.SX]()
        for signal, loops in self.loops.items():
            target = wiring.signal(TARGET.of(signal))
            target_is_setpoint = program[_OfSignal(signal).target_is_setpoint]
            setpoint = ca.if_else(target_is_setpoint, target, wiring.signal(signal))
            for loop in loops:
                flags = program.symbols(_OfLoop(_key(loop)))
                setpoint = ca.if_else(flags.gives_setpoint, wiring.memory(loop).setpoint, setpoint)
                target = ca.if_else(flags.gives_target, wiring.formula(loop.setpoint_formula), target)
            columns |= {SETPOINT.of(signal): setpoint, TARGET.of(signal): target}
        own = dict(columns)
        for tag, others in self.stand_ins.items():
            for other, aspect in product(others, (SETPOINT, TARGET)):
                line = program.symbols(_OfStandIn((tag, other)))
                borrowed = line.factor * own[aspect.of(other)] + line.shift
                columns[aspect.of(tag)] = ca.if_else(line.factor != 0, borrowed, columns[aspect.of(tag)])
        return columns

    def set_flags(self, lane: Lane, configuration: Configuration, running: Collection[str]) -> None:
        """Set a lane's flags for a structure, in which the blocks with these outputs are in automatic."""
        lane.update(self._flags(configuration, frozenset(running)))

    def _find_flags(self, configuration: Configuration, running: frozenset[str]) -> dict[Variable, float]:
        by_hand, found = operated(configuration.blocks), dict[Variable, float]()
        for signal, loops in self.loops.items():
            main = configuration.main_loops.get(signal)
            found[_OfSignal(signal).target_is_setpoint] = main is None and signal in by_hand
            for loop in loops:
                flags = _OfLoop(_key(loop))
                is_main = main is not None and _key(main) == _key(loop)
                found[flags.gives_setpoint] = is_main and loop.output in running
                # A law of the plant's own signals stays the target once its loop has gone.
                law = formulas.names_in(loop.setpoint_formula)
                outlives = main is None and all(name in configuration.plant.signals for name in law)
                if signal in by_hand or not outlives:
                    found[flags.gives_target] = signal not in by_hand and is_main
        for tag, others in self.stand_ins.items():
            lender, line = borrowed_targets(configuration).get(tag, (None, None))
            # If its quantity has no loop any more, it keeps the target that it had.
            for other in others if lender or tag in (*configuration.main_loops, *by_hand) else ():
                factor, shift = (
                    (1 / line.slope, -line.offset / line.slope) if line and other == lender else (0, 0)
                )
                found |= _OfStandIn((tag, other)).set_to(factor=factor, shift=shift)
        return found
