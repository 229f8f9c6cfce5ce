"""What the benchmarks share."""

import time


def timed(job, repeats=1):
    """The least CPU seconds of a few repeats, and the job's result."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = job()
        times.append(time.process_time() - start)
    return min(times), result
