"""Runs a batch on every core.

The workers are threads: the kernel runs without the interpreter's lock, they share one compilation, and
they work alike in a notebook, in a script without a main guard, and for a plant that exists only in memory.
"""

import os
import queue
import threading
import warnings
from collections.abc import Collection, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import closing, suppress

from bumpless.engine.compiler.kernel import ONE_AT_A_TIME, processor
from bumpless.model.errors import InputError
from bumpless.model.interrupts import stop_if_asked
from bumpless.simulation.batch import PATIENCE_S, run_batch, run_in_lanes, work_off
from bumpless.simulation.branches import Backlog, Key
from bumpless.simulation.execution import Finished
from bumpless.simulation.layout import Layout
from bumpless.simulation.preparation import PreparedRun

MAX_WORKERS = 1024


def run_on_all_cores(
    prepared_runs: Sequence[PreparedRun],
    *,
    recorded: Collection[str] | None = (),
    scored: Collection[str] = (),
    workers: int | None = None,
) -> list[Finished]:
    """Like `run_batch`, and with the same numbers, on `workers` cores or on all."""

    def runner(group: Sequence[PreparedRun], layout: Layout) -> Iterator[tuple[int, Finished]]:
        with closing(run_in_threads(enumerate(group), layout, threads_for(len(group), workers))) as results:
            yield from results

    return run_batch(prepared_runs, recorded=recorded, scored=scored, runner=runner)


def cores(workers: int | None) -> int:
    """As many as asked for, or all."""
    if workers is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not isinstance(workers, int) or not 1 <= workers <= MAX_WORKERS:
        raise InputError(f"workers must be a whole number from 1 to {MAX_WORKERS}, not {workers!r}")
    return workers


def threads_for(runs: int, workers: int | None) -> int:
    """One for each of the `cores`, but no more than can fill their lanes."""
    return max(1, min(cores(workers), -(-runs // processor().lanes)))


def run_in_threads(
    jobs: Iterable[tuple[Key, PreparedRun]], layout: Layout, threads: int
) -> Generator[tuple[Key, Finished]]:
    """Each job's key and result, as it ends. Closing the generator stops the threads.

    All threads take from `jobs` as their lanes come free, so no lane idles until the jobs run out.
    """
    if layout.integrator != "native":  # the reference integrators are shared, and run in Python
        for key, prepared in jobs:
            with ONE_AT_A_TIME:
                [(_, finished)] = run_in_lanes([prepared], layout)
            yield key, finished
        return

    results: queue.Queue[tuple[Key, Finished] | BaseException | None] = queue.Queue(maxsize=16 * threads)
    backlog, stop = Backlog(jobs), threading.Event()

    def check(_share: float = 0.0) -> None:
        if stop.is_set():
            raise CancelledError

    def hand_over(item: tuple[Key, Finished] | BaseException | None) -> None:
        while not stop.is_set():
            with suppress(queue.Full):
                return results.put(item, timeout=PATIENCE_S)
        return None

    def work() -> None:
        try:
            for item in work_off(backlog, layout, None, check):
                hand_over(item)
            hand_over(None)
        except BaseException as error:
            hand_over(error)

    crew = [threading.Thread(target=work, name=f"bumpless-{n}", daemon=True) for n in range(threads)]
    try:
        threads = _start(crew)
        if not threads:
            yield from work_off(backlog, layout, None, check)
        while threads:
            stop_if_asked()
            try:
                item = results.get(timeout=PATIENCE_S)
            except queue.Empty:
                continue
            if isinstance(item, BaseException):
                raise item
            if item is None:
                threads -= 1
            else:
                yield item
    finally:
        stop.set()
        for thread in filter(threading.Thread.is_alive, crew):
            thread.join()


def _start(crew: Sequence[threading.Thread]) -> int:
    """How many could be started, since a sandbox or a container may limit them."""
    for started, thread in enumerate(crew):
        try:
            thread.start()
        except RuntimeError:
            warnings.warn("the system refuses another thread, so the runs may take longer", stacklevel=1)
            return started
    return len(crew)
