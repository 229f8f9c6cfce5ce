"""Shares the tasks of a search among the workers of a Dask scheduler."""

import pickle
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from bumpless.commissioning.hardening.draft import library_fingerprint, on_plant
from bumpless.commissioning.hardening.rescue import Settled
from bumpless.commissioning.hardening.tasks import Result, Site, Task, perform
from bumpless.commissioning.records import Evidence
from bumpless.commissioning.trial_set import TrialSet
from bumpless.commissioning.tuning import one_structure
from bumpless.engine.compiler.kernel import ONE_AT_A_TIME
from bumpless.model.plant import Plant
from bumpless.studies import cluster


@dataclass(frozen=True, eq=False)
class _Order:
    payload: cluster.Payload
    number: int
    task: bytes


def on_cluster(
    client: Any, search: Evidence, check: Callable[[], None], tasks: Sequence[Task[Result]]
) -> Generator[tuple[int, Result]]:
    """Each task's number and result, as it ends. Closing the generator stops the workers' searches too."""
    check()
    campaign = search.campaign
    with ONE_AT_A_TIME:
        payload = cluster.packed(campaign.plant, (campaign.model_copy(update={"plant": ""}), search.library))
        orders = iter([_Order(payload, number, pickle.dumps(task)) for number, task in enumerate(tasks)])
    # One at a time to a thread: they differ widely in length, so none should wait behind another.
    answers = cluster.share_out(client, harden_task, lambda _: next(orders, None), 1, "the search")
    with closing(answers):
        for answer in answers:
            if answer is None:
                check()
                continue
            with ONE_AT_A_TIME:
                number, result = pickle.loads(answer)
            yield number, _on(campaign.plant, result)


def harden_task(order: _Order) -> bytes:
    """What a worker does."""
    with ONE_AT_A_TIME:
        trial_set, _library = _unpacked(order.payload)
        result = perform(pickle.loads(order.task), Site(trial_set, 1, cluster.release_check()))
        return pickle.dumps((order.number, _on("", result)))


@lru_cache(maxsize=4)
def _unpacked(payload: cluster.Payload) -> tuple[TrialSet, object]:
    plant, (campaign, fingerprint), library = cluster.unpacked(payload)
    trial_set = TrialSet(campaign.model_copy(update={"plant": plant}), one_structure(campaign))
    cluster.check_fingerprint(library_fingerprint(trial_set), fingerprint)
    return trial_set, library


def _on(plant: str | Plant, result: Any) -> Any:
    """The worker's copy of the plant stays there, and the replays get the campaign's own."""
    if not isinstance(result, Settled):
        return result
    return result.replace(faults=[on_plant(verdict, plant) for verdict in result.faults])
