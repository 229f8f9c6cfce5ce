"""A data set of 21 cases × 500 runs × 48 h: python benchmarks/dataset.py [RUNS [FORMAT]]

It needs about 5 GB in the temporary folder, and deletes what it wrote.
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import bumpless as bl


def main(runs=500, format="parquet"):
    study = bl.load_study("braatz", runs=int(runs))
    with tempfile.TemporaryDirectory() as folder:
        start, cpu = time.perf_counter(), time.process_time()
        summary = bl.write_dataset(study, Path(folder) / "data", format=format)
        wall, cpu = time.perf_counter() - start, time.process_time() - cpu
        size = sum(path.stat().st_size for path in Path(folder).rglob("*") if path.is_file())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    print(f"{summary.runs:,} runs, {summary.tripped:,} tripped, {summary.samples:,} samples")
    print(f"{size / 1e9:.2f} GB as {format} in {wall:.1f} s ({cpu:.1f} s of CPU), peak {peak:.0f} MB")


if __name__ == "__main__":
    main(*sys.argv[1:])
