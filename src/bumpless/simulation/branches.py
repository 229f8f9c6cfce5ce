"""Lets runs that share a past take one lane between them, until they differ.

Nothing here reads a scenario. Each run keeps its own agenda, log and diagnosers, and carries out its own
events on the lane. Runs stay together only while that leaves the lane's memory the same to the last bit,
and the kernel's steps depend on nothing else.
"""

from __future__ import annotations

import heapq
import itertools
import threading
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from bumpless.engine.compiler.kernel import ONE_AT_A_TIME, Machine
from bumpless.simulation.closed_loop import ClosedLoop
from bumpless.simulation.execution import Execution, Finished
from bumpless.simulation.preparation import PreparedRun

Key = TypeVar("Key")
# How far to look ahead for runs that start alike.
_MOST_RUNS, _MOST_STARTS, _MOST_BYTES = 128, 32, 32 * 2**20
# Comparing a run's state costs about as much as a step for each so many bytes of it.
_BYTES_IN_A_STEP, _LEAST_STEPS, _FREE_COMPARISONS = 400, 40, 32
_LONGEST_WAIT = 400  # steps that a free lane idles so that its records fall in with the others'


@dataclass(eq=False)
class Member(Generic[Key]):
    """One run of a branch."""

    key: Key
    execution: Execution
    place: int
    """Among the runs that started with it."""
    stop: int = 0
    """The instant before which it next needs Python."""
    comparisons: int = 0

    def carry_out_events(self) -> None:
        self.stop = self.execution.carry_out_events() + self.execution.agenda.now


class Branch(Generic[Key]):
    """Runs that have been in the same state at every instant so far. The first keeps the records for all."""

    def __init__(self, members: list[Member[Key]], state: bytes, now: int) -> None:
        self.members, self.leader, self.now = members, members[0].execution, now
        self._state = state
        """Its memory, from when it is made until it takes a lane."""

    @property
    def steps_without_python(self) -> int:
        members = self.members
        return (members[0].stop if len(members) == 1 else min(x.stop for x in members)) - self.now

    def enter(self, machine: Machine, lane: int) -> None:
        machine.restore(lane, self._state)
        for member in self.members:
            member.execution.move_to(machine, lane)

    def collect(self, machine: Machine, lane: int) -> tuple[list[tuple[Key, Finished]], list[Branch[Key]]]:
        """After some steps: the runs that have ended, and the branches that go on, the first in the lane."""
        leader = self.leader
        leader.keep_records()
        self.now, has_news = leader.agenda.now, leader.has_news
        if not has_news and self.steps_without_python > 0:
            return [], [self]
        if len(self.members) > 1:
            return self._divide(machine, lane, has_news=has_news)
        if finished := leader.take_in():
            return [(self.members[0].key, finished)], []
        self.members[0].carry_out_events()
        return [], [self]

    def _divide(
        self, machine: Machine, lane: int, *, has_news: bool
    ) -> tuple[list[tuple[Key, Finished]], list[Branch[Key]]]:
        """Let each run act on the state that they have reached, and sort them by the state that it leaves."""
        reached, ended, alone, by_state = machine.saved(lane), [], [], dict[bytes, list[Member[Key]]]()
        worthwhile = _FREE_COMPARISONS + self.now / max(len(reached) / _BYTES_IN_A_STEP, _LEAST_STEPS)
        for member in self.members:
            state = reached
            if has_news or member.stop == self.now:
                machine.restore(lane, reached)
                member.execution.take_records_of(self.leader)
                if finished := member.execution.take_in():
                    ended.append((member.key, finished))
                    continue
                member.carry_out_events()
                state, member.comparisons = machine.saved(lane), member.comparisons + 1
            if member.comparisons > worthwhile:
                alone.append(Branch([member], state, self.now))
            else:
                by_state.setdefault(state, []).append(member)
        branches = [*(Branch(members, state, self.now) for state, members in by_state.items()), *alone]
        for branch in branches:
            branch.leader.take_records_of(self.leader)
        branches.sort(key=lambda branch: -len(branch.members))  # most work waits for the largest
        if branches:
            branches[0].enter(machine, lane)
        return ended, branches


