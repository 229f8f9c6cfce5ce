"""How well a run's faults were detected and diagnosed, from its event log."""

import math
from collections import Counter
from collections.abc import Iterable

from bumpless.results.records import Event

ALARMS = ("diagnosis", "misdiagnosis", "false_alarm", "anomaly")
"""The kinds of event that diagnosers cause."""
_DECIMALS = 10  # so that 10.1 − 10 is 0.1


def detection_scores(events: Iterable[Event]) -> dict[str, float]:
    """Delays in the plant's time unit, NaN where there is none, and counts.

    Returns
    -------
    detection_delay
        From the first fault to the first alarm after it. In a run with no fault, from the first disturbance
        to the first anomaly.
    isolation_delay
        From a part's failure to its right diagnosis; the longest, of those that were diagnosed.
    missed_faults
        The failures that were never rightly diagnosed, before their repair or the run's end.
    false_alarms, misdiagnoses
        The alarms while nothing was wrong, and the diagnoses of a healthy part while another had failed.
    """
    events = list(events)
    counts = Counter(event.kind for event in events)
    cause, effects = (
        ("fault", set(ALARMS) - {"false_alarm"}) if counts["fault"] else ("disturbance", {"anomaly"})
    )
    onset = next((event.time for event in events if event.kind == cause), math.inf)
    delays = (event.time - onset for event in events if event.kind in effects and event.time >= onset)
    active: Counter[str] = Counter()
    unexplained: dict[str, float] = {}
    isolations, failures = [], 0
    for event in events:
        if event.kind == "fault":
            active[event.target] += 1
            if active[event.target] == 1:
                unexplained[event.target], failures = event.time, failures + 1
        elif event.kind == "repair":
            active[event.target] -= 1
        elif event.kind == "diagnosis" and event.target in unexplained:
            isolations.append(event.time - unexplained.pop(event.target))
    return {
        "detection_delay": round(next(delays, math.nan), _DECIMALS),
        "isolation_delay": round(max(isolations, default=math.nan), _DECIMALS),
        "missed_faults": failures - len(isolations),
        "false_alarms": counts["false_alarm"],
        "misdiagnoses": counts["misdiagnosis"],
    }
