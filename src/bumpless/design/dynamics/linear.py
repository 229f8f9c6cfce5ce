"""The exact linear model of a plant with any loops closed."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bumpless.controllers.block import Block, OperatorSetPoint
from bumpless.controllers.loop import Loop
from bumpless.controllers.names import Names
from bumpless.controllers.structure import STABILISING, Structure, internal_signals
from bumpless.design.dynamics.closed_loop import (
    PADE_ORDER,
    AnyStructure,
    SteadyState,
    in_service,
)
from bumpless.design.dynamics.integrators import LongRun, long_run, steady_gains
from bumpless.design.dynamics.parts import APPLIED, Part
from bumpless.design.dynamics.resting.corners import misleading_slope
from bumpless.design.dynamics.resting.design_point import design_point, warn_of_departures
from bumpless.design.dynamics.sampled_loop import SampledLoop, sampled_loop
from bumpless.design.dynamics.systems import (
    Complex,
    Delay,
    StateSpace,
    connect,
    frequency_response,
    leading_to,
)
from bumpless.design.measures import gains
from bumpless.model.aspects import SETPOINT, TARGET, signal_of
from bumpless.model.errors import InputError, at_place, import_extra
from bumpless.model.plant import Plant
from bumpless.model.signals import Input
from bumpless.model.solving.steady import Array

MAX_PADE_ORDER = 12
_TRACE = 1e-7


@dataclass(frozen=True, eq=False, repr=False)
class LinearModel:
    """A plant and its closed loops, linearised at their steady state. Made by `linearise`.

    Signals are deviations in engineering units. Frequencies are in radians, and eigenvalues are per unit,
    of the plant's time.
    """

    _steady: SteadyState
    _blocks: tuple[Block, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]

    def __repr__(self) -> str:
        return f"<LinearModel of {self.plant.name}: {len(self.inputs)} inputs, {len(self.outputs)} outputs>"

    @property
    def plant(self) -> Plant:
        return self._steady.plant

    @property
    def point(self) -> dict[str, float]:
        """The steady value of every signal: the plant's, the set points and the structure's own."""
        names = (*self.plant.signals, *(block.output for block in self._steady.blocks))
        return {name: self._steady.point[name] for name in names}

    @property
    def controlled(self) -> tuple[str, ...]:
        """The signals that closed loops control."""
        return tuple(dict.fromkeys(block.cv for block in self._blocks if isinstance(block, Loop)))

    @property
    def scales(self) -> dict[str, float]:
        """The plant's scales for those inputs and outputs that have one. A set point has its signal's."""
        signals = {name: self.plant.signals.get(signal_of(name)) for name in self.outputs + self.inputs}
        return {name: signal.scale for name, signal in signals.items() if signal and signal.scale}

    def response(self, frequencies: ArrayLike) -> Complex:
        """G(jω) with exact dead times, indexed by frequency, output and input."""
        try:
            omega = np.atleast_1d(np.asarray(frequencies, dtype=float))
        except (TypeError, ValueError):
            omega = np.empty(0)
        if omega.ndim != 1 or not omega.size or not (np.isfinite(omega) & (omega >= 0)).all():
            raise InputError(
                f"give frequencies as a list of numbers from 0 up, in rad/{self.plant.time_unit}"
            )
        result = np.empty((len(omega), len(self.outputs), len(self.inputs)), dtype=complex)
        if not omega.all():
            result[omega == 0] = self.steady_gains()
        if omega.any():
            result[omega > 0] = frequency_response(self._parts, self.inputs, self.outputs, omega[omega > 0])
        return result

    def steady_gains(self) -> Array:
        """G(0), by output and input. An output that integrates an input is an error that names both."""
        return steady_gains(self._long_run, self.inputs, self.outputs)

    def _is_felt(self, gains: Array) -> NDArray[np.bool_]:
        """By output and input, whether a whole stroke moves the output by more than a trace of its size."""
        point, strokes = self._steady.point, {x.tag: x.high - x.low for x in self.plant.inputs}
        sizes = np.array([self.scales.get(name) or abs(point.get(name, 0.0)) for name in self.outputs])
        moves = [min(strokes.get(x, np.inf), 100 * self.scales.get(x, np.inf)) for x in self.inputs]
        return np.abs(gains) >= _TRACE * sizes[:, None] / moves

    @cached_property
    def _long_run(self) -> LongRun:
        found = long_run(self.state_space(pade_order=0))
        # An integrator keeps what a delay holds back, so there its length counts even at rest.
        if found.ramps and (self.plant.dead_times or self.plant.delays):
            return long_run(self.state_space(pade_order=2))
        return found

    def state_space(self, pade_order: int = PADE_ORDER) -> StateSpace:
        """The matrices A, B, C and D, with each dead time as a Padé term. Order 0 leaves dead times out."""
        if pade_order not in range(MAX_PADE_ORDER + 1):
            raise InputError(
                f"pade_order must be a whole number from 0 to {MAX_PADE_ORDER}, not {pade_order!r}"
            )
        return connect(leading_to(self._parts, self.outputs), self.inputs, self.outputs, int(pade_order))

    def to_control(self, pade_order: int = PADE_ORDER) -> Any:
        """The model as a python-control `StateSpace`. That package allows no dot, so x.sp becomes x_sp."""
        control, system = import_extra("control", "control"), self.state_space(pade_order)
        inputs, outputs = (
            [name.replace(".", "_") for name in names] for names in (self.inputs, self.outputs)
        )
        return control.ss(system.A, system.B, system.C, system.D, inputs=inputs, outputs=outputs)

    @property
    def eigenvalues(self) -> Complex:
        """The closed-loop eigenvalues, the rightmost first. Exactly neutral ones are given as 0.

        They are ln(z)/T for the poles z of the sampled loop, where T is the common period of the
        controllers and analysers. Modes that die within one control period are left out.
        """
        return self._whole_loop.eigenvalues

    @property
    def growth_rate(self) -> float:
        """The largest real part of an eigenvalue, leaving aside the neutral ones; −∞ if there is no other."""
        return self._whole_loop.growth_rate

    @property
    def stable(self) -> bool:
        """Whether every mode decays, apart from neutral ones such as the level of a tank without a loop.

        It warns if an approximation could have decided the answer, and if the steady state lies on a corner
        or in a flat region of a block.
        """
        if self._doubt:
            warnings.warn(f"stable is uncertain: {self._doubt}; check it by simulation", stacklevel=2)
        return self._loop.stable

    @cached_property
    def _doubt(self) -> str:
        overridden = next(iter(self._steady.overridden.values()), "")
        return (
            overridden or self._loop.doubt or misleading_slope(self.plant, self._blocks, self._steady.point)
        )

    @cached_property
    def _loop(self) -> SampledLoop:
        return self._closed_by(())

    @cached_property
    def _whole_loop(self) -> SampledLoop:
        return self._closed_by((), reduce=False) if self._loop.is_reduced else self._loop

    def _closed_by(self, laws: Sequence[StateSpace], *, reduce: bool = True) -> SampledLoop:
        """The loop with further discrete controllers, from the model's outputs to its inputs."""
        valves = [name for law in laws for name in law.outputs if name in self.plant.signals]
        return sampled_loop(self._steady, [*self._controls, *laws], [*self._driven, *valves], reduce=reduce)

    @cached_property
    def _driven(self) -> list[str]:
        return [block.output for block in self._blocks if block.output in self.plant.signals]

    @cached_property
    def _controls(self) -> list[Part | Delay]:
        """From `sensor.true` to the valves' commands."""
        parts = (part for block in self._blocks for part in self._steady.parts[block.output])
        return [*self._steady.sensors, *parts]

    @cached_property
    def _parts(self) -> list[StateSpace | Delay]:
        hold = dict.fromkeys(self._driven, self._steady.period / 2)
        holds = [
            Delay(valve.tag, valve.tag + APPLIED, hold.get(valve.tag, 0.0)) for valve in self.plant.inputs
        ]
        # A set point that is moved from outside stands in for the operator's target.
        targets = [name.removesuffix(SETPOINT) + TARGET for name in self.inputs if name.endswith(SETPOINT)]
        operator = [
            Delay(name.removesuffix(TARGET) + SETPOINT, name, 0.0)
            for name in targets
            if name not in self.inputs
        ]
        return [*self._steady.linear((*self._steady.process, *self._controls)), *holds, *operator]


