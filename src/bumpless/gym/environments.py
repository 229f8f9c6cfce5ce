"""One environment, and many side by side in SIMD lanes. A trip terminates; the horizon truncates."""

import math
from collections.abc import Collection, Iterable, Sequence
from numbers import Integral
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from bumpless.engine.compiler.kernel import processor
from bumpless.gym.task import Task, Vector
from bumpless.model.errors import InputError, SimulationError, choose
from bumpless.simulation.lockstep import Lockstep

MAX_ENVIRONMENTS = 4096
Transition = tuple[Vector, float, bool, bool, dict[str, Any]]


class _Episodes(Lockstep):
    """One machine's episodes. In a vector environment, `first` is the index of its first lane."""

    def __init__(self, task: Task, lanes: int, first: int | None = None) -> None:
        super().__init__(task.layout, lanes)
        self._task, self._first = task, first
        self._observed = np.array(self.places(task.observed))
        self._rewarded = np.array(self.places(task.reward_columns(self.columns)))

    def transitions(self) -> dict[int, Transition]:
        """By lane. A run whose numbers broke down is neither a trip nor a survival, so it ends them all."""
        rows = self.look()
        for lane, row in rows.items():
            if failure := self._failure(lane, row):
                self.running.clear()
                self.finished.clear()
                place = "" if self._first is None else f"environment {self._first + lane}: "
                raise SimulationError(place + failure)
        return {lane: self._transition(lane, row) for lane, row in rows.items()}

    def _failure(self, lane: int, row: Vector) -> str | None:
        if lane in self.finished:
            return self.finished[lane].failure
        if np.isfinite(row).all():  # only an episode's end is recorded, so the run cannot tell
            return None
        agenda, column = self.running[lane].agenda, self.columns[np.isfinite(row).argmin()]
        time = f"{agenda.timing.time(agenda.now):.6g} {agenda.timing.unit}"
        return f"{column} is not a finite number at t = {time}; guard its equation, or narrow the actions"

    def _transition(self, lane: int, row: Vector) -> Transition:
        finished, tripped = self.finished.get(lane), False
        if finished is None:
            agenda = self.running[lane].agenda
            info: dict[str, Any] = {"time": agenda.timing.time(agenda.now)}
        else:
            info, tripped = {"time": finished.end_time}, finished.trip is not None
            if finished.trip:
                info["trip"] = finished.trip.signal
        reward = self._task.reward(row[self._rewarded], tripped=tripped)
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
    """`num_envs` environments on one core, which behave exactly as a `SyncVectorEnv` of `PlantEnv`s.

    Parameters
    ----------
    autoreset_mode
        When an episode that has ended starts anew: at the next step, which ignores its action; within the
        same step; or only by `reset(options={"reset_mask": …})`.
    max_episode_steps
        Truncates an episode after this many steps.
    """

    metadata: dict[str, Any] = {"render_modes": [], "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 8,
        render_mode: str | None = None,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        **settings: Any,
    ) -> None:
        _no_rendering(render_mode)
        if not 1 <= num_envs <= MAX_ENVIRONMENTS:
            raise InputError(f"num_envs is from 1 to {MAX_ENVIRONMENTS}, not {num_envs}")
        if max_episode_steps is not None and max_episode_steps < 1:
            raise InputError(f"max_episode_steps is at least 1, not {max_episode_steps}")
        if not isinstance(autoreset_mode, AutoresetMode):
            modes = [mode.value for mode in AutoresetMode]
            autoreset_mode = AutoresetMode(choose("autoreset_mode", autoreset_mode, modes))
        self.autoreset_mode, self._most_steps = autoreset_mode, max_episode_steps or math.inf
        self.metadata = self.metadata | {"autoreset_mode": autoreset_mode}
        self.num_envs, self._task = num_envs, Task(**settings)
        lanes = processor().lanes if self._task.layout.integrator == "native" else 1
        self._machines = [_Episodes(self._task, lanes, first) for first in range(0, num_envs, lanes)]
        self._machine_and_lane = [
            (self._machines[index // lanes], index % lanes) for index in range(num_envs)
        ]
        self._generators_and_seeds = [seeding.np_random() for _ in range(num_envs)]
        self._steps = np.zeros(num_envs, np.int64)
        self._ended: list[int] = []
        self.single_action_space = self._task.action_space
        self.single_observation_space = self._task.observation_space
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.observation_space = batch_space(self.single_observation_space, num_envs)

    @property  # type: ignore[misc]
    def np_random(self) -> tuple[np.random.Generator, ...]:  # type: ignore[override]
        """Each environment's generator."""
        return tuple(generator for generator, _ in self._generators_and_seeds)

    @property
    def np_random_seed(self) -> tuple[int, ...]:  # type: ignore[override]
        """Each environment's seed."""
        return tuple(seed for _, seed in self._generators_and_seeds)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Vector, dict[str, Any]]:
        """Start every environment anew, or those that `options["reset_mask"]` marks.

        `seed` is a list with a seed or None for each environment; or s, which gives the i-th the seed s + i.
        """
        seeds, chosen = self._seeds(seed), self._chosen((options or {}).get("reset_mask"))
        for index in chosen:
            if seeds[index] is not None:
                self._generators_and_seeds[index] = seeding.np_random(seeds[index])
        self._start(chosen)
        observations, *_, each_info = self._observe()
        self._ended = sorted(set(self._ended).difference(chosen))
        return observations, self._infos((index, each_info[index]) for index in chosen)

    def step(
        self, actions: NDArray[np.float32]
    ) -> tuple[Vector, NDArray[Any], NDArray[Any], NDArray[Any], dict[str, Any]]:
        self._check_step(actions)
        for (machine, lane), action in zip(self._machine_and_lane, np.asarray(actions), strict=True):
            if lane in machine.running:
                self._task.act(machine.running[lane], action)
        for machine in self._machines:
            machine.advance(self._task.periods)
        self._steps += 1
        self._start(self._ended)
        observations, rewards, terminations, truncations, each_info = self._observe()
        rewards[self._ended] = 0.0
        truncations |= self._steps >= self._most_steps
        self._ended = np.flatnonzero(terminations | truncations).tolist()
        if self._ended and self.autoreset_mode is AutoresetMode.SAME_STEP:
            finals = {i: {"final_obs": observations[i], "final_info": each_info[i]} for i in self._ended}
            self._start(self._ended)
            observations, *_, each_info = self._observe()
            each_info = [finals.get(index, {}) | info for index, info in enumerate(each_info)]
            self._ended = []
        return observations, rewards, terminations, truncations, self._infos(enumerate(each_info))

    def _is_under_way(self) -> bool:
        return all(machine.running or machine.finished for machine in self._machines)

    def _check_step(self, actions: NDArray[np.float32]) -> None:
        if not self._is_under_way():
            raise InputError("no episode is under way; call reset()")
        if self._ended and self.autoreset_mode is AutoresetMode.DISABLED:
            raise InputError(
                f"the episode of environment {self._ended[0]} has ended; "
                'call reset(options={"reset_mask": terminated | truncated})'
            )
        if len(actions) != self.num_envs:
            raise InputError(
                f"expected {self.num_envs} actions, one for each environment, but got {len(actions)}"
            )

    def _seeds(self, seed: Any) -> list[int | None]:
        seeds = [None] * self.num_envs if seed is None else seed
        if isinstance(seed, Integral):
            seeds = range(int(seed), int(seed) + self.num_envs)
        if not (
            isinstance(seeds, Collection)
            and len(seeds) == self.num_envs
            and all(each is None or (isinstance(each, Integral) and int(each) >= 0) for each in seeds)
        ):
            raise InputError(
                f"seed is a whole number from 0, or a list of {self.num_envs} of them, not {seed!r:.60}"
            )
        return [None if each is None else int(each) for each in seeds]

    def _chosen(self, reset_mask: Any) -> list[int]:
        mask = np.ones(self.num_envs, bool) if reset_mask is None else np.asarray(reset_mask)
        if mask.dtype != bool or mask.shape != (self.num_envs,) or not mask.any():
            raise InputError(
                f"reset_mask is an array of {self.num_envs} booleans, at least one of them True, "
                f"not {reset_mask!r:.60}"
            )
        if not (mask.all() or self._is_under_way()):
            raise InputError("no episode is under way; call reset() without a reset_mask")
        return np.flatnonzero(mask).tolist()

    def _start(self, indices: list[int]) -> None:
        for index in indices:
            machine, lane = self._machine_and_lane[index]
            machine.start(lane, self._task.episode(self._generators_and_seeds[index][0]))
            self._steps[index] = 0

    def _observe(self) -> tuple[Vector, NDArray[Any], NDArray[Any], NDArray[Any], Sequence[dict[str, Any]]]:
        by_machine = {machine: machine.transitions() for machine in self._machines}
        by_environment = [by_machine[machine][lane] for machine, lane in self._machine_and_lane]
        *columns, each_info = zip(*by_environment, strict=True)
        observations, rewards, terminations, truncations = map(np.array, columns)
        return observations, rewards, terminations, truncations, each_info

    def _infos(self, by_index: Iterable[tuple[int, dict[str, Any]]]) -> dict[str, Any]:
        infos: dict[str, Any] = {}
        for index, info in by_index:
            infos = self._add_info(infos, info, index)
        return infos
