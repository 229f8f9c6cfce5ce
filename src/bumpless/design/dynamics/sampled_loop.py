"""The eigenvalues of a closed loop as it runs: with every sample period, hold and dead time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from bumpless.design.dynamics import inner_delays
from bumpless.design.dynamics.closed_loop import PADE_ORDER, SteadyState
from bumpless.design.dynamics.lifting import Clock, Clocked, Lifted, clocked, hold, lift, shift_register
from bumpless.design.dynamics.parts import APPLIED, Part
from bumpless.design.dynamics.systems import (
    NEUTRAL,
    Complex,
    Delay,
    Hold,
    StateSpace,
    Stored,
    bilinear,
    connect,
    leading_to,
    loop_gain,
    pade,
    rational_response,
    sampled,
    stepwise,
)

_DEAD = 1e-12  # what a mode that counts as gone leaves after a control period
_RESOLVED = 1e-6  # of the slowest mode, what another must leave after a common period to show in it
_CLEAR_GROWTH = 3.0  # as a logarithm; more than the choice of a run's last instant can explain
_FEW_STORED, _MOST_STORED = 150, 1500  # values in the dead times, each a row of an eigenvalue problem
_SHORT, _LONG_ORDER = 50, 10  # periods that are always stored; the order of each half of a Padé term
_CLEAR_RATE, _CLEAR_DAMPING = 1e-8, 1e-4  # in a control period, and a ratio; beyond a reduced model's errors

Control = Part | StateSpace | Delay
"""A `StateSpace` among them is discrete, and samples at every control instant."""


def sampled_loop(
    steady: SteadyState, controls: Sequence[Control], driven: Sequence[str], *, reduce: bool
) -> SampledLoop:
    """The process under `controls`, which lead from `sensor.true` to the `driven` valves.

    `reduce` lets a small model stand in for a large process. `stable` is the same, but not every eigenvalue.
    """
    quick = SampledLoop(steady, controls, driven, _FEW_STORED, reduce)
    loop = SampledLoop(steady, controls, driven, _MOST_STORED, reduce) if quick.doubt else quick
    if loop.is_reduced and not loop.is_clear:
        return sampled_loop(steady, controls, driven, reduce=False)
    return loop


class SampledLoop:
    """Dead times are exact as far as they fit into `room` stored values, and checked Padé terms beyond."""

    def __init__(
        self, steady: SteadyState, controls: Sequence[Control], driven: Sequence[str], room: int, reduce: bool
    ) -> None:
        self._steady, self._period, self._driven = steady, steady.period, driven
        self._controls = leading_to(controls, driven)
        process, *dead_times = steady.process
        assert isinstance(process, Part)
        paths = [Delay(valve, valve + APPLIED, 0.0) for valve in driven]
        paths += [
            replace(each, source=each.source.removesuffix(APPLIED))
            for each in dead_times
            if isinstance(each, Delay) and each.source.removesuffix(APPLIED) in driven
        ]
        inner = [x for x in dead_times if isinstance(x, Delay) and x.source in process.outputs and x.time]
        wired = [name for part in (*self._controls, *inner) for name in part.inputs]
        wired += [path.target for path in (*paths, *inner)]
        small = steady.reduced_process(frozenset(wired)) if reduce else None
        self._process, self.is_reduced = small or steady.model_of(process), small is not None
        self._exact_up_to = math.inf
        if inner:
            opened, paths = inner_delays.with_valves_apart(self._process, paths, inner)
            held = [replace(path, time=path.time + steady.period / 2) for path in paths]
            around = [*map(self._continuous, self._controls), *held]
            self._process, self._exact_up_to = inner_delays.closed(opened, inner, around)
        self._paths = [replace(path, time=round(path.time / steady.period, 6)) for path in paths]
        """From the valves to the process, with their times in control periods."""
        self._in_blocks: list[Delay] = []
        """The whole periods of the controllers' own dead times."""
        for at, part in enumerate(self._controls):
            if isinstance(part, Stored):
                whole, rest = divmod(round(part.time / steady.period, 6), 1)
                self._in_blocks.append(Delay(part.source, f"{part.target} whole periods", whole))
                self._controls[at] = _part_of_a_period(self._in_blocks[-1].target, part.target, rest)
        self._long = _too_long_to_store([*self._paths, *self._in_blocks], room)

    @cached_property
    def eigenvalues(self) -> Complex:
        """Per unit of the plant's time, the rightmost first. The neutral ones are exactly 0."""
        if not self._driven:
            values = np.linalg.eigvals(self._process.A) * self._period + 0j
        elif self._lifted.periods == 1:
            values = self._lifted.logarithms[self._lifted.logarithms.real > math.log(_DEAD)]
        else:
            values = _unfolded(self._lifted, lift([*self._averaged, *self._pade_terms]).logarithms)
        values[np.abs(values) < NEUTRAL] = 0
        return values[np.argsort(-values.real, kind="stable")] / self._period

    @property
    def growth_rate(self) -> float:
        return float(self.eigenvalues[self.eigenvalues != 0].real.max(initial=-np.inf))

    @property
    def stable(self) -> bool:
        return self.growth_rate * self._period < -1e-3 * NEUTRAL

    @property
    def is_clear(self) -> bool:
        """Whether small errors in the model could not change `stable`."""
        modes = self.eigenvalues[self.eigenvalues != 0] * self._period
        margins = np.maximum(_CLEAR_RATE, _CLEAR_DAMPING * abs(modes))
        return bool((modes.real > margins).any() or (modes.real < -margins).all())

    @cached_property
    def doubt(self) -> str:
        """Why an approximation could have decided `stable`; empty if none can have."""
        growing = self.eigenvalues[self.eigenvalues.real > 0] if self._exact_up_to < math.inf else None
        if growing is not None and not (abs(growing) < self._exact_up_to).any():
            return (
                "a delay within the plant is taken as Padé terms, and a signal comes back to it undamped at "
                "frequencies where those are wrong"
            )
        if not self._driven:
            return ""
        lifted = self._lifted
        if not lifted.repeats and abs(self.growth_rate) * self._period * lifted.periods < _CLEAR_GROWTH:
            return (
                f"the sample periods do not repeat within {lifted.periods:,} control periods, and the loop "
                "neither grows nor decays clearly in that time"
            )
        if self._long and not self._pade_terms_are_harmless():
            longest = max(path.time for path in self._long)
            return (
                f"a dead time of {longest:,.0f} control periods is taken as a Padé term, and the loop "
                "has a high gain at frequencies where that term is wrong"
            )
        return ""

    @cached_property
    def _lifted(self) -> Lifted:
        controls = [system for part in self._controls for system in self._exact(part)]
        return lift([*self._plant, *self._pade_terms, *controls])

    @cached_property
    def _plant(self) -> list[StateSpace]:
        """From the valves' commands to `sensor.true`, over one control period, less the Padé terms."""
        names = [path.target for path in self._paths]
        lateness = np.array([path.time % 1 for path in self._paths])
        process = connect([self._process], names, self._process.outputs)
        systems = [stepwise(sampled(process, self._period, lateness), self._period)]
        stored = [path for path in self._paths if path not in self._long]
        for valve in self._driven:
            systems.append(
                shift_register(valve, {x.target: int(x.time) for x in stored if x.source == valve})
            )
        short = (each for each in self._in_blocks if each not in self._long)
        return systems + [shift_register(each.source, {each.target: int(each.time)}) for each in short]

    @cached_property
    def _pade_terms(self) -> list[StateSpace]:
        return [_long_dead_time(path) for path in self._long]

    def _continuous(self, part: Control) -> StateSpace | Delay:
        if not isinstance(part, StateSpace):
            return self._steady.linear([part])[0]
        rates = replace(part, A=(part.A - np.eye(len(part.A))) / self._period, B=part.B / self._period)
        return bilinear(rates, self._period)

    def _exact(self, part: Control) -> list[StateSpace | Clocked]:
        period = self._period
        if isinstance(part, StateSpace):
            return [part]
        if isinstance(part, Part):
            system = stepwise(part.slopes(self._steady.point), part.period)
            clock = Clock.of(part.period / period, part.phase / period)
            return [clocked(system, clock) if clock.every > 1 else system]
        if not isinstance(part, Hold):
            return [pade(part, 0)]
        taking, sending = (Clock.of(part.every / period, (part.phase + x) / period) for x in (0, part.late))
        if not part.late:
            return [hold(part.source, part.target, taking)]
        taken, earlier = f"{part.target} taken", f"{part.target} taken earlier"
        return [
            hold(part.source, taken, taking),
            shift_register(taken, {earlier: 1}),
            hold(earlier, part.target, sending),
        ]

    @cached_property
    def _averaged(self) -> list[StateSpace]:
        """The loop at one rate, with each slower hold as a dead time. It is open at the Padé terms."""
        discrete = [part for part in self._controls if isinstance(part, StateSpace)]
        others = self._steady.linear(part for part in self._controls if not isinstance(part, StateSpace))
        given = [*self._process.outputs, *(name for part in discrete for name in part.outputs)]
        controls = connect(others, given, [name for part in others for name in part.outputs], PADE_ORDER)
        return [*self._plant, *discrete, stepwise(bilinear(controls, -self._period), self._period)]

    def _at_pade_terms(self, z: Complex) -> tuple[Complex, Complex, Complex]:
        """Their responses; and those from their outputs round to their inputs, open and closed there.

        The terms hold most of the states, so it is far quicker to close the loop at each frequency.
        """
        terms = np.stack([rational_response(term, z)[:, 0, 0] for term in self._pade_terms], axis=1)
        rest = connect(self._averaged, [x.target for x in self._long], [x.source for x in self._long])
        opened = rational_response(rest, z)
        return terms, opened, opened @ np.linalg.inv(np.eye(len(self._long)) - terms[:, :, None] * opened)

    def _pade_terms_are_harmless(self) -> bool:
        """By the small-gain theorem: whether their errors are too small to move a pole across the circle."""
        lengths, modes = np.floor([path.time for path in self._long]), self.eigenvalues * self._period
        lowest = 1 / lengths.max()
        angles = np.unique([*np.geomspace(lowest, np.pi, 400), *np.clip(abs(modes.imag), lowest, np.pi)])
        terms, opened, closed = self._at_pade_terms(np.exp(1j * angles))
        errors = np.maximum.accumulate(abs(terms - np.exp(-1j * np.outer(angles, lengths))))
        # Either the errors are small, or no phase at all could matter. Both leave room for peaks in between.
        safe = (loop_gain(closed * errors[:, None, :]) < 0.5) | (loop_gain(opened) < 0.9)
        # One growing mode at a frequency where the terms are right settles the matter too.
        return bool(safe.all() or (abs(modes[modes.real > 0]) < angles[safe.argmin()] / 2).any())


