"""Noise that is a mix of several runs' noise."""

import numpy as np
import pytest

import bumpless as bl
from bumpless.simulation.batch import run_batch
from bumpless.simulation.preparation import prepare


def test_it_is_the_weighted_sum_whatever_its_company(on_lags):
    plain = on_lags(noise=True, duration=10)
    mixed = plain.replace(noise_mix=[[3, 0.6], [8, -0.8]])
    third, eighth, both = (bl.simulate(x) for x in (plain.replace(run=3), plain.replace(run=8), mixed))
    for tag in ("y1", "y4"):
        assert both[tag] - 50 == pytest.approx(0.6 * (third[tag] - 50) - 0.8 * (eighth[tag] - 50), abs=1e-12)
    together = run_batch([prepare(plain.replace(run=3)), prepare(mixed)], recorded=None)
    assert [x.columns["y4"].tolist() for x in together] == [third["y4"].tolist(), both["y4"].tolist()]


def test_a_random_disturbance_is_mixed_too():
    plant = """
        time_unit = "s"
        period = 1
        inputs.u = 0
        disturbances.size = 1
        random.gust = { size = "size", lengths = [2, 4], first_knot = 1 }
        states.x = { value = 0, rate = "u - x" }
        outputs.y = { of = "gust" }
    """
    plain = bl.Scenario(plant={"name": "gusts", "text": plant}, duration=60, run=5)
    own, alone, mirrored = (
        bl.simulate(x)["y"]
        for x in (plain, *(plain.replace(run=0, noise_mix=[[5, weight]]) for weight in (1, -1)))
    )
    assert alone == pytest.approx(own, abs=5e-3)  # the normal quantile is good to 0.02 %
    assert np.abs(mirrored - own).max() > 0.5


@pytest.mark.parametrize("mix", [[[1, 0.5]], [[1, 0.6], [1, 0.8]]])
def test_a_mix_of_another_size_is_refused(on_lags, mix):
    with pytest.raises(bl.InputError, match="noise_mix"):
        on_lags(noise_mix=mix)
