"""What design costs on a plant of 2,002 states.

    python benchmarks/large_plant.py [--all] [SRC]

SRC is the folder `src` of another checkout, to compare with. Without --all only the gains are timed.
"""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import casadi as ca
import numpy as np
from scipy.sparse.linalg import spsolve
from timing import timed

import bumpless as bl

ROUNDS = 3


def rates(x, feed, coolant, inlet):
    """An exothermic reaction in a cooled tube with dispersion: two states a cell, a jacket and a valve."""
    cells = x.numel() // 2 - 1
    c, t, jacket, opening = x[:cells], x[cells:-2], x[-2], x[-1]

    def carried(x, entering):
        """By flow and dispersion, along 1 m."""
        before, after = ca.vertcat(entering, x[:-1]), ca.vertcat(x[1:], x[-1])
        return feed * cells * (before - x) + 0.002 * cells**2 * (before - 2 * x + after)

    reaction = 1.5 * ca.exp(4000 * (1 / 330 - 1 / t)) * c
    return ca.vertcat(
        carried(c, inlet) - reaction,
        carried(t, 325) + 40 * reaction + 3 * (jacket - t),
        0.6 * (ca.sum1(t) / cells - jacket) + 0.006 * opening * (300 - jacket),
        (coolant - opening) / 0.1,
    )


def at_rest(cells):
    """Solved here, so that the plant can also be built by releases that have no `steady`."""
    x = ca.SX.sym("x", 2 * cells + 2)
    residuals = rates(x, feed=1, coolant=50, inlet=1)
    slopes = ca.vertcat(ca.jacobian(residuals[:-2], x), ca.jacobian(residuals[-2:], x))
    function = ca.Function("rates", [x], [residuals, slopes])
    point = np.array([0.5] * cells + [330] * cells + [320, 50])
    for _ in range(10):
        left, matrix = function(point)
        point -= spsolve(matrix.sparse(), left.full())
    return point.tolist()


def tubular_reactor(cells=1000):
    plant = bl.PlantBuilder("tube", time_unit="min")
    feed = plant.input("feed", 1.0, "m/min", limits=(0.2, 2), scale=0.2)
    coolant = plant.input("coolant", 50, "%", limits=(0, 100), scale=10)
    inlet = plant.disturbance("inlet", 1.0, "mol/L", switched_on=1.1, scale=0.1)
    units = {f"{name}{i + 1}": unit for name, unit in (("c", "mol/L"), ("t", "K")) for i in range(cells)}
    units |= {"jacket": "K", "opening": "%"}
    x = [plant.state(tag, value, units[tag]) for tag, value in zip(units, at_rest(cells), strict=True)]
    for state, rate in zip(x, ca.vertsplit(rates(ca.vertcat(*x), feed, coolant, inlet)), strict=True):
        plant.derivative(state, rate)
    plant.output("outlet", x[cells - 1], "mol/L", noise=0.001, scale=0.05)
    hot_spot = plant.output("hot_spot", x[cells + cells // 3], "K", noise=0.05, scale=2)
    plant.limit(hot_spot, "runaway", high=400)
    return plant.build(bl.Defaults(period="1 s", diagnosis_delay="1 min", switch_ramp="1 min"))


def under_control(plant):
    """Half an hour with the hot spot held by the coolant, and the outlet by the feed."""
    loops = [
        bl.Loop(cv="hot_spot", mv="coolant", kc=-3, ti=3),
        bl.Loop(cv="outlet", mv="feed", kc=0.3, ti=1),
    ]
    structures = {"both": bl.Structure(loops=loops)}
    upset = bl.Disturbance(name="inlet", at="5 min")
    return bl.Scenario(
        plant=plant, structure="both", structures=structures, duration="30 min", disturbances=[upset]
    )


def design_jobs(plant):
    """Each returns numbers by which to compare the answers."""
    loops = under_control(plant).structures["both"]

    def gains():
        found = bl.design.plant_gains(plant)
        return [*found.G.flat, *found.D.flat]

    return {
        "plant_gains": gains,
        "response at 100 frequencies": lambda: abs(
            bl.design.linearise(plant, loops).response(np.geomspace(0.01, 10, 100))
        ).ravel(),
        "stable, with two loops": lambda: [bl.design.linearise(plant, loops).stable],
        "tune, two loops": lambda: [
            loop.kc for loop in bl.design.tune(plant, "hot_spot:coolant,outlet:feed").loops
        ],
    }


def measure(everything):
    """In a process of its own, in which nothing of the large plant is cached yet."""
    bl.design.plant_gains(tubular_reactor(cells=5))  # imports are not timed
    plant, found = tubular_reactor(), {}
    for name, job in list(design_jobs(plant).items())[: None if everything else 1]:
        seconds, answer = timed(job)
        found[name] = seconds, np.array(answer, float).tolist()
    print(json.dumps(found))


def compare_design(other, everything):
    def in_a_process(source):
        paths = [*filter(None, [source, os.environ.get("PYTHONPATH")]), str(Path(__file__).parent)]
        settings = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "OMP_NUM_THREADS": "1"}
        command = [sys.executable, "-c", f"import large_plant; large_plant.measure({everything})"]
        return json.loads(subprocess.run(command, env=settings, stdout=subprocess.PIPE, check=True).stdout)

    sources = [None, str(Path(other).resolve())] if other else [None]
    rounds = [list(map(in_a_process, sources)) for _ in range(1 if everything else ROUNDS)]
    print(f"{'':30}CPU s" + "   the other's   times as fast   largest relative difference" * bool(other))
    for name in rounds[0][0]:
        (ours, answer), *others = (min(each[name] for each in found) for found in zip(*rounds, strict=True))
        line = f"{name:30}{ours:5.2f}"
        for theirs, expected in others:
            difference = np.max(abs(np.subtract(answer, expected)) / np.maximum(np.abs(expected), 1e-300))
            line += f"{theirs:14.2f}{theirs / ours:16.1f}{difference:30.0e}"
        print(line)


def start_up(layouts):
    """The CPU seconds of a run of one period, for each of these fault layouts in turn."""
    bl.simulate(under_control(tubular_reactor(cells=2)))  # imports are not timed
    scenario = under_control(tubular_reactor()).replace(duration="1 s", disturbances=[])
    faults = [("stuck", "coolant"), ("stuck", "feed"), ("sensor_loss", "outlet")]
    for kind, target in (faults[at] for at in layouts):
        faulty = scenario.replace(faults=[bl.Fault(kind=kind, target=target)])
        print(timed(partial(bl.simulate, faulty))[0])


def compare_layouts():
    with tempfile.TemporaryDirectory() as folder:
        paths = [*filter(None, [os.environ.get("PYTHONPATH")]), str(Path(__file__).parent)]
        settings = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "BUMPLESS_CACHE": folder}
        seconds = []
        for layouts in ([0, 1], [2]):
            command = [sys.executable, "-c", f"import large_plant; large_plant.start_up({layouts})"]
            printed = subprocess.run(command, env=settings, stdout=subprocess.PIPE, check=True).stdout
            seconds += map(float, printed.split())
    labels = "the first fault layout", "a second", "a third, in a new process"
    for label, each in zip(labels, seconds, strict=True):
        print(f"{label:30}{each:5.2f} CPU s, {each / seconds[0]:.3f} of the first")


def main():
    other = next((argument for argument in sys.argv[1:] if argument != "--all"), None)
    if other and not Path(other, "bumpless").is_dir():
        sys.exit(f"{other} holds no folder bumpless; give the src of another checkout")
    compare_design(other, everything="--all" in sys.argv)
    compare_layouts()


if __name__ == "__main__":
    main()
