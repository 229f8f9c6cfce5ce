"""How long the structure search takes, and whether the genetic search finds the exact optimum.

Run it with `python benchmarks/design_search.py`. Times are CPU seconds. To make them comparable between
machines, the exact search is also given as a ratio to a plain loop that only computes each selection's SSD.
"""

import time
from functools import partial
from pathlib import Path

import numpy as np

from bumpless import design

TE_GAINS = Path(__file__).parents[1] / "tests" / "data" / "te" / "gains.csv"


def timed(job):
    start = time.process_time()
    return job(), time.process_time() - start


def random_plant(outputs, inputs, seed):
    """Like a large plant: each output has an input of its own, a few other strong ones and many weak."""
    generator = np.random.default_rng(seed)
    shape = (outputs, inputs)
    gain = generator.normal(size=shape) * np.where(generator.random(shape) < 3 / outputs, 1, 0.05)
    own = min(shape)
    gain[generator.permutation(outputs)[:own], generator.permutation(inputs)[:own]] += 2
    return design.Gains(gain, 0.3 * generator.normal(size=(outputs, 3)))


def plain_loop(gain, count):
    generator = np.random.default_rng(0)
    rows, columns = (generator.random((count, size)).argsort(axis=1) for size in gain.shape)
    for outputs, inputs in zip(rows, columns, strict=True):
        chosen = gain[:, inputs[:5]]
        np.linalg.norm(chosen[outputs[5:]] @ np.linalg.inv(chosen[outputs[:5]]))


def tennessee_eastman():
    gains = design.load_gains(TE_GAINS)
    gains = gains.scaled(dict(zip(gains.outputs, np.abs(gains.G).max(axis=1), strict=True)))
    design.search_structures(
        gains, 8, pairing="assignment", screen="none", top=1, trade_off="none"
    )  # imports
    each = timed(partial(plain_loop, gains.G, 10_000))[1] / 10_000
    print("Tennessee Eastman, all sizes, with the Pareto sets")
    for screen, trade_off in (("dic", "mu"), ("dic", "msv"), ("eigenvalues", "mu"), ("none", "mu")):
        found, seconds = timed(partial(design.search_structures, gains, screen=screen, trade_off=trade_off))
        print(
            f"  screen {screen:11} SSD against {trade_off:3} {found.selections:,} selections "
            f"{seconds:5.1f} s, "
            f"{seconds / (each * found.selections):.1f} times the plain loop"
        )


def large_plant():
    print("Genetic search on a random plant, with the Pareto set")
    for shape, loops in (((57, 82), 57), ((57, 82), 20)):
        found, seconds = timed(partial(design.search_structures, random_plant(*shape, seed=1), loops))
        best = f"objective {found.candidates[0].objective:.4g}" if found.candidates else found.notes[0]
        print(
            f"  {shape[0]}×{shape[1]}, {loops} loops: {seconds:5.1f} s, {found.evaluated:,} tried, {best}",
            flush=True,
        )


def against_exact(plants=12):
    agreed = 0
    for seed in range(plants):
        search = partial(
            design.search_structures, random_plant(14, 9, seed), 4 + seed % 3, top=1, trade_off="none"
        )
        agreed += search(method="genetic").candidates[0].pairs == search(method="exact").candidates[0].pairs
    print(f"The genetic search found the exact optimum on {agreed} of {plants} random 14×9 plants")


if __name__ == "__main__":
    tennessee_eastman()
    large_plant()
    against_exact()
