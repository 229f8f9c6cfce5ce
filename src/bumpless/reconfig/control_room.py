"""The compiled side of the switch: every structure that a run may use, as one sequence of blocks."""

from __future__ import annotations

from collections.abc import Collection

import casadi as ca

from bumpless.controllers.configuration import Shape
from bumpless.controllers.loop import Loop
from bumpless.controllers.structure import internal_signals
from bumpless.controllers.wiring import UNSENT, Wiring, memory_of, merge
from bumpless.model.aspects import COMMAND, SETPOINT, TARGET

ANOTHER_BLOCK = -2
"""In place of a loop's index: the operator's target goes to a block that is not a loop."""


class ControlRoom:
    """Knows where each structure's blocks are, and which loop each recorded set point comes from."""

    def __init__(self, wiring: Wiring, shapes: Collection[Shape], pausable: Collection[str]) -> None:
        """`pausable` are the outputs of the blocks that may go to manual."""
        self.wiring = wiring
        ordered = sorted(shapes, key=repr)
        self.sequence, places = merge(ordered)
        self.places = dict(zip(ordered, places, strict=True))
        self.optional = {
            at
            for at, block in enumerate(self.sequence)
            if block.output in pausable or any(at not in used for used in places)
        }
        self.internal = internal_signals(wiring.plant, self.sequence)
        self.loops: dict[str, list[Loop]] = {}
        """By controlled signal, its loops in any structure."""
        for block in dict.fromkeys(self.sequence):
            if isinstance(block, Loop):
                self.loops.setdefault(block.cv, []).append(block)
        for name in (name for block in self.sequence for name in block.inputs if name.endswith(TARGET)):
            self.loops.setdefault(name.removesuffix(TARGET), [])

    def ramped(self) -> list[str]:
        """The variables that Python may set ramping."""
        names = [COMMAND.of(valve.tag) for valve in self.wiring.plant.inputs]
        names += [name for block in self.sequence for name in block.inputs if name.endswith(TARGET)]
        if self.wiring.switches:
            names += [
                block.output for block in self.sequence if block.output not in self.wiring.plant.signals
            ]
            names += [memory_of(block, "offset") for block in self.sequence]
            names += [memory_of(block, "bridge") for block in self.sequence if isinstance(block, Loop)]
        return list(dict.fromkeys(names))

    def control(self) -> None:
        self.wiring.control(self.sequence, self.optional)

    def setpoint_columns(self) -> dict[str, ca.SX]:
        """Each controlled signal's working set point, and its target: the r of the IAE.

        Also the commands that a delay may keep from their valves for a while.
        """
        wiring = self.wiring
        columns: dict[str, ca.SX] = {}
        for signal, loops in self.loops.items():
            in_automatic = wiring.program.variable(f"{signal} loop in automatic", -1.0)
            aiming = wiring.program.variable(f"{signal} loop with the target", -1.0)
            target = wiring.signal(TARGET.of(signal))
            setpoint = ca.if_else(in_automatic == ANOTHER_BLOCK, target, wiring.signal(signal))
            for index, loop in enumerate(loops):
                setpoint = ca.if_else(in_automatic == index, wiring.memory(loop, "setpoint"), setpoint)
                target = ca.if_else(aiming == index, wiring.formula(loop._demand), target)
            columns |= {SETPOINT.of(signal): setpoint, TARGET.of(signal): target}
        for valve in wiring.plant.inputs:
            if valve.tag + UNSENT in wiring.program.slots:
                unsent = wiring.program.variable(valve.tag + UNSENT)
                columns[COMMAND.of(valve.tag)] = wiring.signal(valve.tag) + unsent
        return columns
