"""Shares work among the workers of a Dask scheduler: any work on a plant, and a study's rows."""

import itertools
import pickle
import time
import zlib
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple, TypeVar

import casadi as ca

from bumpless import __version__
from bumpless.engine.compiler.kernel import ONE_AT_A_TIME
from bumpless.model.errors import BumplessError, InputError, import_extra
from bumpless.model.plant import Plant
from bumpless.scenarios.catalogue import load_plant
from bumpless.simulation.batch import PATIENCE_S
from bumpless.simulation.parallel import cores
from bumpless.studies.preparation import Job, RowRunner
from bumpless.studies.results.records import Row

CONNECT_SECONDS = 10
SECONDS_WITHOUT_WORKERS = 120
_FEWEST_ROWS, _MOST_ROWS = 16, 256  # in a task: its lanes drain at its end, and it is lost with its worker
_MOST_TASK_BYTES = 64 * 2**20
_TASKS_PER_THREAD = 3
_READ_BY_WORKERS = ("structures*.toml", "series.toml", "diagnosis.toml", "design.toml")
_VERSIONS = f"Bumpless {__version__} and CasADi {ca.__version__}"
_AGAIN = "the same command with an output file completes the rest"
Task = TypeVar("Task")
Result = TypeVar("Result")


def check_workers(workers: int | None, scheduler: Any) -> None:
    if scheduler is not None and workers is not None:
        raise InputError("a scheduler uses all of its own workers; give either workers or a scheduler")
    cores(workers)


@contextmanager
def connect(scheduler: Any) -> Iterator[Any]:
    """A client for an address or a cluster. A client that is given stays open."""
    distributed = import_extra("distributed", "dask")
    if isinstance(scheduler, distributed.Client):
        yield scheduler
        return
    try:
        client = distributed.Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (ValueError, TypeError):
        raise InputError(f'"{scheduler}" is no scheduler\'s address; write it as tcp://HOST:PORT') from None
    except OSError:
        raise BumplessError(
            f'no Dask scheduler answers at {scheduler}; start one with "dask scheduler", or check the address'
        ) from None
    try:
        yield client
    finally:
        with suppress(OSError):
            client.close(timeout=CONNECT_SECONDS)


def share_out(
    client: Any,
    work: Callable[[Task], Result],
    next_task: Callable[[int], Task | None],
    tasks_per_thread: int,
    subject: str,
) -> Generator[Result | None]:
    """The results as they arrive, and None after each wait. Dask gives a lost worker's tasks to the others.

    `next_task` is told how many tasks may be under way at once, and returns None when there are no more.
    """
    distributed = import_extra("distributed", "dask")
    futures: set[Any] = set()
    are_more, workers_seen_at = True, time.monotonic()
    try:
        while are_more or futures:
            threads = sum(client.nthreads().values())
            if threads:
                workers_seen_at = time.monotonic()
            elif time.monotonic() - workers_seen_at > SECONDS_WITHOUT_WORKERS:
                raise BumplessError(
                    f"the scheduler has had no workers for {SECONDS_WITHOUT_WORKERS} s; start some with "
                    f'"dask worker ADDRESS", and {_AGAIN}'
                )
            window = tasks_per_thread * max(threads, 1)
            while are_more and len(futures) < window:
                if are_more := (task := next_task(window)) is not None:
                    futures.add(client.submit(work, task, pure=False))
            if futures:
                with suppress(TimeoutError), client.as_current():
                    distributed.wait(futures, timeout=PATIENCE_S, return_when="FIRST_COMPLETED")
            for ended in [future for future in futures if future.done()]:
                yield ended.result()
                futures.remove(ended)
            if futures:
                yield None
    except distributed.KilledWorker:
        raise BumplessError(
            f"several workers died on the same runs; look at their logs, and {_AGAIN}"
        ) from None
    except InputError as error:
        raise InputError(
            f"a worker cannot run {subject} ({error}); controllers and detectors that a script defines run "
            "only on the script's own machine, without a scheduler"
        ) from None
    except (ImportError, AttributeError) as error:
        raise BumplessError(
            f"a worker cannot run {subject} ({error}); install {_VERSIONS} on every one"
        ) from None
    except (OSError, CancelledError, distributed.client.ClosedClientError):
        raise BumplessError(f"the connection to the scheduler was lost; once it is back, {_AGAIN}") from None
    finally:
        for unwanted in futures:
            unwanted.release()


