"""Tells from the end of a run whether a signal is at rest, swings, or is still on its way to a limit."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

ENOUGH_RECORDS = 256
_WINDOWS, _LAST_SHARE = 8, 0.25
_SOON, _EVER = 3.0, 1000.0  # in durations of the run
_REGULAR = 0.25  # how far the logarithm of a step between windows may lie from their straight line
_RUNAWAY = 4.0  # the logarithm of a rate's growth over a run
_FEWEST_RECORDS = 16
_GROWTH, _LASTING = 1.2, 0.8  # ratios of a later span to an earlier one
_ALIKE, _ROUNDING = 0.85, 1e-12  # an autocorrelation, and a variance in squared spans


def time_to_reach(time: NDArray[np.float64], room: NDArray[np.float64], quiet_from: float) -> float:
    """When `room`, the distance to a limit, would be used up if the run went on; infinity if never.

    It must shrink throughout the last quarter of the run, or since `quiet_from` if that is later. Its rate is
    then continued as an exponential, so that a lag which settles short of the limit does not count.
    """
    if room[-1] <= 0 or not (trend := _trend(time, -room, quiet_from, _LAST_SHARE)):
        return math.inf
    rate, growth, is_regular = trend
    needed = room[-1] / rate  # at the last rate; one that grows is not trusted to go on growing
    if growth < 0:
        if growth * needed <= -1:
            return math.inf
        needed = math.log1p(growth * needed) / growth
    # Noise makes a signal wander, at times one way for long. That is believed only over a short distance.
    return float(time[-1] + needed) if needed < (_EVER if is_regular else _SOON) * time[-1] else math.inf


def way_to_go(time: NDArray[np.float64], values: NDArray[np.float64], quiet_from: float) -> float:
    """How much further a signal would creep, if it has gone regularly one way for the last half of the run.

    A runaway is no creep, and gives 0: the linear model judges that.
    """
    is_rounding = np.ptp(values[len(values) // 2 :]) <= _ROUNDING * np.abs(values).max()
    if is_rounding or (time >= quiet_from).sum() < _FEWEST_RECORDS:
        return 0.0
    trend = _trend(time, values * np.sign(values[-1] - values[3 * len(values) // 4]), quiet_from, 0.5)
    if not trend or not trend.is_regular or trend.growth * time[-1] > _RUNAWAY:
        return 0.0
    return trend.rate / max(-trend.growth, 1 / (_EVER * time[-1]))


class _Trend(NamedTuple):
    """A last rate, which goes on as rate × exp(growth × time)."""

    rate: float
    growth: float
    is_regular: bool


def _trend(
    time: NDArray[np.float64], values: NDArray[np.float64], quiet_from: float, share: float
) -> _Trend | None:
    """None unless the values rise throughout this last share of the run, or since `quiet_from`."""
    is_late = time >= max(quiet_from, (1 - share) * time[-1])
    size = max(1, int(is_late.sum()) // _WINDOWS)
    count = min(int(is_late.sum()), _WINDOWS * size)
    if count < 3:
        return None
    times, means = (each[-count:].reshape(-1, size).mean(axis=1) for each in (time, values))
    rates = np.diff(means) / np.diff(times)
    if not (rates > 0).all():
        return None
    ago = (times[1:] + times[:-1]) / 2 - time[-1]
    growth, last = np.polyfit(ago, np.log(rates), 1)
    return _Trend(math.exp(last), growth, np.abs(np.log(rates) - (last + growth * ago)).max() < _REGULAR)


class Motion(NamedTuple):
    """How a signal moves after the last change to a run."""

    last: float
    span: float
    """From its lowest to its highest value in the last quarter of that time."""
    grows: bool
    """Whether it spans more in each quarter than in the one before, and most in the last."""
    cycles: bool
    """Whether it swings regularly throughout the last half, and does not die away."""
    swings: bool = False
    """Whether it goes to and fro in the last half, however irregularly, and does not die away."""


def motion(time: NDArray[np.float64], values: NDArray[np.float64], quiet_from: float) -> Motion:
    quiet = values[time >= quiet_from]
    if len(quiet) < _FEWEST_RECORDS:
        return Motion(float(values[-1]), float(np.ptp(quiet)), grows=False, cycles=False)
    first, second, third, last = np.ptp(quiet[len(quiet) % 4 :].reshape(4, -1), axis=1).tolist()
    grows = second < third < last and last > max(first, _GROWTH * second)
    lasts, half = last > _LASTING * third > 0, quiet[len(quiet) // 2 :]
    return Motion(float(values[-1]), last, grows, lasts and _repeats(half), lasts and _goes_to_and_fro(half))


def _goes_to_and_fro(values: NDArray[np.float64]) -> bool:
    """Whether it crosses the middle third of its span three times or more."""
    thirds = np.digitize(values, values.min() + np.ptp(values) * np.array([1, 2]) / 3)
    return bool(np.count_nonzero(np.diff(thirds[thirds != 1])) >= 3)


def _repeats(values: NDArray[np.float64]) -> bool:
    """Whether its autocorrelation turns negative and comes back near to 1, unlike that of noise."""
    count, place = len(values), np.arange(len(values)) - (len(values) - 1) / 2
    swings = (values - values.mean()) / np.ptp(values)
    swings -= place * (place @ swings) / (place @ place)
    power = np.abs(np.fft.rfft(swings, 2 << count.bit_length())) ** 2
    products = np.fft.irfft(power)[: count // 2] / (count - np.arange(count // 2))
    has_turned = np.minimum.accumulate(products) < 0
    return bool(products[0] > _ROUNDING and (products[has_turned] > _ALIKE * products[0]).any())
