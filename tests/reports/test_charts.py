import numpy as np

from bumpless.reports.charts import ParetoPoint, pareto_front


def test_the_pareto_front_is_what_nothing_that_passes_dominates():
    rng = np.random.default_rng(1)
    for sign in (1, -1) * 20:
        options = [
            ParetoPoint(*rng.integers(6, size=2).tolist(), passes=rng.random() < 0.8) for _ in range(12)
        ]
        points = {(x.x, sign * x.y) for x in options if x.passes}
        best = {p for p in points if not any(q != p and q[0] <= p[0] and q[1] >= p[1] for q in points)}
        assert {(x.x, sign * x.y) for x in pareto_front(options, maximise=sign > 0)} == best