class Payload(NamedTuple):
    """A plant and the work on it, for a worker, which has none of the user's files."""

    versions: str
    content: bytes
    """Pickled here, since Dask would unpickle it beside a running task, and CasADi is not thread-safe."""
    library: tuple[tuple[str, bytes], ...] | None
    """The files of the plant's library that a worker reads, by name."""


def packed(plant: str | Plant, work: object) -> Payload:
    """The work lists any spares that the plant is to have."""
    plant = load_plant(plant)
    plant, library = plant.without_spares or plant, None
    if plant.library:
        library = tuple(
            (x.name, x.read_bytes()) for names in _READ_BY_WORKERS for x in plant.library.glob(names)
        )
    return Payload(_VERSIONS, zlib.compress(pickle.dumps((replace(plant, library=None), work))), library)


def unpacked(payload: Payload) -> tuple[Plant, Any, TemporaryDirectory[str]]:
    """The plant, the work, and the plant's library, which lasts as long as it is held."""
    if payload.versions != _VERSIONS:
        raise BumplessError(f"a worker has {_VERSIONS}; install {payload.versions} on every one")
    plant, work = pickle.loads(zlib.decompress(payload.content))
    worker = _this_worker()  # Dask clears its folder even after it has been killed
    folder = TemporaryDirectory(prefix="bumpless-", dir=worker and worker.local_directory)
    for name, content in payload.library or ():
        Path(folder.name, name).write_bytes(content)
    return replace(plant, library=None if payload.library is None else Path(folder.name)), work, folder


def check_fingerprint(on_worker: str, sent: str) -> None:
    if on_worker != sent:
        raise BumplessError(
            "a worker has other code for a series or a detector, or the plant's library changed after this "
            "process read it; install the same code on every worker, and start again"
        )


def release_check() -> Callable[[], None]:
    """For a long task: a function that raises once nobody waits for its result. Dask would let it run on."""
    worker = _this_worker()
    task = worker and worker.state.tasks.get(worker.get_current_task())

    def check() -> None:
        if task and task.state == "cancelled":
            raise CancelledError

    return check


def _this_worker() -> Any:
    with suppress(ValueError):  # raised outside a worker
        return import_extra("distributed", "dask").get_worker()
    return None


@dataclass(frozen=True, eq=False)
class _Task:
    """One object, since Dask searches a plain list for other tasks, element by element."""

    payload: Payload
    jobs: Sequence[Job]


def rows_from_cluster(
    client: Any, runner: RowRunner, jobs: Iterator[Job], count: int, row_bytes: int
) -> Generator[Row]:
    """The rows of `count` jobs, as they arrive."""
    with ONE_AT_A_TIME:
        payload = _packed_study(runner)
    cases, rows_that_fit = len(runner.header.cases), 1 + _MOST_TASK_BYTES // (row_bytes + 1)

    def next_task(window: int) -> _Task | None:
        nonlocal count
        size = min(max(count // window, _FEWEST_ROWS), _MOST_ROWS)
        size += -size % cases if cases < size else 0  # the cases of a run may share a past
        taken = list(itertools.islice(jobs, min(size, rows_that_fit)))
        count -= len(taken)
        return _Task(payload, taken) if taken else None

    with closing(share_out(client, study_rows, next_task, _TASKS_PER_THREAD, "the study")) as results:
        for rows in results:
            yield from rows or ()


def _packed_study(runner: RowRunner) -> Payload:
    return packed(runner.plant, (runner.header, runner.representatives))


def study_rows(task: _Task) -> list[Row]:
    """What a worker does."""
    with ONE_AT_A_TIME:
        runner, _library = _unpacked_study(task.payload)
    return list(runner.rows(task.jobs, threads=1))


@lru_cache(maxsize=4)
def _unpacked_study(payload: Payload) -> tuple[RowRunner, TemporaryDirectory[str]]:
    plant, (header, representatives), library = unpacked(payload)
    runner = RowRunner(header, plant, representatives)
    check_fingerprint(runner.local_fingerprint(), header.model)
    return runner, library
