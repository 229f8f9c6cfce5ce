"""How quick must diagnosis be? The purge valve sticks at a random time, and the feed changes."""

import bumpless as bl

stuck_purge = bl.load_scenario("S4").replace(duration="60 h")

study = bl.Study(
    stuck_purge,
    name="Stuck purge",
    runs=8,  # enough to see it work; a thousand narrow the intervals to a few per cent
    sampling="latin_hypercube",
    diagnosis_delay={"each": ["1 h", "40 h"]},
    **{"faults.1.at": {"uniform": ["5 h", "20 h"]}, "disturbances.1.value": {"uniform": [0.5, 1]}},
)
result = bl.run_study(study)
print(result)

rows = result.to_pandas()
print(rows[["case", "faults.1.at", "disturbances.1.value", "outcome", "end_time", "highest_xmeas7"]])
print("The nearest to the pressure limit:", bl.replay(result, rows["highest_xmeas7"].idxmax()))

[boundary] = bl.find_boundary(stuck_purge, "diagnosis_delay", "0 h", "45 h", tolerance="15 min")
print("The plant", boundary)