def linearise(
    plant: Plant,
    structure: AnyStructure = STABILISING,
    *,
    inputs: gains.Names | None = None,
    outputs: gains.Names | None = None,
    open: gains.Names = (),
    mode: str | int = "base",
    period: float | str | None = None,
    structures: Mapping[str, Structure] | None = None,
    parameters: Mapping[str, float] | None = None,
) -> LinearModel:
    """Find the steady state of a plant under a structure, and linearise both there by exact derivatives.

    Parameters
    ----------
    structure
        A name, or a `Structure`. "none" is the plant alone.
    inputs
        Valves, set points such as "xmeas21.sp", disturbances, or a structure's own signals. By default
        the valves and set points that no loop moves, and then the disturbances.
    outputs
        Readings, or anything that a block writes. By default all the plant's outputs.
    open
        Loops to put in manual once the steady state is found, each named by what it moves. A master that
        then moves no valve goes to manual too.
    mode, period, structures, parameters
        The operating mode, the control period, further named structures and other values of the plant's
        parameters, as in a scenario. The set points stay those of the mode.
    """
    steady = design_point(plant, structure, mode, period, structures, parameters)
    warn_of_departures(steady, mode)
    for text in steady.overridden.values():
        warnings.warn(f"the plant would not stay where it is linearised: {text}", stacklevel=2)
    return model_at(steady, inputs, outputs, open)


