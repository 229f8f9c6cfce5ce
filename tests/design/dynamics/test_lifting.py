import pytest

import bumpless as bl


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_mode_that_overflows_within_a_period_is_unstable(ode):
    plant = ode([0, 0], lambda _, u, x, h: [u - x, 1e4 * h + x], duration=1, period=0.1).plant
    assert not bl.design.linearise(plant, bl.Structure(loops=[bl.Loop(cv="y0", mv="u", kc=0.2, ti=3)])).stable
