"""Runs many prepared runs side by side, one to a SIMD lane. A lane whose run has ended takes the next."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import reduce

from bumpless.engine.compiler.kernel import Machine, processor
from bumpless.engine.integrators.integration import CHECKING, NATIVE
from bumpless.simulation.branches import Backlog, Branch, Key
from bumpless.simulation.closed_loop import compiled
from bumpless.simulation.coarse_steps import disagreement
from bumpless.simulation.execution import Finished
from bumpless.simulation.layout import Layout
from bumpless.simulation.preparation import PreparedRun

_LONGEST_STRETCH = 50_000  # steps; Ctrl-C and progress wait for the kernel to return
PATIENCE_S = 0.2  # between looks at Ctrl-C, which does not end a wait on every system


def run_batch(
    prepared_runs: Sequence[PreparedRun],
    *,
    recorded: Collection[str] | None = (),
    scored: Collection[str] = (),
    runner: Callable[[Sequence[PreparedRun], Layout], Iterable[tuple[int, Finished]]] | None = None,
) -> list[Finished]:
    """Any runs, in as few kernels as they allow, by default on this core. Results are in their order."""
    groups: dict[object, list[int]] = {}
    # Runs with the same noise may share a past, which is found only if they come together.
    for index, prepared in sorted(enumerate(prepared_runs), key=lambda each: each[1].stream):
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
    return work_off(Backlog(enumerate(prepared_runs)), layout, lanes, progress)


def work_off(
    backlog: Backlog[Key], layout: Layout, lanes: int | None, progress: Callable[[float], None] | None
) -> Iterator[tuple[Key, Finished]]:
    """`run_in_lanes` for a backlog, on which other threads may work too."""
    lanes = lanes or processor().lanes
    doubtful: list[tuple[Key, Finished]] = []
    for key, finished in _run(backlog, layout, lanes, progress):
        if not finished.in_doubt:
            yield key, finished
            continue
        doubtful.append((key, finished))
        if len(doubtful) == lanes:
            yield from _checked(doubtful, layout, lanes, progress)
            doubtful = []
    if doubtful:
        yield from _checked(doubtful, layout, lanes, progress)


def _checked(
    runs: Sequence[tuple[Key, Finished]], layout: Layout, lanes: int, progress: Callable[[float], None] | None
) -> Iterator[tuple[Key, Finished]]:
    """Runs of a fixed stepper, each failed if it does not agree with the same run under error control."""
    checking = replace(layout, integrator=CHECKING, recorded=frozenset(), scored=frozenset())
    done = (lambda _: progress(1.0)) if progress else None  # it may also cancel
    for (key, finished), check in _run(Backlog((x, x[1].prepared) for x in runs), checking, lanes, done):
        failure = disagreement(finished.prepared, finished, check)
        trip = None if failure else finished.trip
        yield key, replace(finished, failure=failure, trip=trip, in_doubt=False)


def _run(
    backlog: Backlog[Key], layout: Layout, lanes: int, progress: Callable[[float], None] | None
) -> Iterator[tuple[Key, Finished]]:
    native = layout.integrator in (NATIVE, CHECKING)
    loop, kernel = compiled(layout, lanes if native else 1)
    machine, running = Machine(kernel), dict[int, Branch[Key]]()
    while True:
        steps = _LONGEST_STRETCH if native else 1
        for lane in [lane for lane in range(kernel.lanes) if lane not in running]:
            taken = backlog.take(loop, machine, lane, next((x.now for x in running.values()), None))
            if not isinstance(taken, Branch):
                steps = min(steps, taken or steps)
                break
            running[lane] = taken
        if not running:
            if not backlog.wait_for_more(PATIENCE_S):
                return
            if progress:
                progress(0.0)  # it may cancel
            continue
        machine.shadow(running)
        machine.advance(min(steps, *(branch.steps_without_python for branch in running.values())))
        if progress:
            leader = next(iter(running.values())).leader
            progress(leader.agenda.now / (leader.prepared.timing.last_sample + 1))
        for lane, branch in list(running.items()):
            ended, going_on = branch.collect(machine, lane)
            backlog.divided(branch, going_on)
            if going_on:
                running[lane] = going_on[0]
            else:
                del running[lane]
            for key, finished in ended:
                if finished.fine_periods:
                    backlog.repeat(key, finished.prepared, finished.fine_periods)
                else:
                    yield key, finished
