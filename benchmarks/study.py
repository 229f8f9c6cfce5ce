"""A study of 100 h runs under NC5, each with noise and a random fault: its speed, scaling and memory."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import peer

import bumpless as bl
from bumpless.engine.compiler.kernel import Machine, processor
from bumpless.simulation.closed_loop import compiled
from bumpless.studies.preparation import prepare_study

RUNS = int(sys.argv[1]) if len(sys.argv) > 1 else 400
VALVES = {"choice": ["xmv1", "xmv2", "xmv3", "xmv4", "xmv6", "xmv7", "xmv8", "xmv10"]}
WHERE_AND_WHEN = {"target": VALVES, "at": {"uniform": ["0 h", "80 h"]}}
FAULTS = {
    "stuck": {"kind": "stuck", **WHERE_AND_WHEN},
    "weakened": {"kind": "effectiveness", "value": {"uniform": [0.5, 1]}, **WHERE_AND_WHEN},
}
STUDY = bl.Study(plant="te", structure="NC5", duration="100 h", runs=RUNS, faults=[{"choice": FAULTS}])


def whole_command(runs, folder):
    """Wall seconds and peak megabytes of `bumpless study -o`, on all cores."""
    source = folder / f"{runs}.toml"
    source.write_text(STUDY.replace(runs=runs).to_toml(), encoding="utf-8")
    arguments = ["study", source, "-o", source.with_suffix(".h5"), "--json"]
    start = time.perf_counter()
    with subprocess.Popen([sys.executable, "-m", "bumpless", *arguments], stdout=subprocess.PIPE) as process:
        answer = json.load(process.stdout)
        usage = os.wait4(process.pid, 0)[2]
    assert answer["runs"] == runs
    return time.perf_counter() - start, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def timed(study, workers, path):
    """Wall and CPU seconds, and the hours that were really simulated."""
    start, cpu = time.perf_counter(), time.process_time()
    result = bl.run_study(study, path, workers=workers)
    return time.perf_counter() - start, time.process_time() - cpu, result["end_time"].sum()


def kernel_share(study):
    """Of one core's time, the share inside the kernel; and the share of its lanes that did useful work."""
    advance, spent = Machine.advance, {"seconds": 0.0, "steps": 0}

    def counted(machine, steps):
        start = time.thread_time()
        taken = advance(machine, steps)
        spent["seconds"] += time.thread_time() - start
        spent["steps"] += taken
        return taken

    Machine.advance = counted
    try:
        start = time.process_time()
        hours = bl.run_study(study, workers=1)["end_time"].sum()
        seconds = time.process_time() - start
    finally:
        Machine.advance = advance
    useful_steps = hours / prepare_study(study).runner.layout.period
    return spent["seconds"] / seconds, useful_steps / (spent["steps"] * processor().lanes)


def main(folder):
    os.environ["BUMPLESS_CACHE"] = "off"  # the set-up is timed too
    # First, while this process is small: a child's peak memory starts from its parent's.
    (few_s, few_mb), (many_s, many_mb) = whole_command(RUNS, folder), whole_command(10 * RUNS, folder)
    print(f"the whole command, {RUNS:6} runs  {few_s:6.1f} s {few_mb:5.0f} MB")
    print(f"the whole command, {10 * RUNS:6} runs  {many_s:6.1f} s {many_mb:5.0f} MB")
    print(f"ten times the runs: {many_s / few_s:.1f} times the time, {many_mb / few_mb:.2f} times the memory")
    print(f"the file: {(folder / f'{10 * RUNS}.h5').stat().st_size / (10 * RUNS):.0f} bytes a run\n")

    prepared = prepare_study(STUDY)
    compiled(prepared.runner.layout, processor().lanes)  # set-up is in the whole command's time, above
    in_kernel, filled = kernel_share(STUDY)
    closed_loop = peer.closed_loop_seconds_per_hour()
    one, one_cpu, hours = timed(STUDY, 1, folder / "one.h5")
    two, _, _ = timed(STUDY, 2, folder / "two.h5")
    ours, lanes = one_cpu / hours, processor().lanes
    print(f"tep-studio's closed loop  {1e3 * closed_loop:8.3f} ms of CPU per simulated hour")
    print(f"a study on one core       {1e3 * ours:8.3f} ms: {closed_loop / ours:.0f} times as fast")
    print(f"on the clock: {one:.1f} s on one core, {two:.1f} s on two: {one / two:.2f} times as fast")
    print(f"in the kernel: {in_kernel:.1%} of the time, with {filled:.1%} of {lanes} lanes at work")
    print(f"a million runs: {one_cpu / RUNS * 1e6 / 3600:.1f} core-hours")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
