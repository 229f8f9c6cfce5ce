"""The bio-ethanol plant over the UDDS: the compiled stepper's speed and accuracy beside CVODES.

The two CVODES runs take a minute or two.
"""

from unittest import mock

import numpy as np
from timing import timed

import bumpless as bl
from bumpless.engine.integrators import reference
from bumpless.simulation import closed_loop

TEMPERATURES = ("y1", "y2", "y3", "y6", "y7", "y8")
STUDY_RUNS = 32


def on_cvodes(scenario, relative, absolute):
    """The same sampled loop, with CVODES restarted at each sample. Its set-up is not timed."""
    closed_loop._compiled.cache_clear()  # a compiled loop keeps the tolerances that it was made with
    settings = {"RELATIVE_TOLERANCE": relative, "ABSOLUTE_TOLERANCE": absolute}
    # Looking for peaks between the samples is Python's work, which should not count against CVODES.
    with mock.patch.multiple(reference, is_watched_between_instants=lambda _: False, **settings):
        scenario = scenario.replace(integrator="cvodes")
        bl.simulate(scenario.replace(duration=1))
        return timed(lambda: bl.simulate(scenario))


def study_seconds(draws):
    """For each run of a study of F1."""
    study = bl.Study(bl.load_scenario("F1"), runs=STUDY_RUNS, **draws)
    return timed(lambda: bl.run_study(study, workers=1), repeats=4)[0] / STUDY_RUNS  # the first one compiles


def main():
    scenario = bl.load_scenario("udds")
    first, _ = timed(lambda: bl.simulate(scenario))
    single, run = timed(lambda: bl.simulate(scenario), repeats=5)

    unlike = study_seconds({"faults.1.at": 0, "faults.1.offset": {"uniform": ["1 %", "5 %"]}})
    alike = study_seconds({"faults.1.at": {"uniform": [10, 1000]}})  # they share the time before the fault
    cvodes, _ = on_cvodes(scenario, 1e-6, 1e-10)

    print(f"{'':44}CPU seconds a run   times as fast")
    for label, seconds in (
        ("CVODES, rtol 1e-6", cvodes),
        ("Compiled, one run", single),
        (f"Compiled, a study of {STUDY_RUNS} runs on one core", unlike),
        ("The same, with the fault's time drawn", alike),
    ):
        print(f"{label:44}{seconds:17.3f}{cvodes / seconds:16.0f}")
    print(f"Compilation: {first - single:.1f} s")

    _, tight = on_cvodes(scenario, 1e-10, 1e-14)
    kelvin = max(np.abs(run[tag] - tight[tag]).max() for tag in TEMPERATURES)
    percent = 100 * np.abs(run["y11"] / tight["y11"] - 1).max()
    print(f"Largest error against CVODES at rtol 1e-10: {kelvin:.4f} K, and {percent:.2f} % in CO")


if __name__ == "__main__":
    main()
