"""What closing a loop does to a frequency response, and which further loop would do the most good.

Closing a loop changes the response by a matrix of rank one. So what any further loop would do to a quadratic
cost follows from three numbers for each frequency, and thousands are compared in milliseconds. The response
is taken at s = α + jω, where 1/α is the time that matters. An integrator is then merely costly, and the poles
to the right of α are counted by Nyquist's criterion.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from bumpless.design.dynamics.systems import Complex
from bumpless.design.synthesis.simc import FILTER_RATIOS
from bumpless.model.aspects import SETPOINT
from bumpless.model.solving.steady import Array

UNSTABLE = 1e3
"""What each growing mode adds to the logarithm of the cost."""
_POINTS_PER_DECADE, _FEWEST_POINTS, _SHARP = 8, 44, 0.15
_INTEGRAL_TIMES, _DERIVATIVE_TIMES = 5, 6
_MOST_PAIRS, _FEWEST_GAINS, _MOST_GAINS = 48, 12, 48
_GOOD_PEAK = 1.7  # of a loop's sensitivity; the cost rises beyond it
_USABLE_TRAVEL, _SATURATION_COST, _VIOLENCE = 0.7, 10.0, 0.3
_NOISY_TRAVEL = 0.12  # how far one standard deviation of noise may move a handle, in its range


class LoopLaw(NamedTuple):
    """A PID loop, with times in the plant's unit."""

    cv: str
    mv: str
    kc: float
    ti: float = math.inf
    td: float = 0.0

    @property
    def pair(self) -> tuple[str, str]:
        return self.cv, self.mv


Design = tuple[LoopLaw, ...]
"""Each slave comes before its master."""


def without(design: Design, out: Iterable[LoopLaw]) -> Design:
    """The design less these loops, and less their masters."""
    gone = list(out)
    for loop in design:
        if any(loop.mv == SETPOINT.of(slave.cv) for slave in gone):
            gone.append(loop)
    return tuple(loop for loop in design if loop not in gone)


class Sensor(NamedTuple):
    scale: float
    """Such an error may take a handle through its range. To hold an unstable plant, a quarter may."""
    noise: float
    every: float
    """The time between its samples."""


@dataclass(frozen=True, eq=False)
class OpenPlant:
    """A plant with some loops open, and what its responses to steps and to noise cost."""

    s: Complex
    """The first is real."""
    response: Complex
    """By frequency, signal and cause. The causes are the handles, and then the loads at their sizes."""
    signals: Sequence[str]
    handles: Sequence[str]
    """What a loop can move."""
    unstable: int
    mean_weights: Array
    peak_weights: Array
    """By signal, on its mean square and on its squared peak."""
    travel: Array
    """By signal, how far it can move down and up; infinite for all but valves."""
    ranges: Mapping[str, float]
    """Of each handle, and of each set point that a master may move."""
    sensors: Mapping[str, Sensor]
    usual: Collection[LoopLaw]
    """The loops that are there already, whose robustness is taken on trust."""

    @cached_property
    def rows(self) -> dict[str, int]:
        return {name: at for at, name in enumerate(self.signals)}

    @cached_property
    def noise_weights(self) -> Array:
        """By Parseval's theorem, on the squared response by frequency and signal."""
        return np.outer(np.gradient(self.s.imag) / math.pi, self.mean_weights + self.peak_weights)

    @cached_property
    def step_weights(self) -> Array:
        """A squared peak is about what each decade of frequency adds, which 1/|s| counts."""
        means = self.noise_weights * (2 * self.s.real / abs(self.s) ** 2)[:, None]
        return means + np.outer(np.gradient(self.s.imag) / (2 * math.pi * abs(self.s)), self.peak_weights)

    def closed(self, design: Design) -> ClosedPlant:
        opened = ClosedPlant(self, (), self.response, tuple(self.handles))
        return reduce(ClosedPlant.with_loop, design, opened)


