"""What `harden` finds for F1 to F4, beside CS1 to CS5: python benchmarks/hardening.py [PLAN.toml]"""

import sys
import time
from pathlib import Path

import bumpless as bl

SEED_OF_THIS_CHECK = 2  # the search and its confirmation use seed 1
PUBLISHED = {"S1": ("F1", 30), "S2": ("F2", 30), "S3": ("F2", 30), "S4": ("F3", 20), "S5": ("F4", 60)}
SIGNALS = ["xmeas7", "xmeas17", "gh_ratio"]


def row(fault, scenario, cost):
    rows = bl.run_study(bl.Study(scenario, runs=100, seed=SEED_OF_THIS_CHECK, metrics=SIGNALS)).to_pandas()
    whole = rows[rows["outcome"] == "completed"]
    errors = " | ".join(f"{whole[f'iae_{signal}'].mean():.3g}" for signal in SIGNALS)
    margin = 3000 - rows["highest_xmeas7"].max()
    print(f"| {fault} | {scenario.name} | {len(whole)} | {margin:.0f} | {errors} | {cost:g} |")


def main(saved=None):
    start = time.perf_counter()
    campaign = bl.load_campaign(Path(__file__).parents[1] / "examples" / "four_faults.toml")
    plan = bl.load_plan(saved) if saved else bl.harden(campaign)
    print(f"the plan took {time.perf_counter() - start:.0f} s\n")
    costs = {attempt.structure: attempt.cost for attempt in plan.evidence.attempts}
    print(f"| fault | structure | survive | margin, kPa | IAE {' | '.join(SIGNALS)} | cost |")
    for fault in plan.faults:
        for name, (case, cost) in PUBLISHED.items():
            if case == fault.fault:
                published = bl.load_scenario(name)
                row(case, published.replace(name=published.reconfigure[0].to), cost)
        row(
            fault.fault,
            plan.apply_to(published.replace(name="found", reconfigure=())),
            costs[fault.structure],
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
