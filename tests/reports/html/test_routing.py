import itertools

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
