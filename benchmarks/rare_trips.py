"""How often the interval of `study --rare` holds a known probability, and what it costs."""

import argparse

import numpy as np
from known_probabilities import PLANTS, by_formula, study_of

import bumpless as bl

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--repeats", type=int, default=100)
parser.add_argument("--stage", type=int, default=1000)
parser.add_argument("--truths", type=float, nargs="+", default=[1e-3, 1e-5, 1e-7])
parser.add_argument("--plants", nargs="+", default=[plant.__name__ for plant in PLANTS])
parser.add_argument(
    "--simulate", action="store_true", help="run the plants, not their formulas: hours for all"
)
asked = parser.parse_args()

print("plant                   truth  covered  doubted  mean/truth  widest span  median runs  most runs")
for plant in (plant for plant in PLANTS if plant.__name__ in asked.plants):
    for truth in asked.truths:
        known, seeds = plant(truth), range(1, asked.repeats + 1)
        if asked.simulate:
            studies = (study_of(known, runs=asked.stage, seed=seed) for seed in seeds)
            found = [bl.estimate_rare_trips(study, workers=1).answer() for study in studies]
        else:
            found = [by_formula(known, seed, asked.stage) for seed in seeds]
        low, high = np.array([x.interval for x in found]).T
        covered, doubted = ((low <= truth) & (truth <= high)).sum(), sum(bool(x.doubts) for x in found)
        bias, runs = np.mean([x.probability for x in found]) / truth, [x.runs for x in found]
        print(
            f"{plant.__name__:22} {truth:6.0e} {covered:8} {doubted:8} {bias:11.2f} "
            f"{(high / np.maximum(low, 1e-300)).max():12.3g} {np.median(runs):12.0f} {max(runs):10}",
            flush=True,
        )
