from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import gmean

from bumpless.tesim import tennessee_eastman

PLANT = tennessee_eastman()
MEANS = pd.read_csv(Path(__file__).parents[1] / "data/te/ricker_mode_means.csv", index_col="mode")

# Ricker (1995): cost in $/h, G + H in kg/h, and the mass share of G.
PUBLISHED = {
    "base": (170.6, 14074, 0.5),
    "1": (114.3, 14074, 0.5),
    "2": (183.8, 14074, 0.1),
    "3": (43.4, 11109, 0.9),
    "4": (242.2, 22380, 0.5),
    "5": (197.6, 14589, 0.1),
    "6": (48.5, 12465, 0.9),
}
# From the same tables: the reactor's temperature in °C, and the purge valve in %.
PRINTED = {
    "base": (120.4, 40.064),
    "1": (122.9, 25.770),
    "2": (124.2, 44.347),
    "3": (121.9, 9.501),
    "4": (128.2, 48.742),
    "5": (124.6, 47.095),
    "6": (123.0, 10.654),
}


def values(mode, prefix, count):
    return np.array([PLANT.operating_point(mode)[f"{prefix}{number}"] for number in range(1, count + 1)])


@pytest.mark.parametrize("mode", PUBLISHED)
def test_mode_is_steady(mode):
    rates, _ = PLANT.equations(values(mode, "x", 50), values(mode, "xmv", 12), 0, 1)
    assert np.abs(rates.full()).max() < 1e-9


@pytest.mark.parametrize("mode", PUBLISHED)
def test_mode_has_its_cost_and_product(mode):
    cost, production, share = PUBLISHED[mode]
    point = PLANT.operating_point(mode)
    kmol_per_hour = 0.454 * 10 * point["xmv8"]
    g, h = (kmol_per_hour * point[tag] / 100 * mass for tag, mass in (("xmeas40", 62), ("xmeas41", 76)))
    assert point["cost"] == pytest.approx(cost, abs=0.05)
    assert g + h == pytest.approx(production, abs=1)
    assert g / (g + h) == pytest.approx(share, abs=1e-5)


def test_base_case_has_the_printed_values():
    point = PLANT.operating_point()
    assert [point[f"xmeas{n}"] for n in (7, 8, 9, 12, 15)] == pytest.approx([2705, 75, 120.4, 50, 50])


@pytest.mark.parametrize("mode", PUBLISHED)
def test_mode_agrees_with_rickers_tables(mode):
    """The tables are rounded, most of all the measurements, to three or four digits."""
    theirs, measured, valves = MEANS.loc[mode], values(mode, "xmeas", 41), values(mode, "xmv", 12)
    assert gmean(values(mode, "x", 38)) == pytest.approx(theirs["states"], rel=3e-5)
    assert valves.mean() == pytest.approx(theirs["xmv"], abs=1e-3)
    assert gmean(measured[:22]) == pytest.approx(theirs["xmeas"], rel=2e-4)
    assert measured[22:].mean() == pytest.approx(theirs["compositions"], abs=2e-3)
    assert measured[8] == pytest.approx(PRINTED[mode][0], abs=0.05)
    assert valves[5] == pytest.approx(PRINTED[mode][1], abs=0.002)
