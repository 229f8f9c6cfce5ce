"""Runs that graze a trip limit end as they do with CVODES."""

import numpy as np
import pytest

import bumpless as bl
from bumpless.simulation.batch import run_batch
from bumpless.simulation.preparation import prepare

ERROR = 3e-4  # of the limit, as the manual states it
# A disturbance or valve, its value, for how long, and the limit that trips. Each pair straddles that limit.
MOVES = [
    ("d1", 0.378, 0.3, "anode_hydrogen"),
    ("d1", 0.3785, 0.3, None),
    ("d2", 72.59, None, "anode_hydrogen"),
    ("d2", 72.58, None, None),
    ("u6", 37.1, 0.1, "y13"),
    ("u6", 37.12, 0.1, None),
]


def moved(tag, value, length, *, at=0.1, duration=2.2, **settings):
    move = {"value": value, "at": at, "until": at + length if length else None}
    if tag.startswith("u"):
        settings["faults"] = [bl.Fault(kind="stuck", target=tag, **move)]
    else:
        settings["disturbances"] = [bl.Disturbance(name=tag, **move)]
    return bl.Scenario(plant="bps", structure="NC4", duration=duration, record_every=0.1, **settings)


def endings(scenarios):
    return run_batch(list(map(prepare, scenarios)), recorded=["anode_hydrogen"])


def nearest(ending):
    return [bound.nearest for bound in ending.bounds if bound.trips]


@pytest.fixture(scope="module")
def references():
    return endings(moved(*move[:3], integrator="cvodes") for move in MOVES)


@pytest.mark.parametrize("at", [0.1, 30.1])
def test_the_verdict_is_that_of_cvodes(references, at):
    """The plant rests until it is moved, so a later move only delays what follows."""
    runs = endings(moved(*move[:3], at=at, duration=at + 2.1) for move in MOVES)
    for (*_, signal), run, reference in zip(MOVES, runs, references, strict=True):
        assert (run.trip and run.trip.signal) == (reference.trip and reference.trip.signal) == signal
        assert run.end_time - at == pytest.approx(reference.end_time - 0.1)
        assert nearest(run) == pytest.approx(nearest(reference), rel=ERROR)


@pytest.mark.parametrize("integrator", ["native", "cvodes"])
def test_a_dip_between_two_instants_trips(integrator):
    [run] = endings([moved("d1", 0.378455, 0.3, integrator=integrator)])
    assert run.columns["anode_hydrogen"].min() > 0.01
    assert run.events[-1].text.endswith("between two control instants")


def test_a_repeated_run_does_not_depend_on_its_company():
    scenarios = [
        moved(*move[:3], at=at, duration=20) for move in [*MOVES, ("d2", 61, None)] for at in (1, 12)
    ]
    for scenario, together in zip(scenarios, endings(scenarios), strict=True):
        [alone] = endings([scenario])
        assert nearest(alone) == nearest(together)
        np.testing.assert_array_equal(alone.columns["anode_hydrogen"], together.columns["anode_hydrogen"])


def test_a_stepper_keeps_within_the_manuals_band(references):
    stepper = bl.Stepper(moved(*MOVES[1][:3]), interval=2.2)
    while not stepper.done:
        stepper.step()
    assert nearest(stepper.result()) == pytest.approx(nearest(references[1]), rel=0.012)
