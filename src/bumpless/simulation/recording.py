"""The part of the step that keeps records and adds up metrics."""

from collections.abc import Sequence

import casadi as ca

from bumpless.controllers.block import Block
from bumpless.controllers.loop import Loop
from bumpless.controllers.memory import Unsent
from bumpless.controllers.structure import internal_signals
from bumpless.controllers.wiring import Wiring
from bumpless.engine.clock import SAMPLE
from bumpless.engine.compiler.program import Program
from bumpless.engine.compiler.variables import Variables, declare
from bumpless.engine.signals import named
from bumpless.model.aspects import COMMAND, HEALTHY, POSITION, TARGET, TRUE, signal_of
from bumpless.reconfig.faceplates import Faceplates
from bumpless.simulation.layout import Layout
from bumpless.simulation.scores import EVERYTHING, Scorer

TIME = "time"
"""The recorded column of instants."""
ERROR_SUM = ".error_sum"
"""`tag + ERROR_SUM` is the recorded sum of a signal's absolute errors at all instants so far."""


class Recorder(Variables):
    due, every, last_sample = declare(), declare(), declare()
    """In control periods."""


def record(
    wiring: Wiring,
    layout: Layout,
    blocks: Sequence[Block],
    faceplates: Faceplates,
    disturbed: Sequence[str],
    ends: ca.SX,
) -> None:
    """Add up the metrics, and keep a row when one is due and when the run `ends` early."""
    program, scored = wiring.program, layout.scored
    now, own, shown = program[SAMPLE], program.symbols(Recorder()), faceplates.columns(wiring)
    targets = {x: _target(layout, wiring, x, shown[TARGET.of(x)]) for x in faceplates.loops}
    targets |= {tag: shown[TARGET.of(tag)] for tag in faceplates.stand_ins}
    scorer = Scorer(program, layout.plant, layout.period, blocks, targets)
    columns = _columns(program, layout, [*disturbed, *internal_signals(layout.plant, blocks)]) | shown
    if layout.recorded is not None:
        columns = {name: x for name, x in columns.items() if signal_of(name) in layout.recorded}
    if layout.memory:
        columns |= {str(x): program[x] for x in list(program.slots) if str(x) in layout.memory}
    for_a_run = not scored or scored == EVERYTHING
    summed = [tag for tag in scorer.summed if tag in (columns if for_a_run else scored)]
    scorer.add_errors(summed)

    recording, scoring_due = ca.logic_or(ends, now >= own.due), program.private()
    now_and_then = scored and scorer.spacing > 1
    with program.when(ca.logic_or(recording, now >= scoring_due) if now_and_then else None):
        if scored:
            program.assign(scoring_due, now + scorer.spacing)
            scorer.score(scored, columns)
        with program.when(recording):
            own.due = ca.fmin(now + own.every, own.last_sample)
            if columns:
                sums = {tag + ERROR_SUM: scorer.error_sum(tag) for tag in summed if for_a_run}
                program.record({TIME: now} | columns | sums)


def _target(layout: Layout, wiring: Wiring, signal: str, recorded: ca.SX) -> ca.SX:
    """The `recorded` target, without its choice among the structures where they all agree, for speed."""
    looped, operated = [], []
    for shape in layout.structures:
        looped.append({x.setpoint_formula for x in shape if isinstance(x, Loop) and x.cv == signal})
        operated.append(any(TARGET.of(signal) in block.inputs for block in shape))
    if all(by_hand or not has_loop for by_hand, has_loop in zip(operated, looped, strict=True)):
        return wiring.signal(TARGET.of(signal))
    if all(looped) and not any(operated) and len(demands := set[str]().union(*looped)) == 1:
        return wiring.formula(demands.pop())
    return recorded


def _columns(program: Program, layout: Layout, further: Sequence[str]) -> dict[str, ca.SX]:
    plant, faulty = layout.plant, {target for _, target in layout.faults}
    names = [part.tag for part in (*plant.outputs, *plant.inputs)]
    names += [COMMAND.of(valve.tag) for valve in plant.inputs]
    names += [TRUE.of(output.tag) for output in plant.outputs]
    names += [HEALTHY.of(tag) for tag, behind in plant.sensors_behind.items() if behind & faulty]
    states = [state.tag for state in plant.states if state.tag in layout.states]
    columns = {name: program[named(name)] for name in (*names, *further, *states)}
    for valve in plant.inputs:
        if valve.position:
            columns[POSITION.of(valve.tag)] = plant.signals[valve.position].symbol
        if Unsent(valve.tag).change in program.slots:  # a command counts from when it is decided
            columns[COMMAND.of(valve.tag)] += program[Unsent(valve.tag).change]
    return columns
