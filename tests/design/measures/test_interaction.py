from collections import Counter
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bumpless import InputError, design
from bumpless.design.measures.integrity import passes
from bumpless.design.measures.mu import mu_floor

NC4 = "gh_ratio:xmv1,xmeas17:xmv4,xmeas7:xmv6,xmeas30:xmeas21.sp"
NC6 = "xmeas5:xmv11,xmeas11:xmeas21.sp,xmeas13:xmv3,xmeas18:xmv9,"
NC6 += "xmeas20:xmv5,xmeas17:xmv4,xmeas30:xmv6,gh_ratio:xmv1"
SHARED = "gh_ratio:xmv1,xmeas7:xmv3,xmeas17:xmv4,"


@pytest.mark.parametrize(
    ("pairs", "diagonal", "index", "mu"),
    [
        (NC4 + ",xmeas18:xmv9", [1.079, 1.076, 0.263, 0.200, 0.999], 3.853, 1.846),
        (SHARED + "xmeas30:xmv6,xmeas18:xmv9", [1.084, 0.831, 1.002, 0.956, 1.000], 1.134, 0.677),
        (SHARED + "xmeas18:xmv9,xmeas30:xmeas21.sp", [1.080, 1.040, 0.970, 0.937, 1.111], 0.976, 0.756),
        (NC4, [1.092, 1.015, 0.244, 0.201], 3.849, 1.832),
        (SHARED + "xmeas30:xmv6", [1.071, 0.832, 0.988, 0.955], 1.134, 0.638),
        (NC6, [0.357, 0.642, 0.938, 0.987, 0.683, 0.992, 0.909, 1.084], 2.185, 1.404),
    ],
)
def test_tennessee_eastman_nominal_structures(pairs, diagonal, index, mu):
    found = design.analyze(design.load_gains(Path(__file__).parents[2] / "data/te/gains.csv"), pairs)
    assert_allclose([*np.diag(found.rga), found.niederlinski, found.mu], [*diagonal, index, mu], atol=5.1e-4)
    assert found.screens["dic"] == (min(diagonal) > 0.5)


def test_two_by_two_closed_forms_also_over_frequency():
    s = 1j * np.array([0, 0.1, 1])[:, None, None]
    gain = np.array([[12.8, -18.9], [6.6, -19.4]]) / (np.array([[16.7, 21], [10.9, 14.4]]) * s + 1)
    kappa = gain[:, 0, 1] * gain[:, 1, 0] / (gain[:, 0, 0] * gain[:, 1, 1])
    assert_allclose(design.rga(gain)[:, 0, 0], 1 / (1 - kappa))
    assert_allclose(design.rga_number(gain), 4 * np.abs(kappa / (1 - kappa)))
    assert_allclose(design.niederlinski(gain), 1 - kappa)
    assert_allclose(design.mu_interaction(gain), np.sqrt(np.abs(kappa)))
    relative = 1 / (1 - kappa[0].real)
    assert_allclose(design.normalised_rga(gain[0]), np.exp((1 - relative) / 4) * np.eye(2))
    assert_allclose(design.iterative_rga(gain[0]), np.eye(2), atol=1e-9)


def test_a_tall_rga_sums_to_the_projection_on_the_range():
    gain = np.random.default_rng(0).normal(size=(5, 3))
    assert_allclose(design.rga(gain).sum(axis=0), 1)
    assert_allclose(design.rga(gain * [1e9, 1, 1e-9]).sum(axis=1), (np.linalg.qr(gain)[0] ** 2).sum(axis=1))


@pytest.mark.parametrize("size", [2, 3, 5, 8])
def test_rga_and_mu_do_not_change_with_units(size):
    generator = np.random.default_rng(size)
    gain = generator.normal(size=(40, size, size)) * (
        (generator.random((40, size, size)) < 0.7) | np.eye(size, dtype=bool)
    )
    rescaled = (
        gain
        * 10 ** generator.uniform(-6, 6, (40, size, 1))
        * -(10 ** generator.uniform(-6, 6, (40, 1, size)))
    )
    assert_allclose(design.rga(rescaled), design.rga(gain), rtol=1e-7, atol=1e-9)
    assert_allclose(design.mu_interaction(rescaled), design.mu_interaction(gain), rtol=1e-6)


