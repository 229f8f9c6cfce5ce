import re
from itertools import combinations, permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bumpless import InputError, design

SCREENS = ["none", "eigenvalues", "dic"]


def random_gains(seed, outputs, inputs):
    generator = np.random.default_rng(seed)
    return design.Gains(generator.normal(size=(outputs, inputs)) ** 3, generator.normal(size=(outputs, 2)))


def every_pairing(gain, screen):
    """(μ, RGA number) of each pairing that passes, by brute force."""
    stack = np.array([gain[:, order] for order in permutations(range(len(gain)))])
    if screen == "eigenvalues":
        stack = stack[np.linalg.eigvals(stack / np.einsum("bii->bi", stack)[:, None]).real.min(axis=1) > 0]
    if screen == "dic":
        minors = np.min(list(design.principal_niederlinski(stack).values()), axis=0)
        stack = stack[(minors > 0) & (np.einsum("bii->bi", design.rga(stack)).min(axis=1) > 0.5)]
    return (
        list(zip(design.mu_interaction(stack), design.rga_number(stack), strict=True)) if len(stack) else []
    )


def undominated(points):
    return sorted(p for p in points if not any(q != p and q[0] <= p[0] and q[1] <= p[1] for q in points))


@pytest.mark.parametrize("screen", SCREENS)
def test_branch_and_bound_equals_brute_force(screen):
    sizes = []
    for seed, size in enumerate([3, 4, 4, 5, 5, 5, 5, 5, 6]):
        gains = design.Gains(np.random.default_rng(seed).normal(size=(size, size)))
        found = [(each.mu, each.rga_number) for each in design.best_pairings(gains, screen=screen)]
        assert_allclose(found, undominated(every_pairing(gains.G, screen)), rtol=1e-6)
        sizes.append(len(found))
    assert max(sizes) > (screen != "dic")


@pytest.mark.parametrize("screen", SCREENS)
def test_the_search_equals_brute_force(screen):
    gains, weakened, points = random_gains(1, 6, 4), np.array([1, 0.5, 1, 1]), []
    for rows in map(list, combinations(range(6), 3)):
        for columns in map(list, combinations(range(4), 3)):
            square, rest = gains.G[rows][:, columns], np.delete(gains.G, rows, axis=0)[:, columns]
            through = rest @ np.diag(weakened[columns]) @ np.linalg.inv(square)
            ssd = (through**2).sum() + (
                (np.delete(gains.D, rows, axis=0) - through @ gains.D[rows]) ** 2
            ).sum()
            if pairings := every_pairing(square, screen):
                points.append((ssd, min(pairings)[0], -np.linalg.svd(square * weakened[columns])[1][-1]))
    options = {"screen": screen, "effectiveness": {"u2": 0.5}}
    by_mu = design.search_structures(gains, 3, top=None, **options)
    by_msv = design.search_structures(gains, 3, top=1, trade_off="msv", **options)
    assert (by_mu.method, by_mu.pairing, by_mu.selections) == ("exact", "branch-and-bound", 80)
    assert_allclose(
        [(c.ssd, c.mu, -c.min_singular_value) for c in by_mu.candidates], sorted(points), rtol=1e-6
    )
    assert_allclose([(c.ssd, c.mu) for c in by_mu.pareto], undominated([p[:2] for p in points]), rtol=1e-6)
    assert_allclose(
        [(c.ssd, -c.min_singular_value) for c in by_msv.pareto], undominated([p[::2] for p in points])
    )


def test_assignment_finds_a_hidden_diagonal():
    generator = np.random.default_rng(2)
    order = generator.permutation(30)
    gains = design.Gains(np.eye(30)[order] + 0.05 * generator.normal(size=(30, 30)))
    (found,) = design.best_pairings(gains)
    assert [moved for _, moved in found.pairs] == [gains.inputs[j] for j in order]


def test_with_every_output_controlled_the_inputs_deviations_decide():
    gains = design.Gains([[1, 4, 2]], [[3]])
    found = design.search_structures(gains, 1).candidates
    assert [(c.pairs[0][1], c.ssd, c.input_ssd) for c in found] == [
        ("u2", 0, 10 / 16),
        ("u3", 0, 2.5),
        ("u1", 0, 10),
    ]
    assert len(design.search_structures(gains, 1, limits={"u1": 9}).candidates) == 2


