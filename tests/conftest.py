import ctypes
import os
import subprocess
import sys
import tempfile

import pytest

import bumpless as bl


def pytest_configure(config):
    """The tests share one temporary cache with the processes that they start, and never use the user's."""
    if not hasattr(config, "workerinput"):  # pytest-xdist's workers inherit it
        folder = tempfile.TemporaryDirectory(prefix="bumpless-cache-", ignore_cleanup_errors=True)
        os.environ["BUMPLESS_CACHE"] = folder.name
        config.add_cleanup(folder.cleanup)


def build_lags(**defaults):
    """Two lags in series and one beside them, all with closed-form responses. Time is in seconds.

    inner' = (u1 + u2 + d − inner)/2, outer' = (inner − outer)/10, side' = (u3 − side)/5, in deviations.
    """
    plant = bl.PlantBuilder("lags", time_unit="s")
    u1, u2, u3 = (plant.input(f"u{n}", 50, "%", limits=(0, 100)) for n in (1, 2, 3))
    load = plant.disturbance("d", 0, "%", name="load", switched_on=10)
    lag = plant.parameter("side_lag", 5, "s")
    inner, outer, side = (plant.state(f"x{n}", 50, "%") for n in (1, 2, 3))
    plant.derivative(inner, (u1 + u2 - 50 + load - inner) / 2)
    plant.derivative(outer, (inner - outer) / 10)
    plant.derivative(side, (u3 - side) / lag)
    first = plant.output("y1", inner, "%", name="inner", noise=0.1)
    second = plant.output("y2", outer, "%", name="outer", noise=0.2)
    third = plant.output("y3", side, "%", name="side", noise=0.3)
    plant.output("y4", side, "%", name="analysed_side", noise=0.5, analyser_period=2)
    plant.derived("ratio", first / second, "1")
    plant.limit(third, "side too high", high=95)
    plant.limit(third, "side rather high", high=80, trips=False)
    plant.total("throughput", first, "% s")
    settings = {"period": 0.1, "diagnosis_delay": 5, "switch_ramp": 20, "released_valves": "nominal"}
    return plant.build(bl.Defaults(**settings | defaults))


@pytest.fixture(scope="session")
def python():
    """The interpreter, for a test that needs a second process. An emulator or a sandbox may allow none."""
    try:
        subprocess.run([sys.executable, "-S", "-c", ""], check=True)
    except OSError as error:
        pytest.skip(f"Python cannot start another Python here: {error.strerror}")
    return sys.executable


@pytest.fixture(scope="session")
def distributed():
    """Dask, for a test that starts a client or a cluster."""
    if sys.platform == "win32" and hasattr(ctypes.CDLL("ntdll"), "wine_get_version"):
        pytest.skip("Dask waits for the clock to repeat a reading, as Windows' does and Wine's does not")
    return pytest.importorskip("distributed")


@pytest.fixture(scope="session")
def lags():
    return build_lags()


@pytest.fixture(scope="session")
def on_lags(lags):
    """Makes a noise-free scenario on `lags`. Each further keyword that holds loops is a structure."""

    def scenario(loops=(), *, others=None, **settings):
        structures = {"main": loops, **(others or {})}
        structures = {name: bl.Structure(loops=each) for name, each in structures.items()}
        basics = {"plant": lags, "structure": "main", "duration": 100, "noise": False}
        return bl.Scenario(**basics | settings, structures=structures)

    return scenario


@pytest.fixture(scope="session")
def ode():
    """Makes a scenario of rates(builder, u, *x), with an output yₙ for each state, and u stepped at t = 0."""

    def scenario(start, rates, *, duration, u=0, limit=None, integrator="native", **defaults):
        plant = bl.PlantBuilder("ode", time_unit="s")
        valve = plant.input("u", 0, "1")
        states = [plant.state(f"x{n}", value, "1") for n, value in enumerate(start)]
        readings = [plant.output(f"y{n}", state, "1") for n, state in enumerate(states)]
        for state, rate in zip(states, rates(plant, valve, *states), strict=True):
            plant.derivative(state, rate)
        if limit:
            plant.limit(readings[0], "too far", **limit)
        return bl.Scenario(
            plant=plant.build(bl.Defaults(**{"period": 1} | defaults), at_rest=False),
            duration=duration,
            integrator=integrator,
            manual=[bl.Manual(loop="u", value=u)],
        )

    return scenario
