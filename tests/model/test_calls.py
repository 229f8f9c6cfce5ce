from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np

from bumpless.model.solving.calls import quick_call

X = ca.SX.sym("x", 3)
SLOPES = ca.Function("slopes", [X], [ca.jacobian(ca.vertcat(X[0] * X[2], 7, X[1] ** 2, X[0]), X)])


def test_a_sparse_result_is_spread_out_and_outlives_the_next_call():
    first = quick_call(SLOPES)([2, 3, 5])
    quick_call(SLOPES)([0, 0, 0])
    np.testing.assert_array_equal(first, [[5, 0, 2], [0, 0, 0], [0, 6, 0], [1, 0, 0]])


def test_each_thread_has_its_own_memory():
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(quick_call, SLOPES).result() is not quick_call(SLOPES) is quick_call(SLOPES)
