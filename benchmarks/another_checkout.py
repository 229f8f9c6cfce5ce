"""Runs and studies beside those of another checkout: python benchmarks/another_checkout.py OTHER/src

Each checkout has a process of its own, and they take turns. BUMPLESS_CPU=avx2 holds for both.
"""

import os
import re
import statistics
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

from timing import timed

import bumpless as bl

ROUNDS = 12


def jobs():
    def run(name):
        scenario = bl.load_scenario(name)
        return lambda: bl.simulate(scenario)

    def study(scenario, **drawn):
        defined = bl.Study(scenario, runs=32, **drawn)
        return lambda: bl.run_study(defined, workers=1)

    f1, s4 = bl.load_scenario("F1"), bl.load_scenario("S4")
    return {
        **{f"te, one run of {name}": run(name) for name in ("scenario1", "S4", "ricker-idv6")},
        "te, a study of S4": study(s4),
        "bps, a study with the fault's time drawn": study(f1, **{"faults.1.at": {"uniform": [10, 1000]}}),
        "bps, a study whose runs share no past": study(
            f1, **{"faults.1.at": 0, "faults.1.offset": {"uniform": ["1 %", "5 %"]}}
        ),
    }


def serve():
    """Time each job that is named on the standard input."""
    if os.environ.get("BUMPLESS_CPU") == "avx2" and not Path(bl.__file__).with_name("simulation").exists():
        from bumpless.engine import kernel  # the first release does not know that setting

        host = kernel._host()
        kernel._host = lambda: replace(
            host, features=re.sub(r"\+(?=avx512|evex)", "-", host.features), lanes=4
        )
    known = jobs()
    for line in sys.stdin:
        print(timed(known[line.strip()])[0], flush=True)


def main(other):
    if hasattr(os, "sched_setaffinity"):  # the cores of a virtual machine differ from minute to minute
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    processes = []
    for source in (Path(bl.__file__).parents[1], Path(other).resolve()):
        settings = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (source, Path(__file__).parent)))}
        command = [sys.executable, "-c", "import another_checkout; another_checkout.serve()"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        processes.append(subprocess.Popen(command, env=settings, text=True, **pipes))

    def seconds(process, name):
        print(name, file=process.stdin, flush=True)
        return float(process.stdout.readline())

    print(f"{'':42}CPU s   the other's   times as fast: least, median")
    for name in jobs():
        rounds = [[seconds(process, name) for process in processes] for _ in range(ROUNDS)]
        ours, theirs = map(min, zip(*rounds, strict=True))
        median = statistics.median(other / own for own, other in rounds)
        print(f"{name:42}{ours:5.3f}{theirs:14.3f}{theirs / ours:23.2f}{median:8.2f}", flush=True)
    for process in processes:
        process.communicate()


if __name__ == "__main__":
    if len(sys.argv) != 2 or not Path(sys.argv[1], "bumpless").is_dir():
        sys.exit("give the src folder of another checkout")
    main(sys.argv[1])
