import itertools

import numpy as np
import pytest

import bumpless as bl
from bumpless.design import Transfer, hankel_pairing, linearise, rga, transfer_plant
from bumpless.tesim.hankel_systems import hankel_system

PAPERS_SI_RGA = [
    [0.59, 0.60, 0.11, -0.68, 0.3768],
    [0.50, 0.35, -0.01, 0.17, -0.01],
    [0.01, -0.01, 1.09, -0.01, -0.09],
    [-0.23, -0.15, 0.00, 1.47, -0.09],
    [0.13, 0.21, -0.20, 0.05, 0.81],
]


@pytest.fixture(scope="module")
def crossed():
    matrix = {"y1": {"u1": 0, "u2": Transfer(gain=3, lags=2)}, "y2": {"u1": Transfer(gain=-1, lags=5)}}
    return linearise(transfer_plant(matrix, time_unit="s"))


def test_a_lags_weight_is_its_hankel_singular_value(crossed):
    found = hankel_pairing(crossed, 1, samples=100)
    assert found.pairs == (("y1", "u2"), ("y2", "u1"))
    first, second = 3 / (1 + np.exp(-1 / 2)), 1 / (1 + np.exp(-1 / 5))  # |gain|/(1 + pole)
    assert found.stages[0].output_weights == pytest.approx({"y1": first, "y2": second})
    assert found.stages[0].input_weights == pytest.approx({"u1": second, "u2": first})
    assert hankel_pairing(crossed, 1, scales={"u1": 10}).pairs[0] == ("y2", "u1")
    energy = hankel_pairing(crossed, 1, samples=100, singular_values=1).stages[0].energy
    assert energy == pytest.approx(first**2 / (first**2 + second**2))


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_equal_weights_never_pair_signals_that_are_not_connected(order):
    row = dict.fromkeys(("u0", "u1", "u2"), 0)
    matrix = {f"y{i}": row | {f"u{j}": Transfer(gain=2, lags=3)} for i, j in enumerate(order)}
    found = hankel_pairing(linearise(transfer_plant(matrix, time_unit="s")), 1)
    assert sorted(found.pairs) == [(f"y{i}", f"u{j}") for i, j in enumerate(order)]


def test_the_outer_system_has_the_papers_order_and_relative_gains():
    model, ranges = hankel_system("SI")
    assert len(model.state_space(pade_order=0).A) == 74
    steady, fast = rga(model.response([0, 10]))
    assert steady.real == pytest.approx(np.array(PAPERS_SI_RGA), abs=0.052)  # 0.05, and their rounding
    assert abs(fast[1, 1] - 1) > abs(steady[1, 1] - 1)  # their Figure 4
    assert hankel_pairing(model, "1 h", scales=ranges).pairs[0] == ("xmeas9", "xmv10")


def test_the_flow_system_has_the_papers_order_and_weights_of_the_feed_flows():
    model, ranges = hankel_system("sii")
    assert len(model.state_space(pade_order=0).A) == 66
    assert rga(model.steady_gains()) == pytest.approx(np.eye(5), abs=1e-9)
    *feeds, purge = hankel_pairing(model, "1 h", scales=ranges).stages[0].output_weights.values()
    assert feeds == pytest.approx([0.92942, 0.95083, 0.93223, 0.67721], abs=0.07)  # their Table 4
    assert purge > 5 * max(feeds)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample_time": 0}, "above zero"),
        ({"samples": 10**6}, "from 1 to 1500"),
        ({"singular_values": 0}, "from 1 up"),
        ({"scales": {"y1": 0}}, "positive"),
        ({"scales": {"y7": 1}}, "unknown signal"),
    ],
)
def test_bad_requests_are_named(crossed, options, message):
    with pytest.raises(bl.InputError, match=message):
        hankel_pairing(crossed, **{"sample_time": 1} | options)


def test_an_unstable_model_is_refused():
    with pytest.raises(bl.InputError, match="stable model"):
        hankel_pairing(linearise(bl.load_plant("te"), "none"), 1)
