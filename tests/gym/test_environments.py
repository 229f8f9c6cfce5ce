import casadi as ca
import numpy as np
import pytest

import bumpless as bl
from bumpless.engine.signals import named

gymnasium = pytest.importorskip("gymnasium")
pytest.importorskip("bumpless.gym")
from gymnasium.utils.env_checker import check_env  # noqa: E402

FAULTS = [{"kind": "stuck", "target": "u3", "value": 100}, bl.Fault(kind="sensor_loss", target="y1")]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [name for name in gymnasium.registry if name.startswith("bumpless/")])
def test_gymnasiums_own_checker_passes(name, on_lags):
    settings = {"scenario": on_lags(noise=True), "random_faults": FAULTS} if name.endswith("Plant-v0") else {}
    check_env(gymnasium.make(name, **settings).unwrapped)


def play(env, action):
    env.reset(seed=0)
    steps = [env.step(np.array(action))]
    while not any(steps[-1][2:4]):
        steps.append(env.step(np.array(action)))
    return steps


def test_the_horizon_truncates_and_a_trip_terminates(on_lags):
    env = gymnasium.make("bumpless/Plant-v0", scenario=on_lags(), actions=["u3"], interval=10)
    calm = play(env, [0.0])
    assert [step[1] for step in calm] == [1] * 10
    assert calm[-1][2:] == (False, True, {"time": 100})
    observation, *rest = play(env, [1.0])[-1]
    assert rest == [0, True, False, {"time": pytest.approx(11.6), "trip": "y3"}]
    assert observation[2] == pytest.approx(100 - 50 * np.exp(-11.6 / 5))


def test_actions_on_set_points_and_a_reward_of_ones_own(on_lags):
    scenario = on_lags([bl.Loop(cv="y1", mv="u1", kc=2, ti=2)])
    settings = {"actions": {"inner.sp": (40, 70)}, "observations": ["outer", "y1"], "interval": 50}
    env = gymnasium.make("bumpless/Plant-v0", scenario=scenario, reward=lambda y: -y["y1"], **settings)
    assert play(env, [0.5])[-1][:2] == (pytest.approx([60, 60], abs=1e-3), pytest.approx(-60))
    assert play(env, [-0.5])[-1][0][1] == pytest.approx(45)


def test_the_vector_environment_equals_single_ones_through_faults_trips_and_restarts(on_lags):
    scenario = on_lags([bl.Loop(cv="y1", mv="u1", kc=2, ti=2)], noise=True, duration=40)
    settings = {"scenario": scenario, "interval": 3, "random_faults": FAULTS, "fault_probability": 0.8}
    ours, singles = (
        gymnasium.make_vec("bumpless/Plant-v0", 11, vectorization_mode=mode, **settings)
        for mode in ("vector_entry_point", "sync")
    )
    np.testing.assert_array_equal(ours.reset(seed=3)[0], singles.reset(seed=3)[0])
    ours.action_space.seed(1)
    trips = horizons = 0
    for _ in range(45):
        actions = ours.action_space.sample()
        step = ours.step(actions)
        np.testing.assert_equal(step, singles.step(actions))
        trips, horizons = trips + step[2].sum(), horizons + step[3].sum()
    assert trips > 3 and horizons > 3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"actions": ["y2"]}, "actions: y2 is a measurement"),
        ({"actions": {"u1": (60, 70)}}, "must hold its starting value"),
        ({"observations": ["yy1"]}, 'did you mean "y1"'),
        ({"duraton": 5}, 'did you mean "duration"'),
    ],
)
def test_wrong_settings_are_refused(on_lags, settings, message):
    with pytest.raises(bl.InputError, match=message):
        gymnasium.make("bumpless/Plant-v0", scenario=on_lags(), **settings)


def test_a_random_fault_is_diagnosed_and_switched_for_like_any_other(on_lags):
    scenario = on_lags(
        others={"spare": [bl.Loop(cv="y1", mv="u2", kc=2, ti=2)]},
        reconfigure=[bl.Reconfigure(when="u1", to="spare")],
        duration=3000,
    )
    faults = [{"kind": "stuck", "target": "u1", "value": 70}]
    env = gymnasium.make(
        "bumpless/Plant-v0", scenario=scenario, actions=["u3"], interval=5, random_faults=faults
    )
    inner = [observation[0] for observation, *_ in play(env, [0.0])]
    assert max(inner) > 60
    assert inner[-1] == pytest.approx(50, abs=0.01)


def assert_each_episode_is_the_simulated_run(scenario, action, moved, **settings):
    """Later episodes start from a copy of the first, and are left to the kernel until something happens."""
    env = gymnasium.make("bumpless/Plant-v0", scenario=scenario, interval=scenario.record_every, **settings)
    for seed in (1, 2, 3):
        seen, is_over = [env.reset(seed=seed)[0]], False
        while not is_over:
            observation, _, *ends, _ = env.step(np.array([action]))
            seen, is_over = [*seen, observation], any(ends)
        run = bl.simulate(scenario.replace(seed=int(np.random.default_rng(seed).integers(2**62)), **moved))
        expected = [run.columns[output.tag] for output in scenario.plant.outputs]
        np.testing.assert_array_equal(seen, np.transpose(expected))


