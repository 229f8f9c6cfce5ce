"""What an agent sees, moves and earns, and the episodes that it meets."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray

from bumpless.model.aspects import HEALTHY, TARGET
from bumpless.model.errors import InputError, at_place
from bumpless.model.signals import Output
from bumpless.model.units import parse_time, whole_periods
from bumpless.reconfig.fault_kinds import PreparedFault
from bumpless.reconfig.faults import Fault
from bumpless.scenarios.files import load_scenario
from bumpless.scenarios.scenario import Scenario
from bumpless.simulation.lockstep import Handle, handle
from bumpless.simulation.preparation import PreparedRun, prepare

Vector = NDArray[np.float64]
_LARGEST_READING = 1e30


class Task:
    """The settings of an environment.

    Parameters
    ----------
    scenario
        A `Scenario`, a file or a built-in's name. Any further keyword is a scenario's key, such as
        `plant`, `structure` or `duration`; where both say the same thing, `scenario` gives way.
    actions
        Valves without a loop and set points (`"xmeas7.sp"`), or a mapping of them to (low, high). An
        action of −1, 0 or 1 means low, the operating point or high. By default every free valve, over its
        range; a set point or an unbounded valve goes one scale either way.
    observations
        The outputs that are read, in their own units. By default all.
    interval
        The time of one step. By default the plant's record interval.
    random_faults, fault_probability
        With this probability an episode has one of these faults, from a uniformly random time.
    reward
        A function of the healthy readings, by tag. By default exp(−mean(e²)), e being each key signal's
        distance from the operating point in its scale. A trip earns nothing by default.
    """

    def __init__(
        self,
        scenario: Scenario | str | None = None,
        *,
        actions: Sequence[str] | Mapping[str, tuple[float, float]] | None = None,
        observations: Sequence[str] | None = None,
        interval: float | str | None = None,
        random_faults: Sequence[Fault | Mapping[str, Any]] = (),
        fault_probability: float = 1.0,
        reward: Callable[[Mapping[str, float]], float] | None = None,
        **keys: Any,
    ) -> None:
        if isinstance(scenario, str):
            scenario = load_scenario(scenario)
        first = prepare(Scenario(**keys) if scenario is None else scenario.replace(**keys))
        plant, timing = first.plant, first.timing
        self.periods = first.record_periods
        if interval is not None:
            self.periods = whole_periods(parse_time(interval, timing.unit), timing.period)
        self.prepared = replace(first, record_periods=timing.last_sample)  # only the end is kept
        self._point = first.switches[0].configuration.signals

        if not 0 <= fault_probability <= 1:
            raise InputError(f"fault_probability is from 0 to 1, not {fault_probability}")
        self._fault_probability, self._reward = fault_probability, reward
        self.rewards_trips = reward is not None
        with at_place("random_faults"):
            pool = [fault if isinstance(fault, Fault) else Fault(**fault) for fault in random_faults]
            widest = prepare(first.scenario.replace(faults=[*first.scenario.faults, *pool]))
        self._pool = widest.faults[len(first.faults) :]

        with at_place("observations"):
            self.observed = [plant.find(name, Output).tag for name in observations or ()]
        self.observed = self.observed or [output.tag for output in plant.outputs]
        self._rewarded = [output.tag for output in plant.outputs] if reward else list(plant.key_signals)
        self.layout = replace(widest.layout, recorded=frozenset({*self.observed, *self._rewarded}))
        self._scaled_nominal = tuple(self._point[tag] / self._scale(tag) for tag in self._rewarded)
        self._scales = np.array([self._scale(tag) for tag in self._rewarded])
        with at_place("actions"):
            self._handles, ranges = self._actions(actions)
        self.moved = [variable for each in self._handles for variable in each.variables]
        self._movers = [place for place, each in enumerate(self._handles) for _ in each.variables]
        lows, middles, highs = np.array(ranges, dtype=np.float64)[self._movers].T
        self.spans = middles - lows, middles, highs - middles
        """For each variable that is `moved`: how far it can go down, its middle, and how far it can go up."""
        self.operated = [signal for each in self._handles for signal in each.operated]
        self.action_space = spaces.Box(-1.0, 1.0, (len(self._handles),), np.float32)
        shape = (len(self.observed),)
        self.observation_space = spaces.Box(-_LARGEST_READING, _LARGEST_READING, shape, np.float64)

    def draw(self, generator: np.random.Generator) -> tuple[int, PreparedFault | None]:
        """An episode's seed, and perhaps a fault."""
        seed = int(generator.integers(2**62))
        if not (self._pool and generator.random() < self._fault_probability):
            return seed, None
        fault = self._pool[int(generator.integers(len(self._pool)))]
        start = int(generator.integers(self.prepared.timing.last_sample))
        end = None if fault.end is None else fault.end - fault.start + start
        return seed, replace(fault, start=start, end=end)

    def episode(self, seed: int, fault: PreparedFault | None) -> PreparedRun:
        base = self.prepared
        faults = [*base.faults, fault] if fault else list(base.faults)
        return replace(base, scenario=base.scenario.model_copy(update={"seed": seed}), faults=faults)

    def shares(self, actions: ArrayLike, ignored: Collection[int]) -> Vector:
        """By environment and `moved` variable, the action within ±1. `ignored` ones need not be finite."""
        try:
            shares = np.asarray(actions).astype(np.float64, casting="same_kind")
        except (TypeError, ValueError):
            shares = np.empty(0)
        if shares.shape[1:] != (len(self._handles),):
            names = ", ".join(each.signal for each in self._handles)
            found = f"has shape {shares.shape[1:]}" if len(shares) else "is not an array of numbers"
            raise InputError(f"an action has one number for each of {names}; this one {found}")
        if np.count_nonzero(np.abs(shares) <= 1) < shares.size:  # quicker than all()
            shares[list(ignored)] = 0
            for index, place in np.argwhere(~np.isfinite(shares)):
                self._handles[place].limited(shares[index, place].item())
            shares = shares.clip(-1, 1)
        return shares if len(self.moved) == len(self._handles) else shares[:, self._movers]

    def reward_columns(self, recorded: Sequence[str]) -> list[str]:
        """The columns that `reward` takes. A lost sensor must not earn anything by standing still."""
        return [HEALTHY.of(tag) if HEALTHY.of(tag) in recorded else tag for tag in self._rewarded]

    def rewards(self, healthy: Vector) -> list[float]:
        """By environment, and without regard to trips."""
        if self._reward is not None:
            return [float(self._reward(dict(zip(self._rewarded, x, strict=True)))) for x in healthy.tolist()]
        distances = map(math.dist, (healthy / self._scales).tolist(), repeat(self._scaled_nominal))
        count = float(len(self._rewarded))
        return [math.exp(-(distance**2.0) / count) for distance in distances]

    def _scale(self, tag: str) -> float:
        signal = self.prepared.plant.signals.get(tag)
        return (signal and signal.scale) or 0.1 * abs(self._point[tag]) or 1.0

    def _actions(
        self, actions: Sequence[str] | Mapping[str, tuple[float, float]] | None
    ) -> tuple[list[Handle], list[tuple[float, float, float]]]:
        if actions is None:
            taken = {block.output for block in self.prepared.blocks}
            taken |= {change.signal for change in self.prepared.changes}
            actions = [valve.tag for valve in self.prepared.plant.inputs if valve.tag not in taken]
        if not actions:
            raise InputError(
                'no valve is free; name set points, such as ["y1.sp"], or take another structure'
            )
        handles, ranges = [handle(self.prepared, name) for name in actions], []
        for name, moved in zip(actions, handles, strict=True):
            middle = self._point.get(TARGET.of(moved.signal), self._point[moved.signal])
            low = moved.low if math.isfinite(moved.low) else middle - self._scale(moved.signal)
            high = moved.high if math.isfinite(moved.high) else middle + self._scale(moved.signal)
            if isinstance(actions, Mapping):
                low, high = actions[name]
            if not low <= middle <= high:
                raise InputError(
                    f"the range {low:g}…{high:g} of {name} must hold its starting value, {middle:g}"
                )
            ranges.append((max(low, moved.low), middle, min(high, moved.high)))
        return handles, ranges
