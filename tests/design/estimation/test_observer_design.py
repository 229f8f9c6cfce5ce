import numpy as np
import pytest
from scipy import linalg, signal

import bumpless as bl
from bumpless.design.dynamics.systems import StateSpace
from bumpless.design.estimation.kalman import Problem, Undetectable, riccati_root, with_fewer_readings
from bumpless.design.estimation.modal import fewest_modes

FREQUENCIES = np.geomspace(1e-3, 1e3, 60)


def on_estimate(plant, structure, observer, loop, at, **settings):
    """A run in which the sensor is lost, and the loop then goes on with the estimate."""
    blind = bl.Structure(base=structure, loops=[loop.replace(cv=observer.output)], blocks=[observer])
    run = bl.simulate(
        bl.Scenario(
            plant=plant,
            structure=structure,
            structures={"blind": blind},
            faults=[bl.Fault(kind="sensor_loss", target=loop.cv, at=at)],
            reconfigure=[bl.Reconfigure(when=loop.cv, to="blind")],
            **settings,
        )
    )
    assert run.outcome == "completed"
    return run, abs(run[observer.output] - run[f"{loop.cv}.true"])


@pytest.mark.parametrize(("states", "noises", "readings"), [(1, 1, 1), (6, 2, 3), (12, 12, 2), (3, 5, 7)])
def test_the_covariance_is_scipys(states, noises, readings):
    random = np.random.default_rng(states)
    a, g, c = (random.normal(size=x) for x in ((states, states), (states, noises), (readings, states)))
    assert np.linalg.eigvals(a).real.max() > 0
    root, expected = riccati_root(a, g, c), linalg.solve_continuous_are(a.T, c.T, g @ g.T, np.eye(readings))
    np.testing.assert_allclose(root @ root.T, expected, atol=1e-8 * abs(expected).max())


def test_a_variance_beside_one_that_is_fifteen_decades_larger():
    turn = linalg.expm([[0, 0.7], [-0.7, 0]])
    root = turn.T @ riccati_root(-1e-6 * np.eye(2), turn * [1, 1e2], 1e6 * turn.T[:1])
    # The covariance itself, rounded to doubles, would hold no digit of the smaller.
    np.testing.assert_allclose(np.square(root).sum(axis=1), [1e-6, 1e4 / 2e-6], rtol=0.01)


def test_a_growing_mode_that_nothing_shows_has_no_filter():
    with pytest.raises(Undetectable):
        riccati_root(np.diag([1.0, -1.0]), np.eye(2), np.array([[0, 1.0]]))


def test_readings_that_add_little_are_left_out():
    c = np.array([[0, 9.0], [10, 0], [0.1, 0], [8, 0]])
    known = StateSpace(
        -np.eye(2), np.zeros((2, 0)), c, np.zeros((4, 0)), (), ("other", "good", "poor", "fair")
    )
    fewer = with_fewer_readings(Problem(known, np.eye(2), np.eye(2)[0], np.zeros(0)), FREQUENCIES)
    assert fewer.known.outputs == ("good", "fair")
    assert fewer.variance == pytest.approx((np.sqrt(165) - 1) / 164)


def test_a_few_modes_follow_equal_lags_in_series_and_a_resonance():
    a = linalg.block_diag([[-1, 0], [1, -1]], [[-0.1, 3], [-3, -0.1]], [[-7]])
    b, c = np.array([[1, 0, 1, 0, 1e-6]]).T, np.array([[0, 1, 0.2, 0.1, 1]])
    modes, _ = fewest_modes(StateSpace(a, b, c, np.zeros((1, 1)), ("u",), ("y",)), 0, FREQUENCIES, 1e-4)
    time, expected = signal.impulse((a, b, c, 0), T=np.linspace(0, 20, 200))
    assert len(modes.poles) + np.count_nonzero(modes.poles.imag) == 4
    np.testing.assert_allclose(
        (np.exp(np.outer(time, modes.poles)) @ modes.residues).real[:, 0], expected, atol=1e-4
    )


