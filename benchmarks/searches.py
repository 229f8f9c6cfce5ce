"""The searches and missions against independent answers.

python benchmarks/searches.py [ishigami] [markov] [stopping] [narrow] [s4] [te]     by default all
"""

import math
import sys

import numpy as np
from scipy.linalg import expm
from scipy.stats import binom

import bumpless as bl
from bumpless.studies.results.precision import Precision, looks
from bumpless.studies.results.statistics import TAIL, binomial_interval


def formula_study(formula, limit, draws, **settings):
    """A plant whose one output is a formula of its drawn parameters."""
    lines = ['time_unit = "s"', "period = 1", "inputs.u = 0", 'states.x = { value = 0, rate = "u - x" }']
    lines += [f"parameters.{name} = 0" for name in draws]
    lines += [f'outputs.y = {{ of = "{formula}", trip_high = {limit} }}']
    return bl.Study(
        plant={"name": "formula", "text": "\n".join(lines)}, duration=1, parameters=draws, **settings
    )


def ishigami():
    draws = {name: {"uniform": [-math.pi, math.pi]} for name in "abc"}
    study = formula_study("sin(a) + 7 * sin(b)^2 + 0.1 * c^4 * sin(a)", 100, draws, runs=4096)
    found = bl.find_sensitivity(study, workers=1).answer().margin
    parts = np.array([(1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * math.pi**8 * 8 / 225])
    a, b, together = parts / parts.sum()
    for name, first, total in (("a", a, a + together), ("b", b, b), ("c", 0, together)):
        x = found[f"parameters.{name}"]
        print(f"{name}: first order {x.first_order:.4f} ({first:.4f}), total {x.total:.4f} ({total:.4f})")


def markov():
    """Two pumps, of which one is enough. A trip follows a second failure within a period of a minute."""
    mttf, mttr, duration, downtime = 200, 20, 2000, 50
    text = """
        time_unit = "h"
        period = "1 min"
        inputs = { a = 1, b = 1 }
        states.x = { value = 0, rate = "-x" }
        outputs.flow = { of = "a + b", trip_low = 0.5 }
    """
    failures = [{"kind": "stuck", "target": x, "value": 0, "mttf": mttf, "mttr": mttr} for x in "ab"]
    settings = {"duration": duration, "downtime": downtime, "production": "flow", "runs": 3000}
    study = bl.Study(plant={"name": "pumps", "text": text}, failures=failures, record_every=10, **settings)
    found = bl.run_study(study, workers=1).mission()
    rates = np.array([[-2 / mttf, 2 / mttf], [1 / mttr, -1 / mttr - 1 / mttf]])
    left = expm(rates * duration)
    hours, tripped = np.linalg.solve(rates, left - np.eye(2))[0], 1 - left[0].sum()
    cycle = hours.sum() + downtime * tripped
    print(
        f"{found}\nMarkov: {8760 * tripped / cycle:.4g} trips a year, {1 - hours @ [1, 0.5] / cycle:.4g} lost"
    )


def stopping(most_runs=20_000):
    """The exact probability that the interval at the stop misses, summed over every path."""
    counts = looks(most_runs)
    ends = [np.array([binomial_interval(k, n, 0, TAIL / len(counts)) for k in range(n + 1)]) for n in counts]
    for written in ("2 %", "2x"):
        precision, worst = Precision.of(written), 0.0
        stops = [np.array([precision.is_met(x) for x in each]) for each in ends]
        for p in np.geomspace(1e-3, 0.5, 12):
            going, missed, before = np.ones(1), 0.0, 0
            for n, (low, high), stop in zip(counts, (x.T for x in ends), stops, strict=True):
                going, before = np.convolve(going, binom.pmf(range(n - before + 1), n - before, p)), n
                missed += going[(stop | (n == most_runs)) & ((p < low) | (high < p))].sum()
                going[stop] = 0
            worst = max(worst, missed)
        print(f"precision {written}: covers at least {100 * (1 - worst):.2f} %")


def narrow(repeats=20):
    """A dip that trips in 1/20,000 of the cube, beside a slope that leads away from it."""
    draws, found, missed = {name: {"uniform": [0, 1]} for name in "abc"}, 0, 0
    for seed in range(1, repeats + 1):
        a, b, c = np.random.default_rng(seed).uniform(0.1, 0.6, 3)
        dip = f"exp(-((a - {a})^2 + (b - {b})^2 + (c - {c})^2) / 0.01)"
        slope = "0.2 * (a + b + c)"
        study = formula_study(f"{slope} + (1.054 - {slope}) * {dip}", 1.012, draws, runs=1000, seed=seed)
        found += bl.stress(study, workers=1).answer().worst.outcome == "tripped"
        missed += not bl.run_study(study, workers=1).trips().tripped
    print(f"of {repeats} dips, stress finds {found}, and 1,000 random runs miss {missed}")


def s4():
    drawn = {f"disturbances.{n}.value": {"uniform": [0, 1]} for n in (1, 2)}
    study = bl.Study(
        bl.load_scenario("S4"), runs=1000, diagnosis_delay={"uniform": ["15 min", "2 h"]}, **drawn
    )
    plain = bl.run_study(study.replace(metrics=[]), workers=1)
    print(f"1,000 random runs: {plain.trips()}; the earliest at {plain['end_time'].min():.4g} h")
    print(repr(bl.stress(study, workers=1).answer()))


def te(plain_runs=60_000):
    """The cooling water of the reactor sticks. Too little of it trips the plant, and so does too much."""
    fault = {"kind": "stuck", "target": "xmv10", "at": "6 min", "offset": {"normal": [-3.35, 1.33]}}
    load = {"name": "idv4", "at": "6 min", "value": {"uniform": [0, 0.2]}}
    study = bl.Study(
        plant="te", structure="NC5", duration="30 min", faults=[fault], disturbances=[load], runs=1000
    )
    print("rare: ", bl.estimate_rare_trips(study, workers=1))
    print("plain:", bl.run_study(study.replace(runs=plain_runs, metrics=[], seed=2), workers=1).trips())


if __name__ == "__main__":
    for check in (ishigami, markov, stopping, narrow, s4, te):
        if check.__name__ in sys.argv or len(sys.argv) == 1:
            print(f"\n{check.__name__}", flush=True)
            check()
