"""Gymnasium's own SyncVectorEnv, over single environments, is the truth here."""

import casadi as ca
import numpy as np
import pytest

import bumpless as bl

gymnasium = pytest.importorskip("gymnasium")
pytest.importorskip("bumpless.gym")
from gymnasium.vector import AutoresetMode  # noqa: E402

COUNT = 9  # more than the lanes of one machine


@pytest.fixture(scope="module")
def settings(on_lags):
    scenario = on_lags([bl.Loop(cv="y1", mv="u1", kc=2, ti=2)], noise=True, duration=24)
    faults = [{"kind": "stuck", "target": "u3", "value": 100}, {"kind": "sensor_loss", "target": "y1"}]
    return {"scenario": scenario, "interval": 3, "random_faults": faults, "fault_probability": 0.8}


def vector(count=COUNT, **settings):
    return gymnasium.make_vec("bumpless/Plant-v0", count, "vector_entry_point", **settings)


@pytest.mark.parametrize("limit", [{}, {"max_episode_steps": 6}])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_any_sequence_of_steps_and_resets_equals_gymnasiums(settings, mode, limit):
    ours = vector(autoreset_mode=mode, **settings, **limit)
    truth = gymnasium.make_vec(
        "bumpless/Plant-v0", COUNT, "sync", {"autoreset_mode": mode}, **settings, **limit
    )
    assert ours.metadata["autoreset_mode"] is mode
    rng = np.random.default_rng(1)

    def reset(seed, mask=None):
        ours_and_truth = [
            env.reset(seed=seed, options=None if mask is None else {"reset_mask": mask})
            for env in (ours, truth)
        ]
        np.testing.assert_equal(*ours_and_truth)
        assert ours.np_random_seed == truth.np_random_seed

    reset(list(range(COUNT, 0, -1)))
    trips = horizons = 0
    for _ in range(40):
        actions = rng.uniform(0.6, 1.2, ours.action_space.shape).astype(np.float32)
        (*step, infos), (*true_step, true_infos) = ours.step(actions), truth.step(actions)
        finals = [list(each.pop("final_obs", ())) for each in (infos, true_infos)]
        np.testing.assert_equal((step, infos, finals[0]), (true_step, true_infos, finals[1]))
        trips, horizons = trips + step[2].sum(), horizons + step[3].sum()
        mask = rng.random(COUNT) < 0.05
        if mode is AutoresetMode.DISABLED:
            mask |= step[2] | step[3]
        if mask.any():
            some = [int(seed) if seed % 2 else None for seed in rng.integers(99, size=COUNT)]
            reset([None, 7, some][rng.integers(3)], mask)
    reset(None)
    assert trips > 3 and horizons > 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"seed": [1, 2]}, "a list of 3"),
        ({"seed": -1}, "a whole number from 0"),
        ({"seed": 1.5}, "a whole number from 0"),
        ({"seed": 5, "options": {"reset_mask": np.array([0, 1, 2])}}, "3 booleans"),
        ({"options": {"reset_mask": np.array([True])}}, "3 booleans"),
        ({"options": {"reset_mask": np.zeros(3, bool)}}, "at least one"),
    ],
)
def test_a_wrong_reset_is_refused_and_changes_nothing(settings, arguments, message):
    env = vector(3, **settings)
    env.reset(seed=np.int64(1))
    env.step(np.zeros((3, 2)))
    with pytest.raises(bl.InputError, match=message):
        env.reset(**arguments)
    assert env.np_random_seed == (1, 2, 3)
    assert env.step(np.zeros((3, 2)))[4]["time"] == pytest.approx([6, 6, 6])


def test_an_episode_that_is_not_under_way_is_not_stepped(settings):
    env = vector(2, autoreset_mode="Disabled", max_episode_steps=1, **settings)
    with pytest.raises(bl.InputError, match="without a reset_mask"):
        env.reset(options={"reset_mask": np.array([True, False])})
    env.reset()
    env.step(np.zeros((2, 2)))
    env.reset(options={"reset_mask": np.array([True, False])})
    with pytest.raises(bl.InputError, match="environment 1 has ended"):
        env.step(np.zeros((2, 2)))


@pytest.mark.parametrize("broken", ["state", "reading"])
def test_numbers_that_break_down_are_an_error_and_never_an_ending(broken):
    builder = bl.PlantBuilder("root", time_unit="s")
    u, x = builder.input("u", 1, "1", limits=(-1, 2)), builder.state("x", 1, "1")
    builder.derivative(x, (ca.sqrt(u) if broken == "state" else u) - x)
    builder.output("y", ca.sqrt(x), "1")  # x passes 0 after 0.7 s of u = −1, and u = 1 would bring it back
    settings = {"plant": builder.build(bl.Defaults(period=0.1)), "duration": 9, "interval": 1}
    actions = np.zeros((COUNT, 1))
    actions[-1] = -1
    for env, action, place in (
        (vector(**settings), actions, f"^environment {COUNT - 1}: "),
        (gymnasium.make("bumpless/Plant-v0", **settings).unwrapped, actions[-1], None),
    ):
        first, _ = env.reset(seed=0)
        with pytest.raises(bl.SimulationError, match=place):
            env.step(action)
        with pytest.raises(bl.InputError, match="call reset"):
            env.step(0 * action)
        env.reset(seed=0)
        assert env.step(0 * action)[0] == pytest.approx(first)
