"""The search against Luppi et al. (2014), from the gains in their Table 9."""

from pathlib import Path

import pytest

from bumpless import design

GAINS = design.load_gains(Path(__file__).parents[2] / "data/bps/published_gains.csv", "d1,d2").select(
    disturbances="d2"
)
NC4 = "y3:u3,y7:u1,y10:u4,y13:u6"
SIGNALS = ["y1", "y3", "y7", "y8", "y9", "y10", "y11", "y12", "y13", "u1", "u2", "u3", "u4", "u5", "u6"]
PUBLISHED = {  # Tables 3 and 7: the loops; Tables 4 and 10: the deviations of SIGNALS
    "NC0": ("y1:u2,y3:u3,y8:u5,y9:u1,y10:u4,y13:u6", "- - .62 - - - .26 .64 - 1.45 1.30 3.91 .96 11.40 2.34"),
    "NC1": ("y3:u3,y8:u5,y9:u1,y10:u4,y13:u6", ".13 - .58 - - - .21 .63 - 1.49 - 4.00 .96 11.22 2.34"),
    "NC2": ("y3:u3,y8:u5,y10:u4,y13:u6", ".12 - .79 - 1.29 - .34 .59 - - - 4.21 .89 8.59 2.34"),
    "NC3": ("y3:u3,y10:u4,y13:u6", ".12 - .79 .11 .86 - .31 .59 - - - 4.24 .89 - 2.34"),
    "NC4": (NC4, ".15 - - 2.70 .85 - .20 .62 - 2.92 - 4.04 1.04 - 2.34"),
    "RC1": ("y3:u3,y9:u5,y10:u4,y13:u6", ".11 - .84 7.47 - - .22 .65 - - - 4.35 .89 52.90 2.32"),
    "RC1'": ("y1:u2,y3:u3,y9:u5,y10:u4,y13:u6", "- - .90 7.33 - - .27 .66 - - 1.28 4.21 .90 52.61 2.32"),
    "RC2": ("y1:u2,y8:u5,y9:u1,y13:u6", "- .15 .64 - - .07 .26 .64 - 1.48 1.26 - - 11.30 2.34"),
    "RC3": ("y3:u3,y8:u5,y9:u1,y13:u6", ".08 - .58 - - .10 .21 .63 - 1.49 - 3.32 - 11.27 2.34"),
    "RC4": ("y3:u3,y8:u5,y9:u1,y10:u4", ".12 - .60 - - - .22 .70 .32 1.37 - 4.02 .96 11.90 -"),
}
# For y11 under RC1' the paper prints 0.26, but its gains give 0.273.
TABLE_11 = {
    "u1": ".12 - .79 .11 .86 - .31 .59 - - - 4.24 .89 - 2.34",
    "u3": ".15 .57 - 2.68 .85 - .23 .62 - 2.92 - - 1.22 - 2.34",
    "u4": ".09 - - 2.75 .86 .20 .20 .62 - 2.95 - 3.63 - - 2.34",
    "u6": ".14 - - 2.94 .85 - .23 .69 .33 2.91 - 4.05 1.04 - -",
}


def assert_deviations(found, printed):
    for name, cell in zip(SIGNALS, printed.split(), strict=True):
        if cell == "-":
            assert name not in found
        else:
            # They cut off at two decimals, and worked from gains that were not yet rounded to four.
            slack = 3e-4 * max(float(cell), 1)
            assert -slack <= found[name] - float(cell) < 0.01 + slack, name


def assert_published(candidate, name):
    assert candidate.pairs == GAINS.pairs(PUBLISHED[name][0])
    assert_deviations(candidate.deviations, PUBLISHED[name][1])


@pytest.mark.parametrize(
    ("name", "loops", "ssd"), [("NC0", 6, 7.310), ("NC1", 5, 6.430), ("NC2", 4, 5.896), ("NC3", 3, 5.551)]
)
def test_nominal_structures(name, loops, ssd):
    best = design.nominal_structures(GAINS, loops, require="y10,y13", screen="eigenvalues", top=1).candidates[
        0
    ]
    assert_published(best, name)
    assert best.ssd == pytest.approx(ssd, abs=5e-4)


def test_the_chosen_nominal_structure():
    found = design.nominal_structures(
        GAINS, 4, require="y3,y10,y13", exclude="y11", limits={"y11": 0.26}, screen="eigenvalues"
    )
    assert_published(found.candidates[0], "NC4")


@pytest.mark.parametrize(
    ("name", "fault", "loops", "required", "limit"),
    [
        ("RC1", "u1", 4, "y3,y10,y13", 0.26),
        ("RC1'", "u1", 5, "y3,y10,y13", 0.28),
        ("RC2", "u3", 4, "", 0.27),
        ("RC3", "u4", 4, "y13", 0.26),
        ("RC4", "u6", 4, "y10", 0.26),
        ("NC1", "y7", 5, "y10,y13", 0.26),  # RC5
        ("RC2", "y3", 4, "", 0.27),  # RC6
        ("RC3", "y10", 4, "", 0.26),  # RC7
        ("RC4", "y13", 4, "", 0.26),  # RC8
    ],
)
def test_reconfigured_structures(name, fault, loops, required, limit):
    options = {
        "require": required,
        "exclude": "y11",
        "limits": {"y11": limit},
        "screen": "eigenvalues",
        "top": 1,
    }
    found = design.reconfigured_structures(GAINS, NC4, [fault], loops=loops, **options)
    assert_published(found[fault].candidates[0], name)


@pytest.mark.parametrize("lost", TABLE_11)
def test_the_nominal_structure_less_a_loop(lost):
    left = [pair for pair in GAINS.pairs(NC4) if lost not in pair]
    assert_deviations(design.analyze(GAINS, left).deviations, TABLE_11[lost])
