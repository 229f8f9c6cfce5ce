import ctypes
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import bumpless as bl
from bumpless.commissioning.records import ReconfigurationPlan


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


@pytest.fixture(scope="session")
def filled_plan():
    """A plan with every kind of verdict. Its trials are real, and the rest is made up."""
    data = Path(__file__).parent / "data"
    more_feed = {
        "name": "more feed",
        "duration": 60,
        "disturbances": [{"name": "feed", "at": 10, "value": 0.9}],
    }
    faults = [{"kind": "stuck", "target": x} for x in ("steam", "drain", ["steam_bypass", "steam"])]
    campaign = bl.Campaign(
        plant=str(data / "heater.toml"),
        structure="PI",
        include=str(data / "heater_rules.toml"),
        scenarios=[more_feed],
        fault_scenarios=[more_feed],
        faults=[*faults, {"kind": "sensor_loss", "target": "temperature"}],
        seeds=2,
        seed=7,
    )
    validation = bl.validate(campaign, workers=1)
    ruled, results = validation.campaign, validation.candidates[0].faults
    sacrifices = [
        {"name": "flow", "unit": "kg/min", "healthy": 0.02, "planned": 0.5},
        {"name": "fuel", "unit": "$", "is_total": True, "healthy": 200, "planned": 207},
    ]
    verdicts = [
        {"spares": ["steam_bypass"], "latest_switch": 12.5, "positions": (10, 70), "risk": 0.00994},
        {"gives_up": ["flow"], "holds_for": 840, "positions": (0, 100), "risk": 0.0155},
        {"holds_for": 14.25, "note": "none of the 9 structures tried withstands it"},
        {"latest_switch": 8, "risk": 0.00994},
    ]
    verdicts[0] |= {"sacrifices": sacrifices, "cannot_survive": ["feed up"]}
    for verdict, result in zip(verdicts, results, strict=True):
        verdict |= dict(result) | {"followed_for": 300} | verdict
        verdict |= {"drawn": result.trials[0], "envelope": result.trials[0]} if result.covered else {}
    by_cooler = bl.Structure(base="PI", drop="steam", loops=[bl.Loop(cv="temperature", mv="cooler", kc=-9)])
    by_twin = bl.Structure(base="PI-temperature", loops=[bl.Loop(cv="twin", mv="steam", kc=4, ti=4)])
    steam, sensor = (
        {"parts": [x], "pairs": [], "margin": 0.6, "error": 0.2} for x in ("steam", "temperature")
    )
    attempts = [
        steam
        | {"cost": 30, "structure": "PI-steam", "new_hardware": ["steam_bypass"], "spares": ruled.spares},
        steam | {"cost": 10, "margin": 0.25, "new_hardware": ["cooler"], "definition": by_cooler},
        steam | {"cost": 0, "refused": True, "definition": by_cooler.replace(description="refused")},
        steam | {"cost": 0, "margin": None, "error": None, "pairs": [("skin", "drain")]},
        sensor
        | {"cost": 10, "structure": "PI-temperature", "definition": ruled.structures["PI-temperature"]},
        sensor | {"cost": 30, "error": 0.05, "new_hardware": ["twin"], "definition": by_twin},
    ]
    attempts[-1]["spares"] = [bl.Spare(name="twin", of="temperature")]
    rules = {key: getattr(ruled, key) for key in ("spares", "reconfigure", "structures")}
    evidence = {
        "campaign": ruled.replace(spares=(), reconfigure=(), structures={}),
        "faults": verdicts,
        "attempts": attempts,
        "envelope": [
            {"name": "feed up", "signal": "feed", "change": 0.25},
            {"name": "flow.sp down", "signal": "flow", "is_setpoint": True, "change": -0.5},
        ],
    }
    made = {"effort": 2, "fresh_seeds": 300, "model": validation.model}
    return ReconfigurationPlan(description="For the heater.", **rules, evidence=evidence | made)


@pytest.fixture
def press():
    """Presses Ctrl-C, also where the tests run in the background and so ignore it."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, earlier)
