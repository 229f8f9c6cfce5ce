"""A large plant's steps are loops and routines, and a small one's are written out. Both must agree."""

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import expm

import bumpless as bl
from bumpless.engine.compiler import emit, pieces, statements
from bumpless.engine.integrators import sparse_lu
from bumpless.simulation.batch import run_batch
from bumpless.simulation.preparation import prepare

RATES = {
    "stiff": lambda _, u, x, y: [1e5 * (u - x - x * y), x - y],
    "jumping": lambda _, u, x, y: [u - x, ca.if_else(x > 0.5, 1, -y)],
    "delayed": lambda plant, u, x, y: [u - plant.delayed(y, 0.7), 3 * (x - y)],
    "root": lambda plant, u, x, y: [u - plant.root("r", lambda r: r**3 + r - x, 0.0), ca.exp(x) - 1 - y],
}


@pytest.mark.parametrize(("name", "stepper"), [*((name, "adaptive") for name in RATES), ("root", "rk4")])
def test_loops_routines_and_pieces_change_no_bit(ode, monkeypatch, name, stepper):
    def in_lanes():
        scenario = ode([0, 0], RATES[name], duration=3, limit={"high": 1.2}, period=0.1, stepper=stepper)
        runs = [scenario.replace(manual=[bl.Manual(loop="u", value=u)]) for u in (0, 1, 5)]
        finished = run_batch(list(map(prepare, runs)), recorded=None)
        return [(run.outcome, run.columns["y0"].tolist(), run.columns["y1"].tolist()) for run in finished]

    monkeypatch.setenv("BUMPLESS_CACHE", "off")
    written_out = in_lanes()
    monkeypatch.setattr(statements, "MOST_WRITTEN_OUT", 0)
    monkeypatch.setattr(statements, "MOST_INLINE", 0)
    monkeypatch.setattr(emit, "LONGEST_WHOLE", 5)
    monkeypatch.setattr(pieces, "_PIECE_LENGTH", 20)
    assert in_lanes() == written_out
    assert [outcome for outcome, *_ in written_out][::2] == ["completed", "tripped"]


def test_a_long_stiff_rod_with_a_jacket_follows_its_matrix_exponential(ode):
    cells = 150
    matrix = np.zeros((cells + 1, cells + 1))
    matrix[:-1, :-1] = 2e4 * (np.eye(cells, k=1) + np.eye(cells, k=-1) - 2 * np.eye(cells)) - np.eye(cells)
    matrix[:-1, -1], matrix[-1, :-1], matrix[-1, -1] = 1, 1 / cells, -1
    start = np.linspace(1, 2, cells + 1)

    def rates(_, u, *x):
        return ca.vertsplit(ca.sparsify(ca.DM(matrix)) @ ca.vertcat(*x))

    run = bl.simulate(ode(start, rates, duration=0.2, period=0.1))
    found = [run[f"y{at}"][-1] for at in range(cells + 1)]
    np.testing.assert_allclose(found, expm(0.2 * matrix) @ start, rtol=1e-6)


def test_a_long_sum_is_factorised_in_about_linear_time(monkeypatch):
    x = ca.SX.sym("x", 3000)
    monkeypatch.setattr(sparse_lu, "MAX_PRODUCTS", 100 * 3000)  # copying it as it grows would take 1,500 each
    factors = sparse_lu.SparseLU(ca.vertcat(ca.sum1(x), -x[1:]), x, ca.SX(2))
    assert float(factors.solve(ca.SX.ones(3000))[0]) == pytest.approx(1 + 2999 / 3)
