"""Runs many prepared runs side by side, one to a SIMD lane. A lane whose run has ended takes the next."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import reduce

from bumpless.engine.compiler.kernel import ONE_AT_A_TIME, Machine, processor
from bumpless.engine.integrators.integration import CHECKING, NATIVE
from bumpless.simulation.closed_loop import compiled
from bumpless.simulation.coarse_steps import disagreement
from bumpless.simulation.execution import Execution, Finished
from bumpless.simulation.layout import Layout
from bumpless.simulation.preparation import PreparedRun

_LONGEST_STRETCH = 50_000  # steps; Ctrl-C and progress wait for the kernel to return
_LONGEST_WAIT = 400  # steps that a free lane idles so that its records fall in with the others'


def run_batch(
    prepared_runs: Sequence[PreparedRun],
    *,
    recorded: Collection[str] | None = (),
    scored: Collection[str] = (),
    runner: Callable[[Sequence[PreparedRun], Layout], Iterable[tuple[int, Finished]]] | None = None,
) -> list[Finished]:
    """Any runs, in as few kernels as they allow, by default on this core. Results are in their order."""
    groups: dict[object, list[int]] = {}
    for index, prepared in enumerate(prepared_runs):
        groups.setdefault(prepared.layout.basis, []).append(index)
    results: dict[int, Finished] = {}
    for indices in groups.values():
        layout = reduce(Layout.__or__, {prepared_runs[index].layout for index in indices})
        kept = None if recorded is None else frozenset(recorded)
        layout = replace(layout, recorded=kept, scored=frozenset(scored))
        for place, finished in (runner or run_in_lanes)([prepared_runs[index] for index in indices], layout):
            results[indices[place]] = finished
    return [results[index] for index in range(len(prepared_runs))]


def run_in_lanes(
    prepared_runs: Iterable[PreparedRun],
    layout: Layout,
    lanes: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Iterator[tuple[int, Finished]]:
    """Each run's number and result, as it ends. `layout` must serve them all.

    `progress` gets the share done of the run in the first busy lane.
    """
    lanes = lanes or processor().lanes
    doubtful: list[tuple[int, Finished]] = []
    for number, finished in _run(prepared_runs, layout, lanes, progress):
        if not finished.in_doubt:
            yield number, finished
            continue
        doubtful.append((number, finished))
        if len(doubtful) == lanes:
            yield from _checked(doubtful, layout, lanes, progress)
            doubtful = []
    if doubtful:
        yield from _checked(doubtful, layout, lanes, progress)


def _checked(
    runs: Sequence[tuple[int, Finished]], layout: Layout, lanes: int, progress: Callable[[float], None] | None
) -> Iterator[tuple[int, Finished]]:
    """Runs of a fixed stepper, each failed if it does not agree with the same run under error control."""
    checking = replace(layout, integrator=CHECKING, recorded=frozenset(), scored=frozenset())
    done = (lambda _: progress(1.0)) if progress else None  # it may also cancel
    for place, check in _run([finished.prepared for _, finished in runs], checking, lanes, done):
        number, finished = runs[place]
        failure = disagreement(finished.prepared, finished, check)
        trip = None if failure else finished.trip
        yield number, replace(finished, failure=failure, trip=trip, in_doubt=False)


def _run(
    prepared_runs: Iterable[PreparedRun], layout: Layout, lanes: int, progress: Callable[[float], None] | None
) -> Iterator[tuple[int, Finished]]:
    native = layout.integrator in (NATIVE, CHECKING)
    with ONE_AT_A_TIME:
        loop, kernel = compiled(layout, lanes if native else 1)
    machine, waiting = Machine(kernel), enumerate(prepared_runs)
    running: dict[int, tuple[int, Execution]] = {}
    upcoming = next(waiting, None)
    while running or upcoming:
        steps = _LONGEST_STRETCH if native else 1
        free = [lane for lane in range(kernel.lanes) if lane not in running]
        while free and upcoming:
            number, prepared = upcoming
            # Rare work is done for all lanes if any needs it, so lanes should need it at the same steps.
            wait = -next(iter(running.values()))[1].agenda.now % prepared.record_periods if running else 0
            if 0 < wait <= _LONGEST_WAIT:
                steps = min(steps, wait)
                break
            lane = free.pop(0)
            with ONE_AT_A_TIME:
                running[lane] = number, Execution(prepared, loop, machine, lane)
            upcoming = next(waiting, None)
        steps = min(steps, *(execution.carry_out_events() for _, execution in running.values()))
        machine.shadow(running)
        machine.advance(steps)
        if progress:
            _, leading = next(iter(running.values()))
            progress(leading.agenda.now / (leading.prepared.timing.last_sample + 1))
        for lane, (number, execution) in list(running.items()):
            if finished := execution.collect():
                del running[lane]
                yield number, finished