def test_mu_of_positive_interactions_is_their_perron_root():
    interactions = np.random.default_rng(1).random((30, 6, 6)) ** 4 * (1 - np.eye(6))
    roots = np.abs(np.linalg.eigvals(interactions)).max(axis=1)
    assert_allclose(design.mu_interaction(interactions + np.eye(6)), roots, rtol=1e-7)


def test_mu_meets_its_lower_bound_for_three_loops():
    """For three blocks the D-scaled bound equals the largest spectral radius over all phases."""
    phases = np.exp(1j * np.stack(np.meshgrid(0, *[np.linspace(0, 2 * np.pi, 61)] * 2), -1).reshape(-1, 1, 3))
    for interactions in np.random.default_rng(2).normal(size=(6, 3, 3)) * (1 - np.eye(3)):
        lower = np.abs(np.linalg.eigvals(interactions * phases)).max()
        mu = design.mu_interaction(interactions + np.eye(3))
        assert lower - 1e-12 <= mu <= lower * 1.002  # the grid is 6° wide
        assert mu_floor(interactions[None], tries=6) <= mu


def test_the_screen_agrees_with_the_listed_minors():
    matrices = np.eye(5) + 0.55 * np.random.default_rng(3).normal(size=(300, 5, 5)) * (1 - np.eye(5))
    expected = np.min(list(design.principal_niederlinski(matrices).values()), axis=0) > 0
    assert 30 < expected.sum() < 270
    assert (passes("dic", matrices) == expected).all()


def least_real_part(matrix, generator, tunings):
    """Over random detunings of every set of loops, relative to the weakest tuning."""
    least = np.inf
    for size in range(2, len(matrix) + 1):
        for loops in combinations(range(len(matrix)), size):
            tuning = 10 ** generator.uniform(-3, 0, (tunings, 1, size))
            least = min(least, np.linalg.eigvals(matrix[np.ix_(loops, loops)] * tuning).real.min())
    return least


def test_the_dic_verdict_never_contradicts_eigenvalues():
    generator, answers = np.random.default_rng(4), Counter()
    for size in [2, 3, 3, 4, 4, 5] * 30:
        matrix = np.eye(size) + 1.6 / size**0.5 * generator.normal(size=(size, size)) * (1 - np.eye(size))
        answer = design.dic_verdict(matrix * generator.normal(size=size)).answer
        answers[answer] += 1
        assert answer != "unknown" or size > 3
        if answer != "unknown":
            assert (least_real_part(matrix, generator, 60) > 0) == (answer == "yes")
    assert min(answers["yes"], answers["no"]) > 30


@pytest.mark.parametrize(("gain", "answer"), [(1.99, "yes"), (2.01, "no")])
def test_a_ring_of_three_loops_is_stable_up_to_a_gain_of_two(gain, answer):
    assert design.dic_verdict(np.eye(3) + gain * np.roll(np.eye(3), 1, axis=1)).answer == answer


def test_undecided_is_unknown():
    verdicts = [
        design.dic_verdict(m).answer
        for m in np.eye(4) + np.random.default_rng(5).normal(size=(150, 4, 4)) * (1 - np.eye(4))
    ]
    assert "unknown" in verdicts


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1, 2, 0], [2, 4, 0], [0, 0, 1]], "singular.*y1, y2 freely.*u1, u2 has"),
        ([[1, 1], [1, 1 + 1e-12]], "badly conditioned"),
        ([[0, 1], [1, 1]], "gain from u1 to y1 is zero"),
        ([[1, 2]], "say which to pair"),
    ],
)
def test_a_matrix_that_cannot_be_analysed_is_named(matrix, message):
    with pytest.raises(InputError, match=message):
        design.analyze(design.Gains(matrix))


def test_poor_conditioning_is_noted_but_odd_units_are_not():
    assert "badly conditioned" in design.analyze(design.Gains([[1, 1], [1, 1.0001]])).notes[0]
    assert design.analyze(design.Gains([[1e9, 1], [1, 2e-9]])).notes == ()


def test_block_relative_gains_compare_a_block_with_the_other_loops_open_and_closed():
    gain = np.array([[2.0, 1, 3], [-1, 4, 1], [2, 5, -3]])
    opened = gain[:2, :2]
    closed = opened - np.outer(gain[:2, 2], gain[2, :2]) / gain[2, 2]
    assert_allclose(design.block_relative_gain(gain, [0, 1]) @ closed, opened)
    assert_allclose(closed @ design.block_relative_gain(gain, [0, 1], "right"), opened)
