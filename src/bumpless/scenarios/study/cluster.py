"""Shares a study's rows among the workers of a Dask scheduler."""

from __future__ import annotations

import itertools
import json
import pickle
import time
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import casadi as ca

from bumpless.model.errors import BumplessError, InputError, import_extra
from bumpless.model.plant import Plant
from bumpless.results.study.records import Header, Row
from bumpless.scenarios.batch import ONE_AT_A_TIME
from bumpless.scenarios.catalogue import load_plant
from bumpless.scenarios.study.recipe import Job, Recipe, model_print

CONNECT_SECONDS = 10
SECONDS_WITHOUT_WORKERS = 120
_FEWEST_ROWS, _MOST_ROWS = 16, 256  # in a task: its lanes drain at its end, and it is lost with its worker
_MOST_TASK_BYTES = 64 * 2**20
_TASKS_PER_THREAD = 3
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
    client: Any, recipe: Recipe, jobs: Iterator[Job], count: int, row_bytes: int
) -> Generator[Row]:
    """The rows of `count` jobs, as they arrive. Dask gives a lost worker's tasks to the others."""
    distributed = import_extra("distributed", "dask")
    study, plant = json.dumps([recipe.header.to_dict(), recipe.witnesses]), _packed(recipe.plant)
    tasks: set[Any] = set()
    staffed_at = time.monotonic()
    try:
        while count or tasks:
            threads = sum(client.nthreads().values())
            if threads:
                staffed_at = time.monotonic()
            elif time.monotonic() - staffed_at > SECONDS_WITHOUT_WORKERS:
                raise BumplessError(
                    f"the scheduler has had no workers for {SECONDS_WITHOUT_WORKERS} s; start some with "
                    f'"dask worker ADDRESS", and {_AGAIN}'
                )
            window = _TASKS_PER_THREAD * max(threads, 1)
            while count and len(tasks) < window:
                size = min(
                    max(count // window, _FEWEST_ROWS), _MOST_ROWS, 1 + _MOST_TASK_BYTES // (row_bytes + 1)
                )
                task = _Task(study, plant, list(itertools.islice(jobs, size)))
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
    except ImportError as error:
        raise BumplessError(
            f"a worker cannot run the study ({error}); install Bumpless on every one"
        ) from None
    except (OSError, CancelledError, distributed.client.ClosedClientError):
        raise BumplessError(f"the connection to the scheduler was lost; once it is back, {_AGAIN}") from None
    finally:
        for unwanted in tasks:
            unwanted.release()


@dataclass(frozen=True, eq=False)
class _Task:
    """One object, since Dask searches a plain list for other tasks, element by element."""

    study: str
    plant: bytes
    jobs: Sequence[Job]


def _packed(plant: str | Plant) -> bytes:
    """A user's own plant travels whole. One with a folder of files must be installed on the workers."""
    loaded = load_plant(plant)
    with ca.global_pickle_context():
        return pickle.dumps(plant if loaded.library else loaded)


def study_rows(task: _Task) -> list[Row]:
    """What a worker does."""
    with ONE_AT_A_TIME:
        recipe = _recipe(task.study, task.plant)
    return list(recipe.rows(task.jobs, threads=1))


@lru_cache(maxsize=4)
def _recipe(study: str, packed: bytes) -> Recipe:
    content, witnesses = json.loads(study)
    with ca.global_unpickle_context():
        plant = pickle.loads(packed)
    if model_print(load_plant(plant)) != content["model"]:
        raise BumplessError("a worker has another version of Bumpless, CasADi or the plant; install the same")
    return Recipe(Header.from_dict(content), plant, witnesses)