def model_at(
    steady: SteadyState,
    inputs: gains.Names | None = None,
    outputs: gains.Names | None = None,
    open: gains.Names = (),
) -> LinearModel:
    """`linearise` at a steady state that is already known."""
    plant = steady.plant
    names = Names(plant, internal_signals(plant, steady.blocks))
    written = [block.output for block in steady.blocks if not isinstance(block, OperatorSetPoint)]
    with at_place("open"):
        opened = [names.writable(name) for name in gains.split_names(open)]
        for name in opened:
            if name not in written:
                raise InputError(f"no loop moves {name}; the loops move {gains.listed(written)}")
    serving = in_service(plant, steady.blocks, [*opened, *steady.held])
    moved = {block.output: block for block in serving if not isinstance(block, OperatorSetPoint)}
    read = dict.fromkeys(name for block in moved.values() for name in block.inputs)

    free = [valve.tag for valve in plant.inputs]
    free += dict.fromkeys(name.replace(TARGET, SETPOINT) for name in read if name not in plant.signals)
    free = [name for name in free if name not in moved]
    free += [name for name in read if name.endswith(TARGET) and name.replace(TARGET, SETPOINT) in moved]
    free += [disturbance.tag for disturbance in plant.disturbances]
    with at_place("inputs"):
        causes = tuple(free) if inputs is None else _named(inputs, names)
        for name in causes:
            if name in moved:
                raise InputError(
                    f"{name} is moved by a loop ({moved[name].describe()}); "
                    f'start from a structure without that loop, or in Python add open=["{name}"]'
                )
            if name not in free and not isinstance(plant.signals.get(name), Input):
                raise InputError(f"{name} is no input of this structure; choose from {gains.listed(free)}")
    with at_place("outputs"):
        effects = tuple(output.tag for output in plant.outputs) if outputs is None else _named(outputs, names)
    return LinearModel(
        steady, tuple(block for block in serving if block.output not in causes), causes, effects
    )


def _named(given: gains.Names, names: Names) -> tuple[str, ...]:
    found = tuple(map(names.readable, gains.split_names(given)))
    if not found:
        raise InputError("name at least one signal")
    for name in found:
        if found.count(name) > 1:
            raise InputError(f"{name} is named twice; keep one")
    return found
