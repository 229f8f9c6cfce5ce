"""The figures of docs/detection.md: python benchmarks/detection.py [FOLDER WITH THE PUBLIC .dat FILES]"""

import os
import sys
from pathlib import Path

import numpy as np
import peer

import bumpless as bl

DIAGNOSERS = [{"kind": "valve"}, {"kind": "frozen"}]
FINER = {"kind": "valve", "targets": ["xmv1", "xmv4"], "tolerance": 0.2, "smoothing": "0.5 h"}
FAULTS = (1, 2, 4, 5, 6, 11, 14)
RUNS = 100


def table_of(scenario, runs=RUNS, **changes):
    return bl.run_study(bl.Study(scenario, runs=runs, metrics=["xmeas7"], **changes)).to_pandas()


def trips(table):
    return int((table["outcome"] == "tripped").sum())


def published_scenarios():
    print(f"Of {RUNS} runs: trips with no switch, a perfect diagnosis, a real one; isolation delay, h")
    for name in ("S1", "S2", "S3", "S4", "S5"):
        none, perfect, real = (
            table_of(bl.load_scenario(name + x)) for x in ("-unreconfigured", "", "-diagnosed")
        )
        low, median, high = real["isolation_delay"].quantile([0, 0.5, 1])
        errors = real[["missed_faults", "false_alarms", "misdiagnoses"]].sum().to_dict()
        print(
            name,
            trips(none),
            trips(perfect),
            trips(real),
            f"{median:.2f} ({low:.2f}…{high:.2f})",
            errors,
        )
    sooner = table_of(bl.load_scenario("S5-diagnosed"), reconfigure=[{"when": ["xmv1", "xmv6"], "to": "CS5"}])
    print("S5, switching once xmv1 and xmv6 are diagnosed:", trips(sooner))
    finer = table_of(bl.load_scenario("S5-diagnosed"), diagnosers=[*DIAGNOSERS, FINER])
    quiet = bl.Scenario(plant="te", structure="NC5", duration=100, diagnosers=[FINER])
    alarms = table_of(quiet, 50, disturbances={"each": [[], [{"name": "idv8"}]]})["false_alarms"].sum()
    print(f"S5, with a finer test too: {trips(finer)}; its false alarms in 10,000 h: {alarms:.0f}")


def false_alarms():
    print("\nFault-free hours under NC5, and false alarms")
    quiet = bl.Scenario(plant="te", structure="NC5", duration=100, diagnosers=DIAGNOSERS)
    for seed, disturbances in enumerate(([], [{"name": "idv8"}]), start=1):
        table = table_of(quiet, 50, seed=seed, disturbances=disturbances)
        hours, alarms = table["end_time"].sum(), table["false_alarms"].sum()
        print(
            f"{'idv8' if disturbances else 'none':5} {hours:7.0f} h {alarms:4.0f}, with {trips(table)} trips"
        )
    each = {f"idv{n}": [{"name": f"idv{n}", "at": 1}] for n in range(1, 29)}
    table = table_of(quiet, 4, duration=48, disturbances={"each": each})
    alarmed = table[table["false_alarms"] > 0].groupby("case", observed=True).size()
    print("Of 4 runs of 48 h with each disturbance, those with a valve blamed:", alarmed.to_dict())


def cost_of_errors():
    print(f"\nTrips in {RUNS} runs of S4 with an imperfect diagnoser")
    errors = [{"delay": hours} for hours in (1, 12, 14, 16)]
    for error in (*errors, {"spread": 24}, {"missed": 0.2}, {"wrong": 0.2}):
        print(
            f"{error!s:18}", trips(table_of(bl.load_scenario("S4"), diagnosers=[{"kind": "ideal"} | error]))
        )


def pca_rates(folder):
    print(f"\nDetection rates, %: the public file, and the mean ± standard deviation of {RUNS} runs of ours")
    study = bl.load_study("braatz", runs=RUNS)
    cases = study.to_dict()["disturbances"]["each"]
    wanted = {f"d{n:02}_te": cases[f"d{n:02}_te"] for n in (0, *FAULTS)}
    ours = bl.make_dataset(study.replace(disturbances={"each": wanted}), pad=True)
    public = bl.read_braatz(folder / "d00.dat")
    training = bl.make_dataset(study.replace(disturbances=[], duration="25 h", runs=1, seed=2))
    for title, data in (("d00.dat", public), ("25 h of ours", training)):
        model = bl.PCA.fit(data, signals=list(public.columns[-52:]), components=11)
        print(f"trained on {title}: {model}")
        for case in wanted:
            theirs, mine = bl.read_braatz(folder / f"{case}.dat"), ours[ours["case"] == case]
            theirs, mine = theirs[theirs["sample"] > 160], mine[mine["sample"] > 160]
            cells = []
            for alarm in ("t2_alarm", "q_alarm"):
                rates = 100 * model.monitor(mine)[alarm].groupby(mine["run"]).mean()
                rate = 100 * model.monitor(theirs)[alarm].mean()
                inside = "" if np.min(rates) <= rate <= np.max(rates) else " OUTSIDE"
                cells.append(f"{rate:5.1f} | {rates.mean():5.1f} ± {rates.std():.1f}{inside}")
            print(f"| {case} |", " | ".join(cells), "|")


def slowdown():
    print("\nCPU time of a 100 h run under NC5, relative to one without diagnosers")
    plain = bl.Scenario(plant="te", structure="NC5", duration=100)
    model = bl.PCA.fit(bl.simulate(plain.replace(record_every="3 min", seed=2)), confidence=0.9999)
    pca = [{"kind": "pca", "model": model}]
    seconds = {}
    for title, entries in {
        "none": [],
        "valve": DIAGNOSERS[:1],
        "valve, frozen": DIAGNOSERS,
        "pca": pca,
    }.items():
        scenario = plain.replace(diagnosers=entries)
        first = peer.least_cpu_seconds(lambda scenario=scenario: bl.simulate(scenario), repeats=1)
        seconds[title] = peer.least_cpu_seconds(lambda scenario=scenario: bl.simulate(scenario))
        print(f"{title:14} {seconds[title] / seconds['none']:.2f}, set-up {first - seconds[title]:.2f} s")


if __name__ == "__main__":
    os.environ["BUMPLESS_CACHE"] = "off"  # the set-up is timed too
    slowdown()
    published_scenarios()
    false_alarms()
    cost_of_errors()
    if len(sys.argv) > 1:
        pca_rates(Path(sys.argv[1]))
