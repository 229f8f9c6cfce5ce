"""Tells from the end of a run whether a signal is still on its way to a limit."""

import math

import numpy as np
from numpy.typing import NDArray

ENOUGH_RECORDS = 256
_WINDOWS, _LAST_SHARE = 8, 0.25
_SOON, _EVER = 3.0, 1000.0  # in durations of the run
_REGULAR = 0.25  # how far the logarithm of a step between windows may lie from their straight line


def time_to_reach(time: NDArray[np.float64], room: NDArray[np.float64], quiet_from: float) -> float:
    """When `room`, the distance to a limit, would be used up if the run went on; infinity if never.

    It must shrink throughout the last quarter of the run, or since `quiet_from` if that is later. Its rate is
    then continued as an exponential, so that a lag which settles short of the limit does not count.
    """
    is_late = time >= max(quiet_from, (1 - _LAST_SHARE) * time[-1])
    size = max(1, int(is_late.sum()) // _WINDOWS)
    count = min(int(is_late.sum()), _WINDOWS * size)
    if count < 3 or room[-1] <= 0:
        return math.inf
    times, rooms = (values[-count:].reshape(-1, size).mean(axis=1) for values in (time, room))
    rates = -np.diff(rooms) / np.diff(times)
    if not (rates > 0).all():
        return math.inf
    ago = (times[1:] + times[:-1]) / 2 - time[-1]
    growth, last = np.polyfit(ago, np.log(rates), 1)
    needed = room[-1] / math.exp(last)  # at the last rate; one that grows is not trusted to go on growing
    if growth < 0:
        if growth * needed <= -1:
            return math.inf
        needed = math.log1p(growth * needed) / growth
    # Noise makes a signal wander, at times one way for long. That is believed only over a short distance.
    is_regular = np.abs(np.log(rates) - (last + growth * ago)).max() < _REGULAR
    return float(time[-1] + needed) if needed < (_EVER if is_regular else _SOON) * time[-1] else math.inf
