"""The pieces of a search that may run in any thread, or on any machine, and how threads share them."""

import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from bumpless.commissioning.hardening.bench import Bench, Remedy, evaluator_for
from bumpless.commissioning.hardening.confirmation import confirm
from bumpless.commissioning.hardening.envelope import ridden_out
from bumpless.commissioning.hardening.rescue import Settings, Settled, rescue
from bumpless.commissioning.records import Upset
from bumpless.commissioning.trial_set import TrialSet
from bumpless.engine.compiler.kernel import ONE_AT_A_TIME
from bumpless.model.interrupts import stoppable
from bumpless.scenarios.scenario import Definitions
from bumpless.simulation.batch import PATIENCE_S
from bumpless.simulation.parallel import cores

Result = TypeVar("Result")


class Site(NamedTuple):
    """Where a task runs."""

    trial_set: TrialSet
    workers: int | None
    check: Callable[[], None]
    """Is called now and then, and raises to stop the task."""


Task = Callable[[Site], Result]


def perform(task: Task[Result], site: Site) -> Result:
    with stoppable(site.check), ONE_AT_A_TIME:  # it lets go of the lock while runs are under way
        site.check()
        return task(site)


def find_envelope(site: Site) -> tuple[Upset, ...]:
    evaluator = evaluator_for(site.trial_set, site.workers, only_trips=True)
    return ridden_out(site.trial_set, evaluator)


@dataclass(frozen=True)
class Assignment:
    """The faults on one set of parts, with all that their rule depends on beyond the campaign."""

    faults: tuple[str, ...]
    envelope: tuple[Upset, ...]
    name: str
    others: Definitions
    settings: Settings

    def search(self, site: Site) -> Settled:
        return rescue(self._bench(site), self.settings)

    def problem_with(self, remedy: Remedy, site: Site) -> str:
        return confirm(self._bench(site), remedy, self.settings.fresh_seeds).problem

    def _bench(self, site: Site) -> Bench:
        cases = [case for case in site.trial_set.faults if case.name in self.faults]
        return Bench(site.trial_set, cases, self.envelope, self.name, self.others, site.workers)


def on_this_machine(site: Site, tasks: Sequence[Task[Result]]) -> Generator[tuple[int, Result]]:
    """Each task's number and result, as it ends. Only the caller's thread calls `site.check`.

    Several run at once, so that one's runs fill the time in which another designs and compiles.
    """
    threads, stop = min(cores(site.workers), len(tasks)), threading.Event()
    if threads < 2 or not _may_start_threads():
        yield from enumerate(perform(task, site) for task in tasks)
        return

    def check() -> None:
        if stop.is_set():
            raise CancelledError

    with ThreadPoolExecutor(threads, "bumpless-harden") as pool:
        try:
            pending = {pool.submit(perform, x, site._replace(check=check)): n for n, x in enumerate(tasks)}
            while pending:
                site.check()
                for done in wait(pending, PATIENCE_S, FIRST_COMPLETED).done:
                    yield pending.pop(done), done.result()
        finally:
            stop.set()


def _may_start_threads() -> bool:
    try:
        threading.Thread().start()
    except RuntimeError:  # a sandbox may allow none
        return False
    return True
