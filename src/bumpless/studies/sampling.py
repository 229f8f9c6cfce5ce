"""The quantiles of a study's runs: plain random, Latin hypercube or Sobol."""

import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

SAMPLINGS = RANDOM, LATIN_HYPERCUBE, SOBOL = "random", "latin_hypercube", "sobol"


def sample(sampling: str, runs: int, dimensions: Sequence[str], seed: int) -> NDArray[np.float64]:
    """Numbers from 0 up to 1: a row for each run, a column for each draw.

    Except with Sobol, a draw's numbers depend on its name alone, so a new draw changes no other.
    """
    if sampling == SOBOL and dimensions:
        from scipy.stats import qmc

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # a power of two is best, but any count is right
            return np.asarray(qmc.Sobol(len(dimensions), rng=np.random.default_rng(seed)).random(runs))
    quantiles = np.empty((runs, len(dimensions)))
    for column, name in enumerate(dimensions):
        stream = np.random.Generator(_bits(seed, name))
        quantiles[:, column] = stream.random(runs)
        if sampling == LATIN_HYPERCUBE:
            quantiles[:, column] = (stream.permutation(runs) + quantiles[:, column]) / runs
    return quantiles


def quantile_of(seed: int, run: int, dimension: str) -> float:
    """One number of the plain random sample, however high the run's number is."""
    return np.random.Generator(_bits(seed, dimension).advance(run)).random()


def _bits(seed: int, dimension: str) -> np.random.PCG64:
    return np.random.PCG64(np.random.SeedSequence(seed, spawn_key=tuple(dimension.casefold().encode())))