@pytest.fixture(scope="module")
def tank():
    builder = bl.PlantBuilder("tank", time_unit="s")
    drain = builder.input("drain", 1, "m³/s", limits=(0, 3))
    feed, height = builder.disturbance("feed", 1, "m³/s", switched_on=1.2), builder.state("height", 2, "m")
    builder.derivative(height, (feed - drain) / 4)
    builder.output("level", height, "m", noise=0.01)
    inflow = builder.output("inflow", feed, "m³/s", noise=0.001)
    builder.output("outflow", drain, "m³/s", noise=0.001)
    builder.derived("daily", 86400 * inflow, "m³")
    return builder.build(bl.Defaults(period=0.05))


@pytest.mark.parametrize(("without", "outlet"), [([], "drain"), (["drain"], "outflow")])
def test_a_tanks_level_is_the_integral_of_its_balance(tank, without, outlet):
    held = bl.Structure(loops=[bl.Loop(cv="level", mv="drain", kc=-1, ti=20)])
    observer = bl.design.observer(tank, "level", held, without=without)
    slowest = observer.modes[0]
    gains = dict(slowest.gains)
    assert slowest.decay == 0 and outlet in gains
    assert gains.pop("inflow") == pytest.approx(1 / 4, rel=1e-3)
    assert sum(gains.values()) == pytest.approx(-1 / 4, rel=1e-3)
    assert {*observer.inputs, *observer.commands}.isdisjoint({"level", "daily", *without})
    blind = bl.Structure(loops=[held.loops[0].replace(cv=observer.output)], blocks=[observer])
    assert bl.design.linearise(tank, blind).stable


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"without": ["inflow"]}, "nothing tells level, since no other reading"),
        ({"without": ["inflow", "outflow"]}, "nothing tells level, since no other reading"),
        ({"without": ["inflw"]}, 'without: .*"inflow"'),
        ({"meter_bias": -1}, "meter_bias: give a number of standard deviations"),
    ],
)
def test_refusals(tank, settings, message):
    with pytest.raises(bl.InputError, match=message):
        bl.design.observer(tank, "level", "none", **settings)


def test_an_analyser_is_estimated_without_its_delay(lags):
    assert bl.design.observer(lags, "y4").commands == ("u3",)
    observer = bl.design.observer(lags, "y4", without="u3")
    assert (observer.inputs, observer.commands) == (("y3",), ())
    watched, ramp = {"watched": bl.Structure(blocks=[observer])}, [bl.Manual(loop="u3", value=70, over=100)]
    run = bl.simulate(
        bl.Scenario(
            plant=lags, structure="watched", structures=watched, manual=ramp, duration=100, noise=False
        )
    )
    late, estimated = (abs(run["y4.true"] - run[name])[-200:].mean() for name in ("y4", observer.output))
    assert estimated < 0.2 * late


def test_an_unstable_reactor_is_held_by_its_analyser_alone():
    reactor = bl.load_plant("jacketed-reactor")
    observer, loop = bl.design.observer(reactor, "T"), bl.Loop(cv="T", mv="Tc", kc=2.5, ti=3)
    # Noise is off: through the delay, that of the analyser grows to several kelvins, and trips the reactor.
    upset = [bl.Disturbance(name="Tf", value=351, at=3)]
    run, error = on_estimate(
        reactor, "stabilising", observer, loop, 1, duration=40, disturbances=upset, noise=False
    )
    assert error[run.time > 30].mean() < 0.5
    with pytest.raises(bl.InputError, match="nothing tells T, since the plant is unstable"):
        bl.design.observer(reactor, "T", without="CA")


def test_the_separators_level_is_held_for_two_days_under_an_upset():
    plant, loop = bl.load_plant("te"), bl.Loop(cv="xmeas12", mv="xmv7", kc=-0.1, ti="2 h")
    observer, upset = bl.design.observer(plant, "xmeas12", "NC5"), [bl.Disturbance(name="idv1", at=3)]
    _, error = on_estimate(plant, "NC5", observer, loop, 2, duration=50, disturbances=upset)
    assert error.max() < 3  # % of its range; the lost sensor's own noise reaches as far
    assert "xmeas12" not in observer.inputs
