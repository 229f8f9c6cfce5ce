"""Whole commands beside the mere import of the libraries that they need, in CPU time.

Each command runs with the cache off, and then repeated with a cache that its first run has filled.
"repeated" is the ratio of the least times, and "median" the median of the ratios within each round.
"""

import os
import resource
import statistics
import subprocess
import sys
import tempfile

REPEATS = 15
IMPORTS = ["-c", "import numpy, casadi, llvmlite.binding, pydantic, typer, rich"]
TARGETS = {"run S2": 2.5, "run F3": 4.0}


def cpu_seconds(arguments, **settings):
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, *arguments], env=os.environ | settings, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main():
    commands = {line: ["-m", "bumpless", *line.split()] for line in sys.argv[1:] or TARGETS}
    with tempfile.TemporaryDirectory() as folder:
        # An installation has its modules' bytecode, and a checkout may be forbidden to write it.
        os.environ |= {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": f"{folder}/bytecode"}
        os.environ |= {"BUMPLESS_CACHE": f"{folder}/cache", "OMP_NUM_THREADS": "1"}
        jobs = {"the imports": IMPORTS, **commands}
        for arguments in jobs.values():
            cpu_seconds(arguments)
        rounds = [{name: cpu_seconds(each) for name, each in jobs.items()} for _ in range(REPEATS)]
        uncached = {name: cpu_seconds(each, BUMPLESS_CACHE="off") for name, each in commands.items()}

    least = {name: min(each[name] for each in rounds) for name in jobs}
    base = least["the imports"]
    print(f"the imports take {base:.2f} s; times that:")
    print(f"{'':24}{'cache off':>10}{'repeated':>10}{'median':>10}{'target':>10}")
    for name in commands:
        median = statistics.median(each[name] / each["the imports"] for each in rounds)
        ratios = "".join(f"{ratio:10.2f}" for ratio in (uncached[name] / base, least[name] / base, median))
        print(f"{name:24}{ratios}{TARGETS.get(name, ''):>10}")


if __name__ == "__main__":
    main()
