"""How well do the designed virtual sensors replace real ones, in closed loop?

    python benchmarks/observers.py [PLANT [SIGNAL ...]]

A sensor is lost, and after the diagnosis its loop goes on with the same tuning on the estimate. Each cell is
the largest error of the estimate from then on, in the signal's unit, and the time of any trip.
In a biased row every meter is off by one standard deviation of its noise, up or down, from the start.
"""

import sys
import time
from typing import NamedTuple

import numpy as np

import bumpless as bl
from bumpless.controllers.library import resolve_structure
from bumpless.simulation.batch import run_batch
from bumpless.simulation.preparation import prepare


class Trial(NamedTuple):
    structure: str
    signals: list[str]
    disturbances: list[str]
    production: str | None
    fault_at: float
    diagnosis: float
    upset_at: float
    duration: float


_TE = ["xmeas7", "xmeas8", "xmeas12", "xmeas15", "xmeas17", "xmeas21", "xmeas30", "gh_ratio"]
TRIALS = {
    "te": Trial("NC5", _TE, ["idv1", "idv2", "idv5", "idv8"], "xmeas17", 10, 1, 15, 100),
    "evaporator": Trial("newell-lee", ["L2", "X2", "P2"], ["F1", "X1", "T1", "T200"], None, 30, 2, 60, 600),
    "jacketed-reactor": Trial("conversion-by-feed", ["T", "CA"], ["CAf", "Tf"], None, 2, 0.1, 5, 30),
}


def upsets(trial: Trial) -> dict[str, dict]:
    found = {"none": {}} | {
        x: {"disturbances": [{"name": x, "at": trial.upset_at}]} for x in trial.disturbances
    }
    if trial.production:
        found["-10 %"] = {
            "setpoints": [{"signal": trial.production, "change": "-10 %", "at": trial.upset_at}]
        }
    return found


def rows(name: str, signal: str) -> None:
    plant, trial = bl.load_plant(name), TRIALS[name]
    lost = sorted(tag for tag in plant.sensors_behind[signal] if not plant.signals[tag].derived)
    started = time.process_time()
    observer = bl.design.observer(plant, signal, trial.structure, without=lost)
    seconds, states = time.process_time() - started, sum(1 + bool(x.frequency) for x in observer.modes)
    print(f"{signal}: {len(observer.readings + observer.valves)} inputs, {states} states, {seconds:.2f} s")

    loops = [
        x.replace(cv=observer.output) for x in resolve_structure(plant, trial.structure) if x.cv == signal
    ]
    base = bl.Scenario(
        plant=name,
        structure=trial.structure,
        structures={"virtual": bl.Structure(base=trial.structure, loops=loops, blocks=[observer])},
        reconfigure=[{"when": lost, "to": "virtual"}],
        diagnosis_delay=trial.diagnosis,
        duration=trial.duration,
    )
    losses = [bl.Fault(kind="sensor_loss", target=tag, at=trial.fault_at) for tag in lost]
    signs = np.random.default_rng(1).choice([-1, 1], len(plant.outputs)).tolist()
    biases = [
        bl.Fault(kind="bias", target=meter.tag, value=sign * meter.noise, at=0)
        for meter, sign in zip(plant.outputs, signs, strict=True)
        if meter.noise and meter.tag not in lost
    ]
    cases = [
        base.replace(faults=x, **upset) for x in (losses, losses + biases) for upset in upsets(trial).values()
    ]
    cells = []
    for run in run_batch(list(map(prepare, cases)), recorded=frozenset({signal, observer.output})):
        error = run.columns[observer.output] - run.columns[f"{signal}.true"]
        largest = abs(error[run.columns["time"] >= trial.fault_at + trial.diagnosis]).max(initial=0)
        cells.append(f"{largest:.3g}" + (f" ({run.end_time:.0f})" if run.outcome != "completed" else ""))
    for label, half in (("unbiased", cells[: len(cells) // 2]), ("biased", cells[len(cells) // 2 :])):
        print(f"  {label:10}" + "".join(f"{cell:>13}" for cell in half))


if __name__ == "__main__":
    for name in sys.argv[1:2] or TRIALS:
        print(f"{name:12}" + "".join(f"{upset:>13}" for upset in upsets(TRIALS[name])))
        for signal in sys.argv[2:] or TRIALS[name].signals:
            rows(name, signal)