class Backlog(Generic[Key]):
    """The runs that wait for a lane, in any thread's machine. Those that have begun come first."""

    def __init__(self, jobs: Iterable[tuple[Key, PreparedRun]]) -> None:
        self._jobs, self._changed = iter(jobs), threading.Condition(ONE_AT_A_TIME)
        self._repeats = deque[tuple[Key, PreparedRun, range]]()
        self._starting: dict[bytes, Branch[Key]] = {}
        self._starting_bytes = 0
        self._begun: list[tuple[bool, int, int, int, Branch[Key]]] = []
        self._arrivals = itertools.count()
        self._may_divide = 0
        """How many lanes hold more than one run."""

    def take(
        self, loop: ClosedLoop, machine: Machine, lane: int, beside: int | None
    ) -> Branch[Key] | int | None:
        """The next branch, now in this free lane; or the steps after which to ask again; or nothing.

        `beside` is the instant at which another lane is.
        """
        with self._changed:
            if not self._begun:
                self._look_ahead(loop, machine, lane)
            branch = self._begun[0][-1] if self._begun else next(iter(self._starting.values()), None)
            if branch is None:
                return None
            # Rare work is done for all lanes if any needs it, so lanes should need it at the same steps.
            wait = 0 if beside is None else (branch.now - beside) % branch.leader.prepared.record_periods
            if 0 < wait <= _LONGEST_WAIT:
                return wait
            if self._begun:
                heapq.heappop(self._begun)
            else:
                del self._starting[next(iter(self._starting))]
                self._starting_bytes -= sum(_weight(x.execution.prepared, loop) for x in branch.members)
            self._may_divide += len(branch.members) > 1
        branch.enter(machine, lane)
        return branch

    def divided(self, old: Branch[Key], new: Sequence[Branch[Key]]) -> None:
        """Take in what `Branch.collect` has left of a branch."""
        if len(old.members) == 1 or old in new:
            return
        with self._changed:
            for branch in new[1:]:
                # Longest first, and then by case: lanes with the same case need the same parts of the kernel.
                turn = len(branch.members) == 1, branch.now, branch.members[0].place, next(self._arrivals)
                heapq.heappush(self._begun, (*turn, branch))
            self._may_divide -= not new or len(new[0].members) == 1
            self._changed.notify_all()

    def repeat(self, key: Key, prepared: PreparedRun, fine_periods: range) -> None:
        """Take back a run that needs fine steps in these periods."""
        with self._changed:
            self._repeats.append((key, prepared, fine_periods))

    def wait_for_more(self, seconds: float) -> bool:
        """For a thread that has found nothing to take: whether to ask again."""
        with self._changed:
            if self._may_divide and not self._begun:
                self._changed.wait(seconds)
            return bool(self._may_divide or self._begun)

    def _look_ahead(self, loop: ClosedLoop, machine: Machine, lane: int) -> None:
        """Start further runs in the free lane, and put them aside by the state in which they start."""
        while len(self._starting) < _MOST_STARTS and self._starting_bytes < _MOST_BYTES:
            if (member := self._next_member(loop, machine, lane)) is None:
                return
            member.carry_out_events()
            self._starting_bytes += _weight(member.execution.prepared, loop)
            if branch := self._starting.get(state := machine.saved(lane)):
                member.place = len(branch.members)
                branch.members.append(member)
            else:
                self._starting[state] = Branch([member], state, now=0)

    def _next_member(self, loop: ClosedLoop, machine: Machine, lane: int) -> Member[Key] | None:
        if self._repeats:
            key, prepared, fine_periods = self._repeats.popleft()
            execution = Execution(prepared, loop, machine, lane)
            execution.take_fine_steps(fine_periods)
            return Member(key, execution, place=0)
        job = next(self._jobs, None)
        return Member(job[0], Execution(job[1], loop, machine, lane), place=0) if job else None


def _weight(prepared: PreparedRun, loop: ClosedLoop) -> int:
    """The bytes that a run counts for as it waits: those of its state and its records, or more."""
    if loop.references:  # they integrate in Python, for each run, so that nothing would be saved
        return _MOST_BYTES
    numbers = len(loop.program.initial) + prepared.most_records * len(loop.program.columns)
    return max(8 * numbers, _MOST_BYTES // _MOST_RUNS)
