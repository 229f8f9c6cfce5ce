"""Against Chang and Yu (1991), whose tables have two decimals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bumpless import design

WOOD_BERRY = design.Gains([[12.8, -18.9], [6.6, -19.4]], outputs="x1,x2", inputs="m1,m2")
CHIANG_LUYBEN = design.Gains(
    [[4.45, -7.4, 0, 0.35], [17.3, -41, 0, 9.2], [0.22, -4.66, 3.6, 0.042], [1.82, -34.5, 12.2, -6.92]],
    outputs="x1,x2,x3,x4",
    inputs="m1,m2,m3,m4",
)
# For each subsystem: the block relative gain by rows, its determinant, its RGA's diagonal, and the root sum.
# The last row of Table II is printed with the signs of x3's row and column reversed, which changes no test.
TABLE_II = """
1.10 -0.03 2.63 0.29  0.39  0.82 0.82
2.10 0.83 0.64 1.55  2.73  1.19 1.19
2.00 -0.26 2.83 0.28  1.32  0.43 0.43
1.33 -4.95 0.01 0.95  1.32  0.96 0.96
2.04 0.95 0.59 1.61  2.73  1.20 1.20
1.52 -0.15 3.83 -0.13  0.39  -0.50 -0.50
1.10 -0.03 -0.07 2.63 0.29 -1.73 0.01 0.00 0.99  0.38  0.81 0.83 1.01  2.82
1.00 0.00 0.00 0.00 1.00 0.00 -1.82 0.48 1.51  1.51  1.00 1.00 1.00  3.00
2.00 0.89 -0.26 0.63 1.56 -0.17 4.65 4.16 -0.23  1.33  0.50 0.90 -0.44
2.04 -3.22 0.95 0.01 0.96 0.01 0.11 -0.34 1.10  2.10  1.03 0.98 1.05  3.03
"""
TABLE_III = """
1.06 -1.03 0.04 0.33  0.39  0.90 0.90
2.14 0.67 0.76 1.51  2.73  1.19 1.19
2.00 0.54 -1.37 0.28  1.32  0.43 0.43
0.77 0.43 -0.35 1.51  1.32  0.88 0.88
2.56 -0.05 -1.23 1.09  2.73  1.02 1.02
1.00 0.31 0.00 0.39  0.39  1.00 1.00
1.10 -1.89 0.67 0.06 -0.23 0.43 0.08 -1.45 1.51  0.38  0.81 -0.96 -0.51
0.96 0.87 0.00 -0.03 1.56 0.00 -0.04 0.88 0.99  1.51  0.99 0.98 1.00  2.98
2.04 0.00 0.55 0.68 1.00 0.36 -1.33 0.00 0.29  1.33  0.45 1.00 0.45  2.34
2.00 0.00 -0.05 1.10 1.00 -0.05 -2.11 0.00 1.10  2.10  1.05 1.00 1.05  3.05
"""


@pytest.mark.parametrize(
    ("decoupling", "table", "failing"),
    [("output", TABLE_II, [5, 8]), ("input", TABLE_III, [6])],
    ids=["II", "III"],
)
def test_published_tables(decoupling, table, failing):
    found = design.complete_integral_controllability(CHIANG_LUYBEN, decoupling)
    blocks = found.subsystems[4:]
    for block, line in zip(blocks, table.strip().splitlines(), strict=True):
        values = [*block.brg.ravel(), block.determinant, *block.rga_diagonal, *filter(None, [block.root_sum])]
        assert_allclose(values, np.array(line.split(), dtype=float), atol=0.01)
    assert [row for row, block in enumerate(blocks) if block.answer == "no"] == failing
    assert (found.answer, found.broken_rules) == ("no", ("R2", "R4"))


def test_figure_4_input_decoupling_fails_with_a_sensor():
    assert design.sensor_failure_tolerance(WOOD_BERRY, "input", [0.05, 0.02]).unstable == (("x1",),)
    assert design.sensor_failure_tolerance(WOOD_BERRY, "output", [0.05, 0.02]).tolerant


def test_figure_5_which_sensor_to_take_off():
    choices = design.sensor_to_take_off(CHIANG_LUYBEN, "M1")
    assert (choices[0].sensor, choices[0].stable) == ("x1", True)
    (second,) = (each for each in choices if each.sensor == "x2")
    assert (round(second.relative_gain, 3), second.stable) == (-1.039, False)


def test_figure_6_detuning_after_an_actuator_failure():
    detuned = [0.005, 0.09, 0.009, 0.09]
    assert ("m2",) not in design.actuator_failure_tolerance(CHIANG_LUYBEN).unstable
    assert ("m2",) in design.actuator_failure_tolerance(CHIANG_LUYBEN, "output", detuned).unstable
    assert ("m2",) not in design.actuator_failure_tolerance(CHIANG_LUYBEN, "input", detuned).unstable


def test_the_rules_undo_a_crossed_pairing():
    crossed = WOOD_BERRY.select(inputs="m2,m1")
    assert design.complete_integral_controllability(crossed).broken_rules == ("R1",)
    assert [each.pairs for each in design.tolerant_pairings(crossed)] == [(("x1", "m1"), ("x2", "m2"))]


@pytest.mark.parametrize("decoupling", ["output", "input"])
def test_complete_controllability_holds_at_random_tunings(decoupling):
    generator, proven = np.random.default_rng(1), 0
    for _ in range(25):
        gains = design.Gains(np.eye(4) + 0.45 * generator.normal(size=(4, 4)))
        if design.complete_integral_controllability(gains, decoupling).answer == "yes":
            proven += 1
            for tuning in 10 ** generator.uniform(-3, 0, (10, 4)):
                assert design.actuator_failure_tolerance(gains, decoupling, tuning).tolerant
    assert proven >= 3
