"""The episodes of any number of environments, moved and read as arrays."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bumpless.engine.clock import SAMPLE
from bumpless.engine.compiler.program import STREAM_KEY
from bumpless.engine.compiler.random_numbers import stream_key
from bumpless.gym.task import Task, Vector
from bumpless.model.errors import SimulationError
from bumpless.reconfig.fault_kinds import PreparedFault
from bumpless.simulation.execution import Execution, Finished, has_news
from bumpless.simulation.lockstep import Lockstep, SideBySide
from bumpless.simulation.recording import Recorder


class _Opening(NamedTuple):
    """What all episodes share whose seed decides nothing but their noise."""

    memory: bytes
    quiet_until: float
    """The first instant at which Python has something to do."""


@dataclass(eq=False)
class _Episode:
    """An `Execution` that is made only once Python has something to do, since that costs dozens of steps."""

    task: Task
    lockstep: "Lockstep[_Episode]"
    lane: int
    seed: int
    fault: PreparedFault | None
    quiet_until: float = 0
    execution: Execution | None = None

    def carry_out_events(self) -> int:
        if self.execution is None and (steps := self.quiet_until - self._now()) > 0:
            return int(steps)
        return self._executed().carry_out_events()

    def collect(self) -> Finished | None:
        lane, loop = self.lockstep.machine.lanes[self.lane], self.lockstep.loop
        if self.execution is None and self._now() < self.quiet_until and not has_news(lane, loop):
            return None
        return self._executed().collect()

    def start(self) -> Execution:
        prepared, lockstep = self.task.episode(self.seed, self.fault), self.lockstep
        self.execution = Execution(prepared, lockstep.loop, lockstep.machine, self.lane)
        return self.execution

    def _now(self) -> float:
        return self.lockstep.machine.lanes[self.lane][SAMPLE]

    def _executed(self) -> Execution:
        if (execution := self.execution) is None:
            present = self.lockstep.machine.saved(self.lane)
            execution = self.start()
            self.lockstep.machine.restore(self.lane, present)
        if self._now():  # every step has begun with an action
            execution.board.operated.update(self.task.operated)
        return execution


class Episodes:
    """They are known by their index. `is_vector` says whether an error should name it."""

    def __init__(self, task: Task, count: int, lanes: int, *, is_vector: bool) -> None:
        self._task, self._lanes, self._is_vector = task, lanes, is_vector
        self._stepper = SideBySide[_Episode](task.layout, lanes, math.ceil(count / lanes))
        self._locksteps, memory, rows = self._stepper.locksteps, self._stepper.memories, self._stepper.rows
        self._memory, self._rows = memory.reshape(-1), rows.reshape(-1)
        self._opening: _Opening | None = None
        self._restarted: set[Lockstep[_Episode]] = set()
        self.is_under_way = False
        self.finished: dict[int, Finished] = {}

        def places(array: Vector, chosen: ArrayLike) -> NDArray[np.intp]:
            """By environment, where these are in the flattened [machine][slot or column][lane]."""
            machine, lane = np.divmod(np.arange(count)[:, None], lanes)
            return np.ravel_multi_index((machine, np.array(chosen, dtype=np.intp), lane), array.shape)

        first, slots = self._locksteps[0], self._locksteps[0].loop.program.slots
        self._moved = places(memory, [slots[variable] for variable in task.moved])
        self._spans = [np.tile(x, (count, 1)) for x in task.spans]  # quicker than broadcasting
        self._samples = places(memory, [slots[SAMPLE]])[:, 0]
        self._recorded = places(rows, first.places(first.columns))
        self._observed = places(rows, first.places(task.observed))
        self._rewarded = places(rows, first.places(task.reward_columns(first.columns)))

    def start(self, index: int, generator: np.random.Generator) -> None:
        task, lockstep, lane = self._task, self._locksteps[index // self._lanes], index % self._lanes
        episode = _Episode(task, lockstep, lane, *task.draw(generator))
        is_usual = episode.fault is None and not task.prepared.diagnosis.ideal
        if is_usual and self._opening:
            lockstep.machine.restore(lane, self._opening.memory)
            episode.quiet_until, variables = self._opening.quiet_until, lockstep.machine.lanes[lane]
            if STREAM_KEY in variables:
                variables[STREAM_KEY] = stream_key(episode.seed, task.prepared.scenario.run)
        else:
            agenda = episode.start().agenda
            if is_usual:
                agenda.lane[Recorder().due] = agenda.timing.last_sample  # only the last record is used
                first_event = min(agenda.next_sample, agenda.timing.last_sample)
                self._opening = _Opening(lockstep.machine.saved(lane), first_event)
        lockstep.start(lane, episode)
        self._restarted.add(lockstep)
        self.is_under_way = True

    def step(self, actions: ArrayLike) -> None:
        """The actions are by environment. Those for episodes that have finished are ignored."""
        shares, (below, middles, above) = self._task.shares(actions, ignored=self.finished), self._spans
        self._memory[self._moved] = middles + shares * np.where(shares > 0, above, below)
        self._stepper.step(self._task.periods)

    def observe(self) -> tuple[Vector, list[float], Vector]:
        """The observations, the rewards and the times. It also brings `finished` up to date."""
        while self._restarted:
            self._restarted.pop().look()
        finished = self.finished = {}
        for number, lockstep in enumerate(self._locksteps):
            if lockstep.finished:
                finished |= {number * self._lanes + lane: x for lane, x in lockstep.finished.items()}
        times = self._task.prepared.timing.time(self._memory.take(self._samples))
        if finished or np.count_nonzero(np.isfinite(self._rows)) < self._rows.size:
            self._check(times)
        rewards = self._task.rewards(self._rows.take(self._rewarded))
        for index, ending in finished.items():
            times[index] = ending.end_time
            if ending.trip and not self._task.rewards_trips:
                rewards[index] = 0.0
        return self._rows.take(self._observed), rewards, times

    def trip_info(self, index: int) -> dict[str, Any]:
        ending = self.finished.get(index)
        return {"trip": ending.trip.signal} if ending and ending.trip else {}

    def _check(self, times: Vector) -> None:
        """A run whose numbers broke down is neither a trip nor a survival, so it ends them all."""
        finite = np.isfinite(self._rows.take(self._recorded))
        for index in sorted({*self.finished, *np.flatnonzero(~finite.all(axis=1)).tolist()}):
            if index in self.finished:
                failure = self.finished[index].failure
            else:  # only an episode's end is recorded, so the run cannot tell
                column, unit = (
                    self._locksteps[0].columns[finite[index].argmin()],
                    self._task.prepared.timing.unit,
                )
                failure = (
                    f"{column} is not a finite number at t = {times[index]:.6g} {unit}; "
                    "guard its equation, or narrow the actions"
                )
            if failure:
                self.is_under_way = False
                raise SimulationError(f"environment {index}: " * self._is_vector + failure)
