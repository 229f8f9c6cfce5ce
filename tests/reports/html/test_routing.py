import itertools

import numpy as np

from bumpless.reports.charts import Option, pareto_front
from bumpless.reports.html.routing import Router


def steps(points):
    """Each piece of the path that is one grid step long."""
    for (x0, y0), (x1, y1) in itertools.pairwise(points):
        assert x0 == x1 or y0 == y1
        xs, ys = range(min(x0, x1), max(x0, x1) + 1, 10), range(min(y0, y1), max(y0, y1) + 1, 10)
        yield from itertools.pairwise(itertools.product(xs, ys))


def test_a_free_path_has_one_bend():
    path = Router((200, 200)).connect((20, 30), (150, 120))
    assert path in ([(20, 30), (150, 30), (150, 120)], [(20, 30), (20, 120), (150, 120)])


def test_paths_go_around_equipment_and_never_along_each_other():
    router, taken = Router((400, 300)), set()
    router.avoid(150, 80, 100, 140)
    for y in (100, 140, 180):
        path = router.connect((40, y), (360, 280 - y))
        assert (path[0], path[-1]) == ((40, y), (360, 280 - y))
        pieces = set(steps(path))
        assert not any(150 <= x <= 250 and 80 <= y <= 220 for piece in pieces for x, y in piece)
        assert not pieces & taken
        taken |= pieces


def test_the_pareto_front_is_what_nothing_that_passes_dominates():
    rng = np.random.default_rng(1)
    for sign in (1, -1) * 20:
        options = [Option(*rng.integers(6, size=2).tolist(), passes=rng.random() < 0.8) for _ in range(12)]
        points = {(x.x, sign * x.y) for x in options if x.passes}
        best = {p for p in points if not any(q != p and q[0] <= p[0] and q[1] >= p[1] for q in points)}
        assert {(x.x, sign * x.y) for x in pareto_front(options, maximise=sign > 0)} == best
