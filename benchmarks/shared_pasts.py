"""Eight cases that differ only in the second half of their runs, as one study and as eight.

Run it as `python benchmarks/shared_pasts.py [RUNS]`.
"""

import statistics
import sys
import tracemalloc

from timing import timed

import bumpless as bl

RUNS = int(sys.argv[1]) if len(sys.argv) > 1 else 8
REPEATS = 9
START = bl.Scenario(plant="te", structure="NC5", duration="100 h")


def cases(target, switches):
    """The valve weakens at half time. The cases differ in how much, and in the switch that follows."""
    shares = (0.98, 0.96, 0.94, 0.92, 0.9, 0.88, 0.86, 0.84)[: 8 // len(switches)]
    faults = [[{"kind": "effectiveness", "target": target, "at": "50 h", "value": x}] for x in shares]
    return faults, [[{"when": target, "to": name}] if name else [] for name in switches]


def compare(label, faults, rules):
    one = bl.Study(START, runs=RUNS, faults={"each": faults}, reconfigure={"each": rules})
    eight = [bl.Study(START, runs=RUNS, faults=x, reconfigure=y) for x in faults for y in rules]
    rounds = []
    for _ in range(1 + REPEATS):
        shared, together = timed(lambda: bl.run_study(one, workers=1))
        separate, apart = timed(lambda: [bl.run_study(study, workers=1) for study in eight])
        rounds.append((shared, separate))
    del rounds[0]  # it compiles
    shared, separate = map(min, zip(*rounds, strict=True))
    low, median, high = statistics.quantiles([a / b for a, b in rounds], n=4)
    assert set(together["outcome"]) == {"completed"}
    assert sorted(together["iae_xmeas7"]) == sorted(x for each in apart for x in each["iae_xmeas7"])
    print(f"{label:44}{shared:9.2f}{separate:9.2f}{shared / separate:7.3f}", end="")
    print(f"   {median:.3f} ({low:.3f} to {high:.3f})")


def peak_megabytes(runs):
    """Of Python and NumPy while a study runs, beyond the rows that it returns."""
    faults = [[{"kind": "stuck", "target": "xmv6", "at": "0.1 h", "offset": x}] for x in range(8)]
    study = bl.Study(START.replace(duration="0.2 h"), runs=runs, faults={"each": faults}, metrics=["xmeas7"])
    tracemalloc.start()
    result = bl.run_study(study, workers=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (peak - 8 * result.planned_runs * len(result.to_pandas().columns)) / 1e6


def main():
    print(f"{f'CPU seconds for 8 cases of {RUNS} runs':44}{'as one':>9}{'as eight':>9}{'ratio':>7}", end="")
    print("   median of the rounds (quartiles)")
    compare("eight sizes of a fault", *cases("xmv6", [None]))
    compare("two sizes, with no switch and with three", *cases("xmv6", [None, "CS2", "CS3", "CS4"]))
    peak_megabytes(1)  # compiles
    for runs in (100, 1000):
        print(f"peak memory for 8 cases of {runs:4} runs {peak_megabytes(runs):6.1f} MB")


if __name__ == "__main__":
    main()
