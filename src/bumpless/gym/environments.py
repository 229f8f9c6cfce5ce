"""One environment, and many side by side in SIMD lanes. A trip terminates; the horizon truncates."""

from collections.abc import Collection, Sequence
from numbers import Integral
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from bumpless.engine.compiler.kernel import processor
from bumpless.gym.episodes import Episodes
from bumpless.gym.task import Task, Vector
from bumpless.model.errors import InputError, choose

MAX_ENVIRONMENTS = 4096
Transition = tuple[Vector, float, bool, bool, dict[str, Any]]


def _no_rendering(render_mode: str | None) -> None:
    if render_mode is not None:
        raise InputError(f'render_mode "{render_mode}" is not available; plot the observations instead')


class PlantEnv(gymnasium.Env[Vector, NDArray[np.float32]]):
    """Any plant under any structure. The keywords are those of `Task`."""

    def __init__(self, render_mode: str | None = None, **settings: Any) -> None:
        _no_rendering(render_mode)
        self._task = Task(**settings)
        self._episodes = Episodes(self._task, 1, lanes=1, is_vector=False)
        self.action_space, self.observation_space = self._task.action_space, self._task.observation_space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Vector, dict[str, Any]]:
        super().reset(seed=seed)
        self._episodes.start(0, self.np_random)
        observation, *_, info = self._transition()
        return observation, info

    def step(self, action: NDArray[np.float32]) -> Transition:
        if self._episodes.finished or not self._episodes.is_under_way:
            raise InputError("no episode is under way; call reset()")
        self._episodes.step([action])
        return self._transition()

    def _transition(self) -> Transition:
        observations, [reward], times = self._episodes.observe()
        trip = self._episodes.trip_info(0)
        truncated = bool(self._episodes.finished) and not trip
        return observations[0], reward, bool(trip), truncated, {"time": times.item(), **trip}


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
        self.autoreset_mode, self._most_steps = autoreset_mode, max_episode_steps
        self.metadata = self.metadata | {"autoreset_mode": autoreset_mode}
        self.num_envs, self._task = num_envs, Task(**settings)
        lanes = processor().lanes if self._task.layout.integrator == "native" else 1
        self._episodes = Episodes(self._task, num_envs, lanes, is_vector=True)
        self._generators_and_seeds = [seeding.np_random() for _ in range(num_envs)]
        self._steps, self._started = 0, np.zeros(num_envs, np.int64)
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
        observations, _, times = self._episodes.observe()
        self._ended = sorted(set(self._ended).difference(chosen))
        return observations, self._infos(times, chosen)

    def step(
        self, actions: NDArray[np.float32]
    ) -> tuple[Vector, NDArray[Any], NDArray[Any], NDArray[Any], dict[str, Any]]:
        self._check_step(actions)
        episodes = self._episodes
        episodes.step(actions)
        self._steps += 1
        self._start(self._ended)
        observations, rewards, times = episodes.observe()
        for index in self._ended:
            rewards[index] = 0.0
        terminations, truncations = np.zeros(self.num_envs, bool), np.zeros(self.num_envs, bool)
        if self._most_steps:
            truncations = self._steps - self._started >= self._most_steps
        for index, ending in episodes.finished.items():
            (terminations if ending.trip else truncations)[index] = True
        any_ended = episodes.finished or self._most_steps
        self._ended = (terminations | truncations).nonzero()[0].tolist() if any_ended else []
        infos: dict[str, Any] = {}
        if self._ended and self.autoreset_mode is AutoresetMode.SAME_STEP:
            for index in self._ended:
                info = {"time": times.item(index), **episodes.trip_info(index)}
                self._add_info(infos, {"final_obs": observations[index], "final_info": info}, index)
            self._start(self._ended)
            observations, _, times = episodes.observe()
            self._ended = []
        return observations, np.array(rewards), terminations, truncations, infos | self._infos(times)

    def _check_step(self, actions: NDArray[np.float32]) -> None:
        if not self._episodes.is_under_way:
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
        if isinstance(seed, Integral) and int(seed) >= 0:
            return list(range(int(seed), int(seed) + self.num_envs))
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
        if not (mask.all() or self._episodes.is_under_way):
            raise InputError("no episode is under way; call reset() without a reset_mask")
        return np.flatnonzero(mask).tolist()

    def _start(self, indices: list[int]) -> None:
        for index in indices:
            self._episodes.start(index, self._generators_and_seeds[index][0])
            self._started[index] = self._steps

    def _infos(self, times: Vector, chosen: list[int] | None = None) -> dict[str, Any]:
        """Those of the chosen environments, or of all."""
        has_info = np.zeros(self.num_envs, bool)
        has_info[slice(None) if chosen is None else chosen] = True
        if chosen is not None:
            times[~has_info] = 0
        infos = {"time": times, "_time": has_info}
        for index in self._episodes.finished:
            if has_info[index]:
                self._add_info(infos, self._episodes.trip_info(index), index)
        return infos
