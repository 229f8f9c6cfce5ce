"""`harden`: the order in which a plan's searches are made."""

import itertools
import warnings
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

from bumpless.commissioning.campaign import Campaign
from bumpless.commissioning.evaluation import Progress
from bumpless.commissioning.hardening.bench import Remedy
from bumpless.commissioning.hardening.cluster import on_cluster
from bumpless.commissioning.hardening.draft import Draft
from bumpless.commissioning.hardening.pace import OutOfTimeError, Pace
from bumpless.commissioning.hardening.tasks import Site, Task, find_envelope, on_this_machine
from bumpless.commissioning.records import ReconfigurationPlan
from bumpless.engine.compiler.kernel import ONE_AT_A_TIME
from bumpless.model.interrupts import accept_ctrl_c, stop_if_ctrl_c
from bumpless.studies.cluster import check_workers, connect

_Runner = Callable[[Sequence[Task[Any]]], Generator[tuple[int, Any]]]


def harden(
    campaign: Campaign,
    *,
    effort: int = 1,
    spares: str = "any",
    budget: float | str | None = None,
    fresh_seeds: int = 100,
    resume: ReconfigurationPlan | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
    on_update: Callable[[ReconfigurationPlan], None] | None = None,
) -> ReconfigurationPlan:
    """Find what to switch to for each fault, and say what that gives up and how far it holds.

    The result depends on the campaign, `effort`, `spares` and `fresh_seeds`, and not on the workers or
    their load. Faults on the same parts share one rule.

    Parameters
    ----------
    effort
        A factor on the rounds of the search.
    spares
        "any" adds a transmitter or a bypass valve where nothing else covers a fault; "none" never does.
    budget
        The most time to take, in seconds or as a text. When it ends, or on Ctrl-C, the plan so far is
        returned, with `evidence.complete` false.
    fresh_seeds
        The runs of each named scenario that confirm a rule. Three times as many are drawn at other sizes and
        times, and as many again from the envelope.
    resume
        A partial plan from the same search, whose settled faults are taken as they are. The result is that
        of a search that was never stopped.
    workers
        The number of this machine's cores to use; by default all.
    scheduler
        The address of a Dask scheduler, or a Dask cluster or client, whose workers search instead.
    progress
        Is called often, with an estimate of the share done.
    on_update
        Is called with the plan so far whenever a fault is settled. Save it, to resume after a crash.

    Raises
    ------
    InputError
        Before any run, if the campaign does not fit its plant, or `resume` is from another search or edited.
    BumplessError
        If the cluster is lost.
    """
    pace = Pace(budget, progress)
    check_workers(workers, scheduler)
    draft = Draft(campaign, effort=effort, spares=spares, fresh_seeds=fresh_seeds)
    if resume is not None:
        draft.take_over(resume)
    for text in draft.trial_set.misleading.values():
        warnings.warn(f"the plan's tunings may be far too slow: {text}", stacklevel=2)
    complete = False
    try:
        with ExitStack() as stack:
            run: _Runner = partial(on_this_machine, Site(draft.trial_set, workers, pace.check))
            if scheduler is not None:
                run = partial(on_cluster, stack.enter_context(connect(scheduler)), draft.search, pace.check)
            for _ in stack.enter_context(closing(_settle(draft, run, pace))):
                if on_update:
                    with ONE_AT_A_TIME:
                        on_update(draft.plan())
            _confirm_together(draft, run)
        complete = True
    except OutOfTimeError:
        pass
    except KeyboardInterrupt:
        accept_ctrl_c()
        return draft.plan(interrupted=True)
    if troubles := [each.trouble for _, each in sorted(draft.settled.items()) if each.trouble]:
        warnings.warn(troubles[0], stacklevel=2)
    return draft.plan(complete=complete)


def _settle(draft: Draft, run: _Runner, pace: Pace) -> Generator[None]:
    """Yields as each set of parts is settled. Smaller sets come first, since their rules fire too."""
    pace.reached(len(draft.settled), len(draft.faults) or 1)
    if draft.envelope is None:
        [(_, draft.envelope)] = run([find_envelope])
    for _, wave in itertools.groupby(sorted(draft.faults, key=len), key=len):
        waiting = [parts for parts in wave if parts not in draft.settled]
        tasks = [draft.assignment(x, [y for y in draft.faults if set(y) < set(x)]).search for x in waiting]
        with closing(run(tasks)) as results:
            for number, settled in results:
                stop_if_ctrl_c()
                draft.settled[waiting[number]] = settled
                yield
                pace.reached(len(draft.settled), len(draft.faults))


def _confirm_together(draft: Draft, run: _Runner) -> None:
    """Real diagnosers may name another part, or raise a false alarm, and so fire another fault's rule."""
    tasks, refuted = {}, {}
    for parts, settled in draft.settled.items() if draft.trial_set.campaign.diagnosers else ():
        assignment = draft.assignment(parts, [x for x in draft.faults if x != parts])
        if settled.faults[0].covered and assignment.others.reconfigure:
            tasks[parts] = partial(assignment.problem_with, Remedy(settled.structure, settled.spares))
    problems = dict(run(list(tasks.values())))
    stop_if_ctrl_c()
    for number, parts in enumerate(tasks):
        if problem := problems[number]:
            note = f"its rule holds alone, but with the diagnosers and the plan's other rules {problem}"
            faults = [x.replace(covered=False, risk=None, note=note) for x in draft.settled[parts].faults]
            refuted[parts] = draft.settled[parts].replace(faults=faults)
    draft.settled |= refuted  # at once, since a search that resumes does all of this again
