"""The fast response of a slave's process, where something slow takes it back in the long run.

A valve moves its flow at once, until the level that it drains has fallen so far that the flow is as before.
In the frequency response that is a shelf: a band that is flat and real, and unlike the steady-state gain.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bumpless.design.dynamics.systems import Complex
from bumpless.design.synthesis.simc import direction
from bumpless.model.solving.steady import Array

_WIDTH = 3.0  # of a shelf, as a ratio of frequencies; a resonance is narrower
_FLAT = 1.5  # the ratio of its largest size to its least
_HIGHER = 1.8  # than the steady-state gain, if it has the same sign


def shelf(omega: Array, process: Complex) -> int:
    """The place of the highest shelf in `omega`, whose logarithms are evenly spaced; 0 if there is none."""
    reach = int(np.searchsorted(omega, omega[0] * _WIDTH**0.5))
    bands, middles = sliding_window_view(process, 2 * reach + 1), process[reach:-reach]
    fits = (abs(bands.imag) < abs(bands.real)).all(axis=1)
    fits &= abs(bands).max(axis=1) < _FLAT * abs(bands).min(axis=1)
    fits &= (middles.real * direction(process) < 0) | (abs(middles) > _HIGHER * abs(process[0]))
    if not fits.any():
        return 0
    stretches = np.cumsum(~fits)
    places = np.flatnonzero(fits & (stretches == stretches[(abs(middles) * fits).argmax()]))
    return reach + int(places[abs(middles.imag[places] / middles.real[places]).argmin()])