@pytest.mark.parametrize(
    ("seed", "screen", "rank"), [(0, "dic", "ssd"), (1, "eigenvalues", "ssd"), (2, "dic", "cost")]
)
def test_the_genetic_search_finds_the_exact_optimum(seed, screen, rank):
    pytest.importorskip("pymoo")
    options = {
        "require": "y2",
        "exclude": "u3",
        "nominal": "y1:u1,y2:u2,y3:u3",
        "screen": screen,
        "rank": rank,
        "top": 1,
    }
    exact, genetic = (
        design.search_structures(
            random_gains(seed, 13, 9), 4, method=method, trade_off="mu" if seed == 0 else "none", **options
        )
        for method in ("exact", "genetic")
    )
    assert genetic.candidates[0].pairs == exact.candidates[0].pairs
    assert genetic.method == "genetic"
    assert genetic.evaluated < exact.evaluated / 2


def test_ranking_by_cost_keeps_the_nominal_loops():
    gains = design.Gains([[1, 0.1, 0.1, 0.1], [0.1, 1, 0.5, 2], [0.1, 0.3, 0.1, 3]])
    found = design.reconfigured_structures(
        gains, "y1:u1,y2:u2", ["u2", {"u2": 0.5}], rank="cost", costs={"u3": 1}
    )
    replaced, weakened = found["u2"].candidates[0], found["u2=0.5"].candidates[0]
    assert (replaced.pairs, replaced.cost, replaced.kept_loops) == ((("y1", "u1"), ("y2", "u3")), 1, 1)
    assert (weakened.cost, weakened.kept_loops) == (0, 2)


def test_without_spare_hardware_a_loop_is_given_up():
    found = design.reconfigured_structures(design.Gains([[1, 0.1], [0.1, 1]]), "y1:u1,y2:u2")
    assert list(found) == ["u1", "u2", "y1", "y2"]
    assert found["u1"].candidates[0].pairs == (("y2", "u2"),)


def test_redundancies_are_the_cheapest_of_the_pareto_set(tmp_path):
    found = design.select_redundancies(random_gains(3, 7, 5), "y1:u1,y2:u2,y3:u3", failed="u2")
    for each in found.pareto:
        used = {name for pair in each.pairs for name in pair}
        assert "u2" not in used
        assert each.cost == 10 * len(used - {"y1", "y2", "y3", "u1", "u3"}) >= found.cheapest.cost
    drawn = found.plot(tmp_path / "front.png").axes[0].lines[1].get_xydata().tolist()
    assert drawn == [[each.ssd, each.min_singular_value] for each in found.pareto]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loops": 5}, "its own input.*too few for 5"),
        ({"loops": 0}, "at least 1"),
        ({"loops": 2.5}, "whole number"),
        ({"loops": 1, "require": "y1,y2"}, r"2 outputs are required \(y1, y2\)"),
        ({"require": "y1", "exclude": "Y1"}, "y1 is both required and excluded"),
        ({"require": "d1"}, "d1 is a disturbance"),
        ({"exclude": "y9"}, 'exclude: unknown signal "y9"'),
        ({"effectiveness": {"u1": 80}}, "from 0 .* to 1"),
        ({"limits": {"y1": float("nan")}}, "limit of y1"),
        ({"screen": "eigen"}, 'did you mean "eigenvalues"'),
    ],
)
def test_an_impossible_request_is_named(options, message):
    with pytest.raises(InputError, match=message):
        design.search_structures(random_gains(0, 6, 4), **options)


def test_too_large_an_exact_search_is_refused():
    with pytest.raises(InputError, match="too many for the exact search"):
        design.search_structures(random_gains(0, 57, 82), 20, method="exact")


@pytest.mark.parametrize(
    ("gain", "options", "note"),
    [
        ([[1, 2], [2, 4]], {}, "singular.*y1, y2"),
        ([[1, 2], [2, 4], [3, 6]], {}, "every selection has a singular"),
        ([[1, 1], [-1, 1]], {}, 'no pairing passes the screen "dic"'),
        ([[1, 0], [0, 1]], {"limits": {"u1": 0.5}}, "limits on u1"),
    ],
)
def test_an_empty_ranking_says_why(gain, options, note):
    found = design.search_structures(design.Gains(gain), 2, **options)
    assert found.candidates == ()
    assert re.search(note, found.notes[0])
