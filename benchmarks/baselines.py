"""Bumpless beside generated C, JAX and tep-studio, on NC5 under idv1. Name contenders to time only those.

Set BUMPLESS_CPU=avx2 to keep all but tep-studio to AVX2.
"""

import sys
import time

import hand_built
import numpy as np

import bumpless as bl

HOURS, STUDY_RUNS, JAX_RUNS, ROUNDS = 100, 32, 256, 15
SCENARIO = bl.Scenario(
    plant="te", structure="NC5", duration=HOURS, disturbances=[bl.Disturbance(name="idv1")]
)
DRAWN = {"disturbances.1.value": {"uniform": [0.8, 1]}}  # or runs without noise would all be one


def checked(run):
    """The baseline, once it has been seen to reach the states that Bumpless does after an hour."""
    tags = [state.tag for state in bl.load_plant("te").states]
    ours = bl.simulate(SCENARIO.replace(duration=1, noise=False, record=tags))
    np.testing.assert_allclose(run(3600)[2 : 2 + len(tags)], [ours[tag][-1] for tag in tags], rtol=1e-5)
    return run


def contenders(wanted):
    """By name, a job and the hours that it simulates."""
    step, start = hand_built.closed_loop()
    in_c, quiet = checked(hand_built.in_c(step, start)), SCENARIO.replace(noise=False)
    assert in_c(HOURS * 3600)[1] == HOURS * 3600, "it must not trip"
    jobs = {
        "C from CasADi": (lambda: in_c(HOURS * 3600), HOURS),
        "one run, no noise": (lambda: bl.simulate(quiet), HOURS),
        "one run, noise": (lambda: bl.simulate(SCENARIO), HOURS),
    }
    for name, scenario in (("a study, no noise", quiet), ("a study, noise", SCENARIO)):
        study = bl.Study(scenario, runs=STUDY_RUNS, **DRAWN)
        jobs[name] = (lambda study=study: bl.run_study(study, workers=1), HOURS * STUDY_RUNS)
    if "jax" in wanted:
        in_jax = checked(hand_built.in_jax(step, start, JAX_RUNS))
        jobs[f"JAX, {JAX_RUNS} runs"] = (lambda: in_jax(1800), JAX_RUNS / 2)
    return jobs


def main():
    wanted = sys.argv[1:] or ["jax", "tep-studio"]
    jobs = contenders(wanted)
    least = dict.fromkeys(jobs, float("inf"))
    for _ in range(ROUNDS):  # in turns, so that a slow spell of the machine meets them all
        for name, (job, hours) in jobs.items():
            start = time.process_time()
            job()
            least[name] = min(least[name], (time.process_time() - start) / hours)
    if "tep-studio" in wanted:
        import peer

        least["tep-studio"] = peer.closed_loop_seconds_per_hour()
    print(f"{'':22}CPU ms per simulated hour   times as fast as the C")
    for name, seconds in least.items():
        print(f"{name:22}{seconds * 1e3:25.3f}{least['C from CasADi'] / seconds:25.3f}")


if __name__ == "__main__":
    main()
