"""Does every "covered" of a plan hold on runs that the search never saw? python benchmarks/plan_check.py PLAN

It shares no draws with `harden`. The seed is another, the fault comes at a drawn time, and the upsets have
other sizes and may be ramps. The last two columns go beyond what a plan claims: two upsets of the envelope at
once, and upsets that are under way before the fault. In the envelope, a run counts only if the healthy
structure survives it. The plan's campaign must state its fault scenarios, as steps in disturbances.
"""

import sys

import numpy as np

import bumpless as bl
from bumpless.model.units import parse_time
from bumpless.simulation.parallel import run_on_all_cores
from bumpless.simulation.preparation import prepare

SEED_OF_THIS_CHECK = 2026  # the search and its confirmation use the campaign's, which is 1 by default
RUNS = {"named": 200, "stuck elsewhere": 60, "envelope": 160, "two upsets": 60, "upset first": 40}


class Draws:
    def __init__(self, plan, verdict):
        self.plan, self.verdict, self.random = plan, verdict, np.random.default_rng(SEED_OF_THIS_CHECK)
        self.named = [trial.replay for trial in verdict.trials]
        self.plant = prepare(self.named[0]).plant
        self.upsets = [x for x in plan.evidence.envelope if x.name not in verdict.cannot_survive]

    def time(self, time):
        return parse_time(time, self.plant.time_unit)

    def scenario(self, sample, run):
        named, uniform = self.named[run % len(self.named)], self.random.uniform
        duration, fault = self.time(named.duration), uniform(0.5, 1.5) * self.time(named.faults[0].at)
        switch = fault + self.time(named.diagnosis_delay or self.plant.defaults.diagnosis_delay)
        place = {"value": uniform(*self.verdict.positions)} if sample == "stuck elsewhere" else {}

        def when():
            at = uniform(0, fault) if sample == "upset first" else uniform(switch, duration / 2)
            return {"at": at, "over": self.random.choice([0, 0, uniform(0, duration / 20)])}

        if sample in ("envelope", "two upsets"):
            chosen = self.random.choice(len(self.upsets), 1 + (sample == "two upsets"), replace=False)
            steps = [(x.signal, x.is_setpoint, x.change) for x in (self.upsets[at] for at in chosen)]
        else:
            steps = [(x.name, False, self.full_step(x)) for x in named.disturbances]
        steps = [(signal, is_setpoint, uniform(0.1, 1) * size) for signal, is_setpoint, size in steps]
        usual = self.plant.operating_point(named.mode)
        changed = named.replace(
            seed=SEED_OF_THIS_CHECK,
            run=run,
            reconfigure=(),
            faults=[each.replace(at=fault, **place) for each in named.faults],
            disturbances=[{"name": x, "value": usual[x] + size, **when()} for x, sp, size in steps if not sp],
            setpoints=[{"signal": x, "change": size, **when()} for x, sp, size in steps if sp],
        )
        rules = [rule for rule in self.plan.reconfigure if set(rule.when) <= set(self.verdict.parts)]
        return changed.replace(reconfigure=rules)

    def full_step(self, entry):
        load = self.plant.signals[entry.name]
        return (load.switched_on if entry.value is None else entry.value) - load.nominal


def trips(scenarios):
    return np.array(
        [run.outcome != "completed" for run in run_on_all_cores([*map(prepare, scenarios)])], bool
    )


def main(path):
    plan, totals = bl.load_plan(path), {sample: np.zeros(2, int) for sample in RUNS}
    print(f"| trips | {' | '.join(RUNS)} |")
    for verdict in (each for each in plan.faults if each.covered):
        draws, cells = Draws(plan, verdict), []
        samples = [
            (x, run)
            for x, count in RUNS.items()
            for run in range(count)
            if verdict.positions or x != "stuck elsewhere"
        ]
        scenarios = [draws.scenario(sample, run) for run, (sample, _) in enumerate(samples)]
        tripped, kinds = trips(scenarios), np.array([sample for sample, _ in samples])
        doubtful = np.flatnonzero(tripped & np.isin(kinds, ["envelope", "two upsets"]))
        counts = np.ones(len(samples), bool)
        counts[doubtful] = ~trips([scenarios[at].replace(faults=()) for at in doubtful])
        for sample in RUNS:
            found = (tripped & counts)[kinds == sample].sum(), counts[kinds == sample].sum()
            totals[sample] += found
            cells.append("{} of {}".format(*found) if found[1] else "")
        print(f"| {verdict.fault} | {' | '.join(cells)} |", flush=True)
    print(f"| all | {' | '.join('{} of {}'.format(*total) for total in totals.values())} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
