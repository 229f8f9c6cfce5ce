import numpy as np
import pytest

from bumpless.results.records import Bound, Event, SignalInfo, Trip
from bumpless.results.run import Run


@pytest.fixture(scope="session")
def ramp():
    """Makes a run whose error is slope·t, whose sensor is frozen, and whose valve is 2 above nominal."""

    def make(name="ramp", slope=1.0, end=10.0, tripped=False, records=101, plant="toy"):
        time = np.linspace(0, end, records)
        level, ones = 50 + slope * time, np.ones(records)
        events = [Event(0.0, "fault", "y1", "y1 lost"), Event(1.0, "switch", "B", "switch to B", ("u1",))]
        return Run(
            name=name,
            time=time,
            time_unit="h",
            columns={"y1.true": level, "u1.command": 43 * ones, "u1": 42 * ones, "y1": 50 * ones}
            | {"y1.healthy": level, "y1.sp": level, "y1.target": 50 * ones, "cost": 100 + time / 3},
            signals={
                "y1": SignalInfo("tank_level", "%", "output", 49.0),
                "cost": SignalInfo("cost", "$/h", "output", 100.0),
                "u1": SignalInfo("drain", "%", "input", 40.0),
                "d1": SignalInfo("feed", "kg/h", "disturbance", 7.0),
            },
            aliases={"lt1": "y1"},
            key_signals=("cost",),
            totals={"cost_per_level": ("$/%", "cost", "y1")},
            events=(*events, *([Event(end, "trip", "y1", "too high")] if tripped else [])),
            bounds=(Bound("y1", "high", 60.0, True, "too high", float(level.max())),),
            trip=Trip("y1", end, 60.0, "high", "too high") if tripped else None,
            scenario={"plant": plant, "duration": "10 h"},
        )

    return make
