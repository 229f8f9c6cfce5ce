"""The part of the step that keeps records and adds up metrics."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca

from bumpless.controllers.names import TARGET
from bumpless.engine.clock import instant
from bumpless.engine.program import Program
from bumpless.reconfig.control_room import ControlRoom
from bumpless.scenarios.layout import Layout
from bumpless.scenarios.scores import add_up_scores

RECORD_DUE, RECORD_PERIODS, LAST_INSTANT = "$record due", "$record periods", "$last instant"
TIME = "time"
"""The recorded column of instants."""


def record(
    program: Program, layout: Layout, room: ControlRoom, disturbed: Sequence[str], ends: ca.SX
) -> None:
    """Keep a row when one is due, and when the run `ends` early."""
    now, due = instant(program), program.variable(RECORD_DUE)
    with program.when(ca.logic_or(ends, now >= due)):
        program.assign(due, ca.fmin(now + program.variable(RECORD_PERIODS), program.variable(LAST_INSTANT)))
        setpoints = room.setpoint_columns()
        targets = {name.removesuffix(TARGET): x for name, x in setpoints.items() if name.endswith(TARGET)}
        add_up_scores(program, layout.plant, layout.scored, targets)
        columns = _columns(program, layout, [*disturbed, *room.internal]) | setpoints
        if layout.recorded is not None:
            columns = {name: x for name, x in columns.items() if name.partition(".")[0] in layout.recorded}
        if columns:
            program.record({TIME: now} | columns)


def _columns(program: Program, layout: Layout, further: Sequence[str]) -> dict[str, ca.SX]:
    plant, faulty = layout.plant, {target for _, target in layout.faults}
    names = [part.tag for part in (*plant.outputs, *plant.inputs)]
    names += [f"{valve.tag}.command" for valve in plant.inputs]
    names += [f"{output.tag}.true" for output in plant.outputs]
    names += [f"{tag}.healthy" for tag, behind in plant.sensors_behind.items() if behind & faulty]
    columns = {name: program.variable(name) for name in (*names, *further)}
    return columns | {
        f"{valve.tag}.position": plant.signals[valve.position].symbol
        for valve in plant.inputs
        if valve.position
    }
