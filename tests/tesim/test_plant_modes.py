import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bumpless.tesim import tennessee_eastman

PLANT = tennessee_eastman()
TABLES = Path(os.environ.get("BUMPLESS_TE_TABLES", Path(__file__).parents[3] / "shared/data/te"))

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
    assert g + h == pytest.approx(production, rel=1e-3)
    assert g / (g + h) == pytest.approx(share, abs=0.001)


def test_base_case_has_the_printed_values():
    point = PLANT.operating_point()
    assert [point[f"xmeas{n}"] for n in (7, 8, 9, 12, 15)] == pytest.approx([2705, 75, 120.4, 50, 50])


@pytest.mark.skipif(
    not (TABLES / "modes_xmv.csv").exists(), reason="BUMPLESS_TE_TABLES lacks Ricker's tables"
)
@pytest.mark.parametrize("mode", PUBLISHED)
def test_mode_agrees_with_rickers_tables(mode):
    column = mode if mode == "base" else f"mode{mode}"
    states, valves, measured = (
        pd.read_csv(TABLES / f"modes_{part}.csv")[column].to_numpy() for part in ("states", "xmv", "xmeas")
    )
    np.testing.assert_allclose(values(mode, "x", 38), states, rtol=4e-4)
    np.testing.assert_allclose(values(mode, "xmv", 12), valves, atol=0.01)
    np.testing.assert_allclose(values(mode, "xmeas", 22), measured[:22], rtol=2e-3)
    np.testing.assert_allclose(values(mode, "xmeas", 41)[22:], measured[22:], atol=0.005)