@dataclass(frozen=True, eq=False)
class ClosedPlant:
    """Each loop's set point has taken the place of the handle that it moves."""

    opened: OpenPlant
    design: Design
    response: Complex
    handles: tuple[str, ...]
    differences: tuple[Complex, ...] = ()
    """1 + gK of each loop as it was closed. Their product is the determinant of the return difference."""

    def with_loop(self, loop: LoopLaw) -> ClosedPlant:
        row, column = self.opened.rows[loop.cv], self.handles.index(loop.mv)
        law = loop.kc * _form(self.opened.s, loop.ti, loop.td)
        difference = 1 + law * self.response[:, row, column]
        following = self.response[:, :, column] * (law / difference)[:, None]
        response = self.response - following[:, :, None] * self.response[:, None, row, :]
        response[:, :, column] = following
        handles = tuple(SETPOINT.of(loop.cv) if name == loop.mv else name for name in self.handles)
        return ClosedPlant(
            self.opened, (*self.design, loop), response, handles, (*self.differences, difference)
        )

    @cached_property
    def unstable(self) -> int:
        """How many modes grow faster than α."""
        differences = np.reshape(self.differences, (-1, len(self.opened.s)))
        ratios = differences[:, 1:] / differences[:, :-1]
        # All loops together can turn too fast for the grid. So can one, at a resonance that the next cancels.
        is_fast = ratios.real < 0
        turn = np.angle(ratios[~is_fast]).sum() + np.angle(np.where(is_fast, ratios, 1).prod(axis=0)).sum()
        turn -= np.angle(differences[:, -1]).sum()
        return abs(self.opened.unstable - round(turn / math.pi))

    @property
    def fragility(self) -> float:
        """What the new loops add to the cost's logarithm, by their peaks of sensitivity and violent gains."""
        opened, new = self.opened, [loop for loop in self._outer if loop not in self.opened.usual]
        peaks = np.array([abs(1 - self.effect(SETPOINT.of(loop.cv), loop.cv)).max() for loop in new])
        gains = np.array(
            [abs(x.kc) * opened.sensors[x.cv].scale / opened.ranges.get(x.mv, math.inf) for x in new]
        )
        return float(np.log(_fragility(peaks)).sum() + _VIOLENCE * np.log(np.maximum(gains, 1)).sum())

    @property
    def cost(self) -> float:
        """A logarithm. It also counts growing modes, fragile loops, and valves that run out of travel."""
        moves, (down, up) = self._loads[0].real, self.opened.travel.T[:, :, None]
        used = np.maximum(-moves / down, moves / up)
        total = self._quadratic + _SATURATION_COST * (np.clip(used - _USABLE_TRAVEL, 0, 2) ** 2).sum()
        return math.log(total + 1e-30) + self.fragility + UNSTABLE * self.unstable

    def effect(self, handle: str, signal: str) -> Complex:
        return self.response[:, self.opened.rows[signal], self.handles.index(handle)]

    def likeness(self, signal: str, handle: str) -> dict[str, tuple[float, float]]:
        """By each sensor, how closely a straight line in it gives the signal, from 0 to 1, and its slope.

        The responses to the handle count as much as those to all the loads.
        """
        opened, own = self.opened, self.opened.rows[signal]
        weights = np.gradient(opened.s.imag) / abs(opened.s)
        products = squares = np.zeros(len(opened.signals))
        for causes in (self._loads, self.response[:, :, [self.handles.index(handle)]]):
            size = weights @ _squared(causes[:, own]).sum(axis=1) or 1.0
            products = products + weights @ (causes * causes[:, [own]].conj()).real.sum(axis=2) / size
            squares = squares + weights @ _squared(causes).sum(axis=2) / size
        rows = {name: at for name in opened.sensors if products[at := opened.rows[name]]}
        return {
            x: (products[at] ** 2 / (squares[at] * squares[own]), products[at] / squares[at])
            for x, at in rows.items()
        }

    @property
    def _outer(self) -> list[LoopLaw]:
        return [loop for loop in self.design if SETPOINT.of(loop.cv) in self.handles]

    @property
    def _loads(self) -> Complex:
        return self.response[:, :, len(self.handles) :]

    @cached_property
    def _quadratic(self) -> float:
        columns = [self.handles.index(SETPOINT.of(loop.cv)) for loop in self._outer]
        noise = _squared(self.response[:, :, columns]) @ self._densities([loop.cv for loop in self._outer])
        steps = _squared(self._loads).sum(axis=2)
        return float((self.opened.step_weights * steps + self.opened.noise_weights * noise).sum())

    def _densities(self, sensors: Sequence[str]) -> Array:
        return np.array([self.opened.sensors[x].noise ** 2 * self.opened.sensors[x].every for x in sensors])

    def further_loops(self, also: Collection[tuple[str, str]] = ()) -> list[LoopLaw]:
        """For the most promising pairs that are free, and for those in `also`, the best tuning, best first.

        They have derivative action only where it helps to hold a plant that is unstable without them.
        """
        opened, taken = self.opened, {loop.cv for loop in self.design}
        sensors = [name for name in opened.sensors if name not in taken]
        handles = [name for name in self.handles if name in opened.ranges]
        if not (pairs := list(itertools.product(sensors, handles))):
            return []
        rows, columns = [opened.rows[x] for x in sensors], [self.handles.index(x) for x in handles]
        effects, seen = self.response[:, :, columns], self._loads[:, rows]

        def strength(weights: Array) -> Array:
            return np.asarray(weights[:, None, :] @ _squared(effects))

        # With t = K/(1 + gK), the cost changes by the sum of |t|²·square − 2·Re(t·cross).
        cross = seen @ self._loads.conj().transpose(0, 2, 1) @ (effects * opened.step_weights[:, :, None])
        square = _squared(seen).sum(axis=2)[:, :, None] * strength(opened.step_weights)
        square += self._densities(sensors)[:, None] * strength(opened.noise_weights)
        processes, cross, square = (x.reshape(len(opened.s), -1).T for x in (effects[:, rows], cross, square))
        ranges = np.array([opened.ranges[mv] for _, mv in pairs])
        scales, noise, _ = np.array([opened.sensors[cv] for cv, _ in pairs]).T
        bounds = np.column_stack(
            [ranges / scales * (4 if self.unstable else 1), _NOISY_TRAVEL * ranges / (noise + 1e-6 * scales)]
        )
        reach = abs(processes) * bounds.min(axis=1)[:, None]
        most = (_squared(cross) / (square.real + 1e-300) * np.minimum(reach, 1)).sum(axis=1)
        most += np.array([math.inf if pair in also else 0.0 for pair in pairs])
        order = [at for at in np.argsort(-most, kind="stable") if reach[at].max() > 1]
        order = order[: _MOST_PAIRS * (2 if self.unstable else 1)]
        count = int(np.clip(_FEWEST_GAINS * _MOST_PAIRS // (len(order) + 1), _FEWEST_GAINS, _MOST_GAINS))
        found = []
        for start in range(0, len(order), 4):  # so few fit the processor's cache
            batch = order[start : start + 4]
            tuned = self._best_tunings(
                processes[batch], cross[batch], square[batch].real, bounds[batch], count
            )
            found += [
                (cost, LoopLaw._make((*pairs[at], *law)))
                for at, (cost, law) in zip(batch, tuned, strict=True)
            ]
        return [law for cost, law in sorted(found) if cost < math.inf]

    @cached_property
    def _forms(self) -> tuple[list[tuple[float, float]], Complex]:
        """The integral and derivative times to try, and their laws at a gain of 1."""
        s = self.opened.s
        shortest, longest = 1 / abs(s[-1]), 1 / abs(s[0])
        integral = [*np.geomspace(min(60 * shortest, longest / 30), longest / 2, _INTEGRAL_TIMES), math.inf]
        derivative = np.geomspace(5 * shortest, longest / 10, _DERIVATIVE_TIMES)[: bool(self.unstable) * 99]
        times = [(float(ti), float(td)) for ti in integral for td in (0.0, *derivative) if td < ti]
        return times, np.array([_form(s, ti, td) for ti, td in times])

    def _best_tunings(
        self, processes: Complex, cross: Complex, square: Array, bounds: Array, count: int
    ) -> Iterator[tuple[float, tuple[float, float, float]]]:
        """The arrays are by pair and frequency, and gain axes for the form and the gain."""
        times, forms = self._forms
        curves = processes[:, None] * forms
        sizes = abs(curves) + 1e-300
        highest = np.minimum(bounds[:, :1], bounds[:, 1:] / abs(forms[:, -1]))
        highest = np.minimum(highest, 0.5 / sizes[..., -1])
        lowest = np.minimum(0.3 / sizes.max(axis=2), highest)
        gains = lowest[..., None] * (highest / lowest)[..., None] ** np.linspace(0, 1, count)
        gains = np.concatenate([gains, -gains], axis=2)

        powers = np.stack([np.ones_like(gains), 2 * gains, gains**2], axis=3)
        sensitivities = 1 / abs(
            powers @ np.stack([np.ones_like(sizes), curves.real, sizes**2], axis=2)
        )  # |S|²
        pulled = forms * cross[:, None]
        terms = [-2 * pulled.real, _squared(forms) * square[:, None] - 2 * (pulled * curves.conj()).real]
        sums = sensitivities @ np.stack(terms, axis=3)
        total = np.maximum(self._quadratic + gains * sums[..., 0] + gains**2 * sums[..., 1], 1e-30)
        left = self.unstable - _modes_stabilised(curves, gains)
        costs = np.log(total * _fragility(np.sqrt(sensitivities.max(axis=3)))) + UNSTABLE * left
        costs[(left < 0) | (left > self.unstable) | ~np.isfinite(costs)] = math.inf
        for of_pair, its_gains in zip(costs, gains, strict=True):
            form, gain = np.unravel_index(of_pair.argmin(), of_pair.shape)
            yield float(of_pair[form, gain]), (float(its_gains[form, gain]), *times[form])


def contour(horizon: float, period: float, poles: Complex) -> Complex:
    """The values of s, from 1/horizon up to the control rate. They lie closer beside the nearest poles."""
    lowest, highest, alpha = 1 / (3 * horizon), 1 / period, 1 / horizon
    count = max(_FEWEST_POINTS, round(_POINTS_PER_DECADE * math.log10(highest / lowest)))
    sharp = sorted(
        (x for x in poles if abs(x.real - alpha) < _SHARP * x.imag < _SHARP * highest / 2), key=abs
    )
    beside = [x.imag + share * abs(x.real - alpha) for x in sharp[:4] for share in (-2, -0.6, 0.6, 2)]
    return alpha + 1j * np.unique([0, *np.geomspace(lowest, highest, count), *beside])


def _form(s: Complex, ti: float, td: float) -> Complex:
    return 1 + (1 / ti) / s + td * s / (1 + td * s / FILTER_RATIOS[0])


def _squared(values: Complex) -> Array:
    return np.asarray(values.real**2 + values.imag**2)


def _fragility(peaks: Array) -> Array:
    return 1 + np.maximum(peaks - _GOOD_PEAK, 0) ** 2


def _modes_stabilised(curves: Complex, gains: Array) -> Array:
    """How many growing modes each gain takes away, from where the curves cross the real axis."""
    below = curves.imag < 0
    below[..., 0] = below[..., 1]
    # A curve that starts beyond −1 has half a crossing there.
    turns = (gains * curves[..., :1].real < -1) * np.where(below[..., :1], 1.0, -1.0)
    pair, form, at = np.nonzero(below[..., 1:] != below[..., :-1])
    before, after = curves[pair, form, at], curves[pair, form, at + 1]
    crossing = before.real + before.imag / (before.imag - after.imag) * (after.real - before.real)
    is_beyond = gains[pair, form] * crossing[:, None] < -1
    np.add.at(turns, (pair, form), is_beyond * np.where(after.imag < 0, 2, -2)[:, None])
    return np.asarray(turns * np.sign(gains))
