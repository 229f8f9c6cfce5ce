"""Skogestad's SIMC rule for one PI or PID loop, from a frequency response."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bumpless.design.dynamics.systems import Complex
from bumpless.model.solving.steady import Array

MAX_SENSITIVITY = 1.8  # the rule itself gives 1.59 for a lag and 1.70 for an integrator
_FIT_PHASE = -0.75 * math.pi  # here a fit to two lags comes close to the half rule's
_PID_PHASE = math.radians(-200)
_STEP = 1.2
_SLOWER = _STEP ** np.arange(100)
FILTER_RATIOS = (10, 4, 2)  # of td to its filter: the loop's own default, and those for noisy sensors
_DIGITS = 3


@dataclass(frozen=True)
class Setting:
    """The law kc·(1 + 1/(ti·s) + td·s/(filter·s + 1)), and the closed-loop time constant that it aims at."""

    kc: float
    ti: float
    closed_loop_time: float
    td: float = 0.0
    filter: float = 0.0
    period: float = 0.0
    """The control period, half of which a backward difference adds to the filter."""

    def response(self, omega: Array) -> Complex:
        s = 1j * omega
        return self.kc * (1 + 1 / (s * self.ti) + self.td * s / ((self.filter + self.period / 2) * s + 1))

    def rounded(self) -> "Setting":
        """As it is written into a structure."""
        kc, ti, td, lag = (float(f"{x:.{_DIGITS}g}") for x in (self.kc, self.ti, self.td, self.filter))
        return replace(self, kc=kc, ti=ti, td=td, filter=lag)


@dataclass(frozen=True)
class Bounds:
    """The shortest closed-loop time constant, and the largest gains on an error and on noise."""

    shortest: float
    gain: float
    noise_gain: float
    period: float

    def largest_gain(self, setting: Setting) -> float:
        """The largest kc with these derivative settings."""
        return min(self.gain, self.noise_gain / (1 + setting.td / (setting.filter + self.period)))


@dataclass(frozen=True)
class Model:
    """gain·exp(−dead_time·s)/(lag·s + 1). An integrator is a very long lag with a gain to match."""

    gain: float
    lag: float
    dead_time: float
    lead: float = 0.0
    """The derivative time of a series PID law: it cancels a second lag, or a third of the dead time."""
    filter_ratio: float = FILTER_RATIOS[0]
    period: float = 0.0

    def simc(self, closed_loop_time: float) -> Setting:
        """kc = τ/(k·(τc + θ)) and ti = min(τ, 4·(τc + θ)), turned from the series form into the parallel."""
        span = closed_loop_time + self.dead_time
        kc, ti = self.lag / (self.gain * span), min(self.lag, 4 * span)
        factor = 1 + self.lead / ti
        td = self.lead / factor
        return Setting(kc * factor, ti * factor, closed_loop_time, td, td / self.filter_ratio, self.period)


def direction(process: Complex) -> float:
    """+1 if the output rises in the long run, be it to a new level or in a ramp; else −1."""
    return math.copysign(1, process[0].real - process[0].imag)


def fit(omega: Array, process: Complex) -> Model:
    """The model with the process's slowest gain, and with its size and phase where it lags by 135°."""
    sign = direction(process)
    phase, size = np.unwrap(np.angle(sign * process)), np.abs(process)
    past = np.flatnonzero(phase[1:] <= _FIT_PHASE)
    at = past[0] + 1 if past.size else len(omega) - 1
    around = [at, at - 1]
    frequency = float(np.interp(_FIT_PHASE, phase[around], omega[around]))
    there = math.exp(np.interp(math.log(frequency), np.log(omega), np.log(size + 1e-300)))
    gain = max(size[0], there)
    lag = math.sqrt((gain / there) ** 2 - 1) / frequency
    dead_time = (-_FIT_PHASE - math.atan(frequency * lag)) / frequency
    # Without a lag the rule gives pure integral action, which kc and ti cannot state.
    return Model(sign * gain, max(lag, dead_time / 3), dead_time)


def _with_second_lag(omega: Array, process: Complex) -> Model:
    """The best fit with two lags, up to where the process lags by 200°, as a model for a PID law."""
    from scipy.optimize import minimize_scalar

    s, plain = 1j * omega, fit(omega, process)
    lagging = np.unwrap(np.angle(direction(process) * process)) < _PID_PHASE
    band = ~np.maximum.accumulate(lagging) & (abs(process) > 0)

    def misfit(logarithm: float) -> float:
        rest = process * (math.exp(logarithm) * s + 1)
        model = fit(omega, rest)
        ratio = (rest * (model.lag * s + 1) * np.exp(model.dead_time * s) / model.gain)[band]
        return float(np.sum(abs(np.log(ratio)) ** 2))

    lags = np.log(
        np.geomspace(
            plain.dead_time / 10,
            min(plain.lag, 3 * plain.dead_time + math.sqrt(plain.lag * plain.dead_time)),
            12,
        )
    )
    at = int(np.argmin([misfit(x) for x in lags]))
    second = math.exp(minimize_scalar(misfit, bounds=sorted(lags[[max(at - 1, 0), min(at + 1, 11)]])).x)
    model = fit(omega, process * (second * s + 1))
    if second < model.dead_time / 3:
        return replace(plain, lead=plain.dead_time / 3)
    return replace(model, lag=max(model.lag, second), lead=min(model.lag, second))


def fastest(omega: Array, processes: list[Complex], bounds: Bounds, *, pid: bool) -> tuple[Model, Setting]:
    """A model of the first process, and its fastest setting that keeps a margin on each of them."""
    if not pid:
        model = fit(omega, processes[0])
        return model, _robust_setting(omega, model, processes, bounds)
    whole = replace(_with_second_lag(omega, processes[0]), period=bounds.period)
    models = [replace(whole, filter_ratio=ratio) for ratio in FILTER_RATIOS]
    found = [(model, _robust_setting(omega, model, processes, bounds)) for model in models]
    best = min(found, key=lambda each: each[1].closed_loop_time)
    # Where dead time or noise dominates, so much derivative action costs more than it brings.
    plain = fit(omega, processes[0])
    mild = replace(plain, lead=plain.dead_time / 20, filter_ratio=FILTER_RATIOS[-1], period=bounds.period)
    other = _robust_setting(omega, mild, processes, bounds)
    return (mild, other) if abs(other.kc / other.ti) > _STEP * abs(best[1].kc / best[1].ti) else best


def _robust_setting(omega: Array, model: Model, processes: list[Complex], bounds: Bounds) -> Setting:
    """The first from τc = max(θ, the shortest) up."""
    for closed_loop_time in max(model.dead_time, bounds.shortest) * _SLOWER:
        setting = model.simc(closed_loop_time)
        if abs(setting.kc) <= bounds.largest_gain(setting) and all(
            _is_robust(setting.response(omega) * g) for g in processes
        ):
            break
    return setting


def _is_robust(loop: Complex) -> bool:
    """Whether the Nyquist curve keeps its distance from −1, and does not go round it."""
    if np.abs(1 + loop).min() < 1 / MAX_SENSITIVITY:
        return False
    start = np.unwrap(np.angle(1 + loop[::-1]))[-1]  # −90° for each integrator, if it does not
    return bool(abs(start + 0.75 * math.pi) < math.pi)
