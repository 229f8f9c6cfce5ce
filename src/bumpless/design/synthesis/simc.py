"""Skogestad's SIMC rule for one PI loop, from a frequency response."""

import math
from dataclasses import dataclass

import numpy as np

from bumpless.design.dynamics.systems import Complex
from bumpless.model.solving.steady import Array

MAX_SENSITIVITY = 1.8  # the rule itself gives 1.59 for a lag and 1.70 for an integrator
_FIT_PHASE = -0.75 * math.pi  # here a fit to two lags comes close to the half rule's
_SLOWER = 1.2 ** np.arange(100)


@dataclass(frozen=True)
class Setting:
    """A PI law, and the closed-loop time constant that it aims at."""

    kc: float
    ti: float
    closed_loop_time: float

    def response(self, omega: Array) -> Complex:
        return self.kc * (1 + 1 / (1j * omega * self.ti))


@dataclass(frozen=True)
class FirstOrder:
    """gain·exp(−dead_time·s)/(lag·s + 1). An integrator is a very long lag with a gain to match."""

    gain: float
    lag: float
    dead_time: float

    def simc(self, closed_loop_time: float) -> Setting:
        """kc = τ/(k·(τc + θ)) and ti = min(τ, 4·(τc + θ))."""
        span = closed_loop_time + self.dead_time
        return Setting(self.lag / (self.gain * span), min(self.lag, 4 * span), closed_loop_time)


def direction(process: Complex) -> float:
    """+1 if the output rises in the long run, be it to a new level or in a ramp; else −1."""
    return math.copysign(1, process[0].real - process[0].imag)


def fit(omega: Array, process: Complex) -> FirstOrder:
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
    return FirstOrder(sign * gain, max(lag, dead_time / 3), dead_time)


def robust_setting(
    omega: Array, model: FirstOrder, processes: list[Complex], shortest: float, largest_gain: float
) -> Setting:
    """The fastest setting from τc = max(θ, `shortest`) up that keeps its margin on each of the processes."""
    for closed_loop_time in max(model.dead_time, shortest) * _SLOWER:
        setting = model.simc(closed_loop_time)
        if abs(setting.kc) <= largest_gain and all(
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
