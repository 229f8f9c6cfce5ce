"""Lets any Python object control a scenario, one interval at a time."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bumpless.controllers.block import samples_every
from bumpless.engine.limits import sides
from bumpless.model.errors import InputError, SimulationError
from bumpless.model.plant import Plant, fold_name
from bumpless.model.signals import Output
from bumpless.results.run import Run
from bumpless.scenarios.changes import Manual, SetPoint
from bumpless.scenarios.scenario import Scenario
from bumpless.simulation.execution import Execution
from bumpless.simulation.lockstep import Handle, SideBySide, handle
from bumpless.simulation.preparation import prepare
from bumpless.simulation.simulate import as_run, as_scenario, layout_for_run


class Readings(Mapping[str, float]):
    """What the sensors read at one instant, faults included, by any spelling of an output's name."""

    def __init__(self, plant: Plant, time: float, places: Mapping[str, int], row: list[float]) -> None:
        self.time, self._plant, self._places, self._row = time, plant, places, row

    def __getitem__(self, name: str) -> float:
        return self._row[self._places[name if name in self._places else self._plant.find(name, Output).tag]]

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and self._plant.spellings.get(fold_name(name)) in self._places

    def get(self, name: str, default: Any = None) -> Any:
        return super().get(name, default) if name in self else default

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


@dataclass(frozen=True, eq=False, repr=False)
class Snapshot:
    """A stepper's whole state, for `Stepper.restore`."""

    _owner: object
    _memory: NDArray[np.float64]
    _state: tuple[Any, ...]


class Stepper:
    """A scenario that waits for Python at every `interval` (by default, every control period).

    Its own loops, faults and disturbances go on in between, and the numbers are exactly those of
    `simulate`. A move takes effect at the instant whose readings it answers.
    """

    def __init__(
        self, scenario: Scenario | Mapping[str, Any], *, interval: float | str | None = None
    ) -> None:
        self._prepared = prepare(as_scenario(scenario))
        self._periods = samples_every(self._prepared.plant, interval, self._prepared.timing.period)
        self._stepper = SideBySide[Execution](layout_for_run(self._prepared), lanes=1, machines=1)
        [self._lockstep] = self._stepper.locksteps
        tags = [output.tag for output in self._prepared.plant.outputs]
        self._columns = np.array(self._lockstep.places(tags), dtype=np.intp)
        self._places = {tag: place for place, tag in enumerate(tags)}
        self._handles: dict[str, Handle] = {}
        self.reset()

    def reset(self, *, seed: int | None = None) -> Readings:
        """Go back to t = 0, with another seed if given."""
        if seed is not None:
            self._prepared = replace(self._prepared, scenario=self._prepared.scenario.replace(seed=seed))
        lockstep = self._lockstep
        lockstep.start(0, Execution(self._prepared, lockstep.loop, lockstep.machine, 0))
        self._moves: list[tuple[float, Handle, float]] = []
        return self._look()

    @property
    def done(self) -> bool:
        """Whether the run has reached its end, or tripped."""
        return bool(self._lockstep.finished)

    def step(self, moves: Mapping[str, float] | None = None) -> Readings:
        """Make the moves, advance one interval, and return the new `readings`.

        `moves` holds valves that have no loop (`"xmv5"`) and set points (`"xmeas7.sp"`). Each stays
        where it is put; a valve is kept within its limits.
        """
        if self.done:
            raise InputError("the run is over; call result() for its record, or reset() to start again")
        checked = []  # all are checked first, so that a refused step has moved nothing
        for name, value in (moves or {}).items():
            if name not in self._handles:
                self._handles[name] = handle(self._prepared, name)
            checked.append((self._handles[name], self._handles[name].limited(value)))
        for moved, value in checked:
            moved.move(self._lockstep.running[0], value)
            self._moves.append((self.readings.time, moved, value))
        self._stepper.step(self._periods)
        return self._read(self._lockstep.row)

    def snapshot(self) -> Snapshot:
        """The present state: plant, controllers, pending events and records."""
        lockstep = self._lockstep
        state = (lockstep.running, lockstep.finished, lockstep.machine.tick, self._prepared)
        return Snapshot(self, lockstep.machine.memory.copy(), (self._copied(state), self._moves.copy()))

    def restore(self, snapshot: Snapshot) -> Readings:
        """Return to a snapshot of this stepper, as often as wanted."""
        if snapshot._owner is not self:
            raise InputError("this snapshot is another stepper's; restore it there")
        lockstep, (state, moves) = self._lockstep, snapshot._state
        self._prepared = state[-1]
        running, finished, lockstep.machine.tick, _ = self._copied(state)
        lockstep.replace(running, finished)
        lockstep.machine.memory[:], self._moves = snapshot._memory, moves.copy()
        return self._look()

    def result(self) -> Run:
        """Run to the end with no further moves. The record's scenario holds the moves, and so repeats it."""
        self._lockstep.advance(self._prepared.timing.last_sample + 1)
        self._look()
        scenario = self._prepared.scenario
        setpoints = [SetPoint(signal=h.signal, at=t, value=x) for t, h, x in self._moves if h.is_setpoint]
        manual = [Manual(loop=h.signal, at=t, value=x) for t, h, x in self._moves if not h.is_setpoint]
        scenario = scenario.replace(
            setpoints=[*scenario.setpoints, *setpoints], manual=[*scenario.manual, *manual]
        )
        prepared = replace(self._prepared, scenario=scenario)
        return as_run(replace(self._lockstep.finished[0], prepared=prepared))

    def _look(self) -> Readings:
        return self._read(self._lockstep.look())

    def _read(self, row: NDArray[np.float64]) -> Readings:
        lockstep = self._lockstep
        finished = lockstep.finished.get(0)
        if finished and finished.failure:
            raise SimulationError(finished.failure)
        time = finished.end_time if finished else self._prepared.timing.time(lockstep.running[0].agenda.now)
        self.readings = Readings(self._prepared.plant, time, self._places, row.take(self._columns).tolist())
        """The sensors' readings at the instant where the run waits; `readings.time` is its time."""
        return self.readings

    def _copied(self, state: tuple[Any, ...]) -> tuple[Any, ...]:
        """A deep copy that shares all that never changes, and the machine."""
        prepared, loop, machine = self._prepared, self._lockstep.loop, self._lockstep.machine
        shared: list[object] = [prepared, *vars(prepared).values(), *prepared.faults, *prepared.changes]
        shared += [*prepared.switches, *(switch.configuration for switch in prepared.switches)]
        shared += [loop, *vars(loop).values(), machine, *machine.lanes, *sides(prepared.plant)]
        return copy.deepcopy(state, {id(each): each for each in shared})
