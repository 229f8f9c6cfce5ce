"""Pulses of each input and disturbance, by the compiled stepper and by CVODES."""

import numpy as np
import pytest

import bumpless as bl
from bumpless.simulation.batch import run_batch
from bumpless.simulation.preparation import prepare
from bumpless.simulation.simulate import as_run

# One value below the nominal one and one above it. Middling moves are the hardest to notice.
VALUES = {
    "u1": (0.05, 0.22),
    "u2": (0, 9000),
    "u3": (0.01, 0.04),
    "u4": (0.04, 0.15),
    "u5": (0.0014, 0.0024),
    "u6": (34, 55, 79),
    "u7": (0.2, 0.5),
    "u8": (0.17, 0.42),
    "u9": (0.2, 0.35),
    "u10": (0.17, 0.36),
    "u11": (0.019, 0.05),
    "d1": (0.7, 1),
    "d2": (40, 85, 130),
}
PULSES = [(tag, value) for tag, values in VALUES.items() for value in values]
EMPTYING = ("u10", 0.97)
# Shares of an output's size, as the manual states them.
TOLERANCES = {"y4": 0.01, "y9": 0.01, "y11": 0.01}
TOLERANCE = 0.003


def pulse(tag, value, integrator):
    """For one sample, with the controllers' answer in the next."""
    move = {"value": value, "at": 0.1, "until": 0.2}
    if tag.startswith("u"):
        entries = {"faults": [bl.Fault(kind="stuck", target=tag, **move)]}
    else:
        entries = {"disturbances": [bl.Disturbance(name=tag, **move)]}
    return bl.Scenario(
        plant="bps", structure="NC4", duration=0.3, record_every=0.1, integrator=integrator, **entries
    )


@pytest.fixture(scope="module")
def outputs():
    return [output.tag for output in bl.load_plant("bps").outputs]


@pytest.fixture(scope="module")
def endings(outputs):
    """For each pulse, the compiled stepper's and that of CVODES."""
    moves = [*PULSES, EMPTYING]
    batches = (
        run_batch([prepare(pulse(*move, integrator)) for move in moves], recorded=outputs)
        for integrator in ("native", "cvodes")
    )
    return dict(zip(moves, zip(*batches, strict=True), strict=True))


@pytest.mark.parametrize("move", PULSES, ids=str)
def test_the_stepper_follows_cvodes_through_a_pulse(endings, outputs, move):
    run, reference = map(as_run, endings[move])
    assert (run.outcome, run.end_time) == (reference.outcome, reference.end_time)
    for tag in outputs:
        allowed = TOLERANCES.get(tag, TOLERANCE) * np.abs(reference[tag]).max()
        np.testing.assert_allclose(run[tag], reference[tag], atol=allowed, rtol=0, err_msg=tag)


def test_a_dip_of_the_compressors_voltage_starves_the_cathode(endings):
    assert [ending.trip.signal for ending in endings["u6", 34]] == ["y13", "y13"]


def test_a_run_fails_if_a_valve_empties_a_bed(endings):
    assert all(ending.failure for ending in endings[EMPTYING])
