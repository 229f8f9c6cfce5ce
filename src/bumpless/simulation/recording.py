"""The part of the step that keeps records and adds up metrics."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca

from bumpless.engine.clock import sample
from bumpless.engine.compiler.program import Program
from bumpless.model.aspects import COMMAND, HEALTHY, POSITION, TARGET, TRUE, signal_of
from bumpless.reconfig.control_room import ControlRoom
from bumpless.simulation.layout import Layout
from bumpless.simulation.scores import EVERYTHING, Scorer

RECORD_DUE, RECORD_PERIODS, LAST_SAMPLE = "$record due", "$record periods", "$last instant"
TIME = "time"
"""The recorded column of instants."""
ERROR_SUM = ".error_sum"
"""`tag + ERROR_SUM` is the recorded sum of a signal's absolute errors at all instants so far."""


def record(
    program: Program, layout: Layout, room: ControlRoom, disturbed: Sequence[str], ends: ca.SX
) -> None:
    """Add up the metrics, and keep a row when one is due and when the run `ends` early."""
    now, due, scored = sample(program), program.variable(RECORD_DUE), layout.scored
    setpoints = room.setpoint_columns()
    targets = {signal: _target(layout, room, signal, setpoints[TARGET.of(signal)]) for signal in room.loops}
    scorer = Scorer(program, layout.plant, layout.period, room.sequence, targets)
    columns = _columns(program, layout, [*disturbed, *room.internal]) | setpoints
    if layout.recorded is not None:
        columns = {name: x for name, x in columns.items() if signal_of(name) in layout.recorded}
    for_a_run = not scored or scored == EVERYTHING
    summed = [tag for tag in scorer.summed if tag in (columns if for_a_run else scored)]
    scorer.add_errors(summed)

    recording, scoring_due = ca.logic_or(ends, now >= due), program.variable("$scoring due")
    now_and_then = scored and scorer.spacing > 1
    with program.when(ca.logic_or(recording, now >= scoring_due) if now_and_then else None):
        if scored:
            program.assign(scoring_due, now + scorer.spacing)
            scorer.score(scored, columns)
        with program.when(recording):
            program.assign(
                due, ca.fmin(now + program.variable(RECORD_PERIODS), program.variable(LAST_SAMPLE))
            )
            if columns:
                sums = {tag + ERROR_SUM: scorer.error_sum(tag) for tag in summed if for_a_run}
                program.record({TIME: now} | columns | sums)


def _target(layout: Layout, room: ControlRoom, signal: str, recorded: ca.SX) -> ca.SX:
    """The `recorded` target, without its choice among the structures where they all agree, for speed."""
    demands = {loop._demand for loop in room.loops[signal]}
    operated = [any(TARGET.of(signal) in block.inputs for block in shape) for shape in layout.structures]
    looped = [any(loop in shape for loop in room.loops[signal]) for shape in layout.structures]
    if all(by_hand or not has_loop for by_hand, has_loop in zip(operated, looped, strict=True)):
        return room.wiring.signal(TARGET.of(signal))
    if all(looped) and not any(operated) and len(demands) == 1:
        return room.wiring.formula(demands.pop())
    return recorded


def _columns(program: Program, layout: Layout, further: Sequence[str]) -> dict[str, ca.SX]:
    plant, faulty = layout.plant, {target for _, target in layout.faults}
    names = [part.tag for part in (*plant.outputs, *plant.inputs)]
    names += [COMMAND.of(valve.tag) for valve in plant.inputs]
    names += [TRUE.of(output.tag) for output in plant.outputs]
    names += [HEALTHY.of(tag) for tag, behind in plant.sensors_behind.items() if behind & faulty]
    columns = {name: program.variable(name) for name in (*names, *further)}
    return columns | {
        POSITION.of(valve.tag): plant.signals[valve.position].symbol
        for valve in plant.inputs
        if valve.position
    }
