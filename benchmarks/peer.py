"""Times tep-studio 0.2.0, the peer that the benchmarks compare with. It is used nowhere else."""

import sys
import time

import numpy as np

try:
    import tep_studio
except ImportError:
    sys.exit("the benchmarks need the peer: pip install -r benchmarks/requirements.txt")

STEP_H = 0.0005  # its Euler step and control interval; it diverges with longer steps


def least_cpu_seconds(job, repeats=5):
    """The quickest of a few repeats, which is the one that other processes disturbed least."""
    times = []
    for _ in range(repeats):
        start = time.thread_time()
        job()
        times.append(time.thread_time() - start)
    return min(times)


def closed_loop_seconds_per_hour(hours=1.0, control_interval=STEP_H):
    """Its closed loop at its fastest setting: Euler, no optional outputs, and next to no recording."""

    def run():
        plant = tep_studio.TennesseeEastmanProcess(solver_method="Euler", fixed_step=STEP_H, ms_flag=0)
        loop = tep_studio.ClosedLoopSimulation(
            simulator=plant, control_interval=control_interval, horizon=hours
        )
        if loop.run(record_every=10**6).terminated:
            raise RuntimeError("tep-studio's closed loop shut down")

    return least_cpu_seconds(run, repeats=10) / hours


def bare_plant_seconds_per_hour(hours=0.5):
    """Its C plant alone, in open loop: one evaluation and one Euler update a step, and nothing else."""
    from tep_studio.simulation.native import NativeTEPKernel

    plant = NativeTEPKernel()

    def run():
        state = plant.reset().copy()
        plant.set_inputs(state[38:], np.zeros(28))
        for step in range(round(hours / STEP_H)):
            state += STEP_H * plant.derivatives(step * STEP_H, state)

    return least_cpu_seconds(run, repeats=20) / hours
