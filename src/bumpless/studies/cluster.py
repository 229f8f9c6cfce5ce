"""Shares a study's rows among the workers of a Dask scheduler."""

import itertools
import pickle
import time
import zlib
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import casadi as ca

from bumpless import __version__
from bumpless.model.errors import BumplessError, InputError, import_extra
from bumpless.scenarios.catalogue import load_plant
from bumpless.simulation.batch import ONE_AT_A_TIME
from bumpless.studies.preparation import Job, RowRunner
from bumpless.studies.results.records import Row

CONNECT_SECONDS = 10
SECONDS_WITHOUT_WORKERS = 120
_FEWEST_ROWS, _MOST_ROWS = 16, 256  # in a task: its lanes drain at its end, and it is lost with its worker
_MOST_TASK_BYTES = 64 * 2**20
_TASKS_PER_THREAD = 3
_READ_BY_RUNS = ("structures*.toml", "series.toml", "diagnosis.toml")
_VERSIONS = f"Bumpless {__version__} and CasADi {ca.__version__}"
_AGAIN = "the same command with an output file completes the rest"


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


def rows_from_cluster(
    client: Any, runner: RowRunner, jobs: Iterator[Job], count: int, row_bytes: int
) -> Generator[Row]:
    """The rows of `count` jobs, as they arrive. Dask gives a lost worker's tasks to the others."""
    distributed = import_extra("distributed", "dask")
    with ONE_AT_A_TIME:
        payload = _packed(runner)
    tasks: set[Any] = set()
    cases, workers_seen_at = len(runner.header.cases), time.monotonic()
    try:
        while count or tasks:
            threads = sum(client.nthreads().values())
            if threads:
                workers_seen_at = time.monotonic()
            elif time.monotonic() - workers_seen_at > SECONDS_WITHOUT_WORKERS:
                raise BumplessError(
                    f"the scheduler has had no workers for {SECONDS_WITHOUT_WORKERS} s; start some with "
                    f'"dask worker ADDRESS", and {_AGAIN}'
                )
            window = _TASKS_PER_THREAD * max(threads, 1)
            while count and len(tasks) < window:
                rows_that_fit = 1 + _MOST_TASK_BYTES // (row_bytes + 1)
                size = min(max(count // window, _FEWEST_ROWS), _MOST_ROWS)
                size += -size % cases if cases < size else 0  # the cases of a run may share a past
                task = _Task(payload, list(itertools.islice(jobs, min(size, rows_that_fit))))
                count -= len(task.jobs)
                tasks.add(client.submit(study_rows, task, pure=False))
            with suppress(TimeoutError), client.as_current():
                distributed.wait(tasks, timeout=1, return_when="FIRST_COMPLETED")
            for ended in [task for task in tasks if task.done()]:
                yield from ended.result()
                tasks.remove(ended)
    except distributed.KilledWorker:
        raise BumplessError(
            f"several workers died on the same runs; look at their logs, and {_AGAIN}"
        ) from None
    except InputError as error:
        raise InputError(
            f"a worker cannot run the study ({error}); controllers and detectors that a script defines run "
            "only on the script's own machine, without a scheduler"
        ) from None
    except (ImportError, AttributeError) as error:
        raise BumplessError(
            f"a worker cannot run the study ({error}); install {_VERSIONS} on every one"
        ) from None
    except (OSError, CancelledError, distributed.client.ClosedClientError):
        raise BumplessError(f"the connection to the scheduler was lost; once it is back, {_AGAIN}") from None
    finally:
        for unwanted in tasks:
            unwanted.release()


class _Payload(NamedTuple):
    """A study for a worker, which has none of the user's files."""

    versions: str
    runner: bytes
    """Pickled here, since Dask would unpickle it beside a running task, and CasADi is not thread-safe."""
    library: tuple[tuple[str, bytes], ...]
    """The files of the plant's library that a run reads, by name."""


@dataclass(frozen=True, eq=False)
class _Task:
    """One object, since Dask searches a plain list for other tasks, element by element."""

    payload: _Payload
    jobs: Sequence[Job]


def _packed(runner: RowRunner) -> _Payload:
    plant = load_plant(runner.plant)
    plant = plant.without_spares or plant  # the cases list the spares
    paths = [path for names in _READ_BY_RUNS for path in plant.library.glob(names)] if plant.library else []
    pickled = pickle.dumps((runner.header, replace(plant, library=None), runner.representatives))
    library = tuple((path.name, path.read_bytes()) for path in paths)
    return _Payload(_VERSIONS, zlib.compress(pickled), library)


def study_rows(task: _Task) -> list[Row]:
    """What a worker does."""
    with ONE_AT_A_TIME:
        runner, _library = _unpacked(task.payload)
    return list(runner.rows(task.jobs, threads=1))


@lru_cache(maxsize=4)
def _unpacked(payload: _Payload) -> tuple[RowRunner, TemporaryDirectory[str]]:
    """The runner, and its plant's library, which lasts as long as it is held."""
    if payload.versions != _VERSIONS:
        raise BumplessError(f"a worker has {_VERSIONS}; install {payload.versions} on every one")
    header, plant, representatives = pickle.loads(zlib.decompress(payload.runner))
    folder = TemporaryDirectory(prefix="bumpless-", dir=_workers_folder())
    for name, content in payload.library:
        Path(folder.name, name).write_bytes(content)
    library = Path(folder.name) if payload.library else None
    runner = RowRunner(header, replace(plant, library=library), representatives)
    if runner.local_fingerprint() != header.model:
        raise BumplessError(
            "a worker has other code for a series or a detector of the study, or the plant's library changed "
            "after this process read it; install the same code on every worker, and start again"
        )
    return runner, folder


def _workers_folder() -> str | None:
    """Dask clears it even after a worker has been killed."""
    with suppress(ValueError):  # raised outside a worker
        return str(import_extra("distributed", "dask").get_worker().local_directory)
    return None
