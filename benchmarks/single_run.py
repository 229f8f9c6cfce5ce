"""One 100 h run of Tennessee Eastman beside tep-studio, and the time and memory of whole commands."""

import os
import resource
import subprocess
import sys
import time

HOURS = 100


def seconds_per_hour(structure):
    """With noise and the default recording. Also the time that the first run spends compiling."""
    import peer

    import bumpless as bl

    scenario = bl.Scenario(plant="te", structure=structure, duration=HOURS)
    first = peer.least_cpu_seconds(lambda: bl.simulate(scenario), repeats=1)
    warm = peer.least_cpu_seconds(lambda: bl.simulate(scenario))
    return warm / bl.simulate(scenario).end_time, first - warm


def whole_command(*arguments):
    """Wall seconds, and the peak megabytes of any command so far."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        subprocess.run([sys.executable, "-m", "bumpless", *arguments], check=True, capture_output=True)
        times.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    return min(times), peak / (1e6 if sys.platform == "darwin" else 1e3)


def main():
    os.environ["BUMPLESS_CACHE"] = "off"  # the set-up is timed too
    # First, while this process is small: a child's peak memory starts from its parent's.
    for arguments in (["--help"], ["run", "scenario1"], ["compare", "S4-unreconfigured", "S4"]):
        seconds, megabytes = whole_command(*arguments)
        print(f"bumpless {' '.join(arguments):32} {seconds:5.2f} s {megabytes:5.0f} MB")

    import peer

    closed_loop, bare = peer.closed_loop_seconds_per_hour(), peer.bare_plant_seconds_per_hour()
    print(f"\n{'':44}ms per simulated hour   times tep-studio's closed loop")
    print(f"{'tep-studio, Ricker closed loop':44}{closed_loop * 1e3:10.2f}{1:24.0f}")
    print(f"{'tep-studio, bare C plant, open loop':44}{bare * 1e3:10.2f}{closed_loop / bare:24.0f}")
    seldom = peer.closed_loop_seconds_per_hour(control_interval=4 * peer.STEP_H)
    print(f"{'tep-studio, controlling only every 7.2 s':44}{seldom * 1e3:10.2f}{closed_loop / seldom:24.1f}")
    for structure in ("NC5", "ricker"):
        ours, set_up = seconds_per_hour(structure)
        label = f"Bumpless, {structure} (set-up {set_up:.2f} s aside)"
        print(f"{label:44}{ours * 1e3:10.2f}{closed_loop / ours:24.0f}")


if __name__ == "__main__":
    main()
