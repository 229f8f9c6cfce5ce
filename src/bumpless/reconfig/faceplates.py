"""The set point and the target that a run records for each controlled signal.

Several loops may control one signal, each in another structure. Flags in a lane say whose values count.
"""

from collections.abc import Collection, Sequence

import casadi as ca

from bumpless.controllers import formulas
from bumpless.controllers.block import Block
from bumpless.controllers.configuration import Configuration
from bumpless.controllers.loop import Loop
from bumpless.controllers.wiring import Wiring
from bumpless.engine.compiler.kernel import Lane
from bumpless.engine.compiler.variables import Variables, declare
from bumpless.model.aspects import SETPOINT, TARGET, signal_of


class _OfSignal(Variables):
    target_is_setpoint = declare()
    """The operator's target goes to a block that is not a loop."""


class _OfLoop(Variables):
    gives_setpoint, gives_target = declare(), declare()


def _key(loop: Loop) -> tuple[str, str]:
    """Loops that agree in this have the same set point and target."""
    return loop.identity, loop.setpoint_formula


class Faceplates:
    """Without a loop in automatic, the set point is the reading. The target is usually the operator's."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.loops: dict[str, list[Loop]] = {}
        """By controlled signal, its loops in any structure."""
        for loop in {_key(x): x for x in blocks if isinstance(x, Loop)}.values():
            self.loops.setdefault(loop.cv, []).append(loop)
        for signal in _operated(blocks):
            self.loops.setdefault(signal, [])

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
        return columns

    def set_flags(self, lane: Lane, configuration: Configuration, running: Collection[str]) -> None:
        """Set a lane's flags for a structure, in which the blocks with these outputs are in automatic."""
        operated = _operated(configuration.blocks)
        for signal, loops in self.loops.items():
            main = configuration.main_loops.get(signal)
            lane[_OfSignal(signal).target_is_setpoint] = main is None and signal in operated
            for loop in loops:
                flags = _OfLoop(_key(loop))
                is_main = main is not None and _key(main) == _key(loop)
                lane[flags.gives_setpoint] = is_main and loop.output in running
                # A law of the plant's own signals stays the target once its loop has gone.
                law = formulas.names_in(loop.setpoint_formula)
                outlives = main is None and all(name in configuration.plant.signals for name in law)
                stays = outlives and bool(lane[flags.gives_target])
                lane[flags.gives_target] = signal not in operated and (is_main or stays)


def _operated(blocks: Sequence[Block]) -> list[str]:
    """The signals whose target some block takes from the operator."""
    return [signal_of(name) for block in blocks for name in block.inputs if name.endswith(TARGET)]
