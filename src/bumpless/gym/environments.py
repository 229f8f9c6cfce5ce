"""One environment, and many side by side in SIMD lanes. A trip terminates; the horizon truncates."""

from __future__ import annotations

from typing import Any, ClassVar

import gymnasium
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from bumpless.engine.kernel import processor
from bumpless.gym.task import Task, Vector
from bumpless.model.errors import InputError, SimulationError
from bumpless.scenarios.lockstep import Lockstep

MAX_ENVIRONMENTS = 4096
Transition = tuple[Vector, float, bool, bool, dict[str, Any]]


class _Episodes(Lockstep):
    """One machine's episodes."""

    def __init__(self, task: Task, lanes: int) -> None:
        super().__init__(task.layout, lanes)
        self._task = task
        self._observed = np.array(self.places(task.observed))
        self._judged = np.array(self.places(task.judged_columns(self.columns)))

    def transitions(self) -> dict[int, Transition]:
        return {lane: self._transition(lane, row) for lane, row in self.look().items()}

    def _transition(self, lane: int, row: Vector) -> Transition:
        finished, tripped = self.finished.get(lane), False
        if finished is None:
            agenda = self.running[lane].agenda
            info: dict[str, Any] = {"time": agenda.timing.time(agenda.now)}
        elif finished.failure:
            raise SimulationError(finished.failure)
        else:
            info, tripped = {"time": finished.end_time}, finished.trip is not None
            if finished.trip:
                info["trip"] = finished.trip.signal
        reward = self._task.reward(row[self._judged], tripped=tripped)
        return row[self._observed], reward, tripped, finished is not None and not tripped, info


def _no_rendering(render_mode: str | None) -> None:
    if render_mode is not None:
        raise InputError(f'render_mode "{render_mode}" is not available; plot the observations instead')


class PlantEnv(gymnasium.Env[Vector, NDArray[np.float32]]):
    """Any plant under any structure. The keywords are those of `Task`."""

    def __init__(self, render_mode: str | None = None, **settings: Any) -> None:
        _no_rendering(render_mode)
        self._task = Task(**settings)
        self._episodes = _Episodes(self._task, lanes=1)
        self.action_space, self.observation_space = self._task.action_space, self._task.observation_space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Vector, dict[str, Any]]:
        super().reset(seed=seed)
        self._episodes.start(0, self._task.episode(self.np_random))
        observation, *_, info = self._episodes.transitions()[0]
        return observation, info

    def step(self, action: NDArray[np.float32]) -> Transition:
        if not self._episodes.running:
            raise InputError("no episode is under way; call reset()")
        self._task.act(self._episodes.running[0], np.asarray(action))
        self._episodes.advance(self._task.periods)
        return self._episodes.transitions()[0]


class VectorPlantEnv(VectorEnv[Vector, NDArray[np.float32], NDArray[Any]]):
    """`num_envs` environments on one core. With seed s, the i-th is exactly a `PlantEnv` with seed s + i.

    An episode that has ended starts anew at the next step, which ignores its action.
    """

    metadata: ClassVar[dict[str, Any]] = {"autoreset_mode": AutoresetMode.NEXT_STEP}  # type: ignore[misc]

    def __init__(self, num_envs: int = 8, render_mode: str | None = None, **settings: Any) -> None:
        _no_rendering(render_mode)
        if not 1 <= num_envs <= MAX_ENVIRONMENTS:
            raise InputError(f"num_envs is from 1 to {MAX_ENVIRONMENTS}, not {num_envs}")
        self.num_envs, self._task = num_envs, Task(**settings)
        lanes = processor().lanes if self._task.layout.integrator == "native" else 1
        self._machines = [_Episodes(self._task, lanes) for _ in range(0, num_envs, lanes)]
        self._seats = [(self._machines[index // lanes], index % lanes) for index in range(num_envs)]
        self._chances = [seeding.np_random()[0] for _ in range(num_envs)]
        self.single_action_space = self._task.action_space
        self.single_observation_space = self._task.observation_space
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.observation_space = batch_space(self.single_observation_space, num_envs)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Vector, dict[str, Any]]:
        if seed is not None:
            self._chances = [seeding.np_random(seed + index)[0] for index in range(self.num_envs)]
        for (machine, lane), chance in zip(self._seats, self._chances, strict=True):
            machine.start(lane, self._task.episode(chance))
        observations, *_, infos = self._gather([])
        return observations, infos

    def step(
        self, actions: NDArray[np.float32]
    ) -> tuple[Vector, NDArray[Any], NDArray[Any], NDArray[Any], dict[str, Any]]:
        if not (self._machines[0].running or self._machines[0].finished):
            raise InputError("no episode is under way; call reset()")
        if len(actions) != self.num_envs:
            raise InputError(
                f"expected {self.num_envs} actions, one for each environment, but got {len(actions)}"
            )
        ended = [index for index, (machine, lane) in enumerate(self._seats) if lane in machine.finished]
        for (machine, lane), action in zip(self._seats, np.asarray(actions), strict=True):
            if lane in machine.running:
                self._task.act(machine.running[lane], action)
        for machine in self._machines:
            machine.advance(self._task.periods)
        for index in ended:
            machine, lane = self._seats[index]
            machine.start(lane, self._task.episode(self._chances[index]))
        return self._gather(ended)

    def _gather(
        self, fresh: list[int]
    ) -> tuple[Vector, NDArray[Any], NDArray[Any], NDArray[Any], dict[str, Any]]:
        by_machine = {machine: machine.transitions() for machine in self._machines}
        *columns, each_info = zip(*(by_machine[machine][lane] for machine, lane in self._seats), strict=True)
        observations, rewards, terminations, truncations = map(np.array, columns)
        rewards[fresh] = 0.0
        infos: dict[str, Any] = {}
        for index, info in enumerate(each_info):
            infos = self._add_info(infos, info, index)
        return observations, rewards, terminations, truncations, infos