@pytest.mark.parametrize("diagnosers", [[], [{"kind": "ideal", "false_alarm_every": 5, "targets": ["u1"]}]])
def test_a_set_point_that_the_agent_moves_outlasts_a_switch(on_lags, diagnosers):
    scenario = on_lags(
        [bl.Loop(cv="y1", mv="u1", kc=2, ti=2)],
        others={"spare": [bl.Loop(cv="y1", mv="u2", kc=2, ti=2, setpoint=45)]},
        faults=[bl.Fault(kind="stuck", target="u1", at=20)],
        reconfigure=[bl.Reconfigure(when="u1", to="spare")],
        diagnosers=diagnosers,
        noise=True,
        record_every=5,
    )
    moved = {"setpoints": [bl.SetPoint(signal="y1", value=60)]}
    assert_each_episode_is_the_simulated_run(scenario, 0.5, moved, actions={"y1.sp": (40, 70)})


def test_an_episode_keeps_what_is_in_a_dead_time_when_python_first_acts():
    plant = bl.PlantBuilder("pipe", time_unit="s")
    u, x = plant.input("u", 0, "1", limits=(-1, 1)), plant.state("x", 0, "1")
    arriving = plant.delayed(u, 0.7)
    plant.output("arriving", arriving, "1")
    plant.derivative(x, arriving + plant.disturbance("d", 0, "1", switched_on=1) - x)
    plant.limit(plant.output("y", x, "1", noise=0.01), "full", high=1.5)
    scenario = bl.Scenario(
        plant=plant.build(bl.Defaults(period=0.1)),
        disturbances=[bl.Disturbance(name="d", at=0.4)],
        duration=9,
        record_every=0.3,
    )
    assert_each_episode_is_the_simulated_run(scenario, 1.0, {"manual": [bl.Manual(loop="u", value=1)]})


@pytest.mark.parametrize("count", [1, 8], ids=["with idle lanes", "without"])
def test_the_look_ahead_takes_from_a_dead_time_what_the_real_step_will(count):
    """No reading shows this, since the ring is read only by the integration that follows the readings."""
    plant = bl.PlantBuilder("pipe", time_unit="s")
    u, x = plant.input("u", 0, "1", limits=(-1, 1)), plant.state("x", 0, "1")
    plant.derivative(x, plant.delayed(u, 0.7) - x)
    plant.output("y", x, "1")
    scenario = bl.Scenario(plant=plant.build(bl.Defaults(period=0.1)), duration=9)
    env = gymnasium.make_vec(
        "bumpless/Plant-v0", count, "vector_entry_point", scenario=scenario, interval=0.1
    )
    env.reset(seed=1)
    lockstep = env._episodes._locksteps[-1]
    for action in np.linspace(0.1, 1, 30):
        foreseen = lockstep._trial.lanes[0][named("x")]
        lockstep._trial.tick += 3  # as after a step of four periods
        assert env.step(np.full((count, 1), action))[0][-1] == foreseen
    assert foreseen > 0.5


def test_a_plant_that_turns_stiff_within_a_step_is_stepped_again_with_the_method_for_that(ode):
    def rates(_, u, x, y):
        return [u - x, ca.if_else(x > 0.8, 1e6, 1) * (x - y)]

    scenario = ode([0, 0], rates, duration=5, period=0.1).replace(manual=[], record_every=0.5)
    moved = {"manual": [bl.Manual(loop="u", value=1)]}
    assert_each_episode_is_the_simulated_run(scenario, 1.0, moved, actions={"u": (-1, 1)})


def test_idle_lanes_follow_the_moves_and_so_never_stray(on_lags):
    """One that strayed could trip, and would then stop the kernel at every step."""
    env = gymnasium.make_vec("bumpless/Plant-v0", 1, "vector_entry_point", scenario=on_lags(), interval=3)
    env.reset(seed=1)
    [lockstep] = env._episodes._locksteps
    for action in (0.1, -0.2, 0.3):
        env.step(np.full(env.action_space.shape, action))
        memory = lockstep.machine.memory
        np.testing.assert_array_equal(memory, np.broadcast_to(memory[:, :1], memory.shape))


def test_an_action_is_clipped_and_one_that_is_refused_moves_nothing(on_lags):
    env = gymnasium.make("bumpless/Plant-v0", scenario=on_lags(), actions=["u2", "u3"], interval=1).unwrapped
    env.reset(seed=0)
    for action, message in (([1, np.nan], "u3 cannot be moved to nan"), ([1], r"\(1,\)"), ("up", "numbers")):
        with pytest.raises(bl.InputError, match=message):
            env.step(action)
    assert env.step([0, -7])[0][:3] == pytest.approx([50, 50, 50 * np.exp(-1 / 5)])