def _too_long_to_store(paths: Sequence[Delay], room: int) -> list[Delay]:
    """The longest dead times, as few as leave the others room. Those of one valve share their storage."""
    stored, long = sorted(paths, key=lambda path: path.time), []
    while stored and stored[-1].time > _SHORT:
        if sum({path.source: int(path.time) for path in stored}.values()) <= room:
            break
        long.append(stored.pop())
    return long


def _part_of_a_period(source: str, target: str, share: float) -> StateSpace:
    """That share of the way from the present sample to the one before."""
    a, b, c, d = np.reshape([0, 1, share, 1 - share], (4, 1, 1))
    return StateSpace(a, b, c, d, (source,), (target,))


def _long_dead_time(path: Delay) -> StateSpace:
    """A discrete Padé term for its whole periods."""
    half = int(path.time) / 2
    halves = [Delay(path.source, "halfway", half), Delay("halfway", path.target, half)]
    return stepwise(bilinear(connect(halves, path.inputs, path.outputs, _LONG_ORDER), -1.0), 1.0)


def _unfolded(lifted: Lifted, averaged: Complex) -> Complex:
    """The eigenvalues per control period, with what lifting hides taken from those of the averaged loop.

    It hides the modes that die within the common period, and a frequency's whole turns in that time.
    """
    floor = lifted.logarithms.real.max(initial=-np.inf) + math.log(_RESOLVED)
    exact = lifted.logarithms[lifted.logarithms.real > floor]
    averaged = averaged[averaged.real > math.log(_DEAD)] * lifted.periods
    if averaged.size:
        gaps = averaged - exact[:, None]
        turns = 2j * np.pi * np.round(gaps.imag / (2 * np.pi))
        nearest = np.abs(gaps - turns).argmin(axis=1)
        exact = exact + turns[np.arange(len(exact)), nearest]
    return np.concatenate([exact / lifted.periods, averaged[averaged.real <= floor] / lifted.periods])
