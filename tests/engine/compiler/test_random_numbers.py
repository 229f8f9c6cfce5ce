import numpy as np
import pytest
from scipy import stats

from bumpless.engine.compiler.kernel import Kernel, Machine
from bumpless.engine.compiler.program import STREAM_KEY, Program
from bumpless.engine.compiler.random_numbers import stream_key

COUNT = 200_000


@pytest.fixture(scope="module")
def draws():
    """[run][step][normal a, uniform a, normal b]."""
    program = Program()
    counter, columns = program.private(), {}
    for distribution, source in (("normal", "a"), ("uniform", "a"), ("normal", "b")):
        name = f"{distribution} {source}"
        columns[name] = program.draw(distribution, source, counter)
    program.record(columns)
    program.assign(counter, counter + 1)
    machine = Machine(Kernel(program, lanes=4))
    for lane, key in zip(machine.lanes, [(1, 0), (1, 1), (2, 0), (1, 0)], strict=True):
        lane[STREAM_KEY] = stream_key(*key)
    chunks = []
    while machine.tick < COUNT:
        machine.advance(COUNT - machine.tick)
        chunks.append([machine.recorded(lane).copy() for lane in range(4)])
    return np.concatenate(chunks, axis=1)


def test_normal_numbers_are_the_quantiles_of_the_uniform_ones(draws):
    normal, uniform = draws[..., 0].ravel(), draws[..., 1].ravel()
    assert stats.kstest(draws[:3, :, 1].ravel(), "uniform").pvalue > 0.01
    np.testing.assert_allclose(normal, stats.norm.ppf(uniform), rtol=2e-4)


def test_steps_sources_runs_and_seeds_are_uncorrelated(draws):
    first = draws[0, :, 0]
    streams = [
        first,
        draws[0, :, 2],
        draws[1, :, 0],
        draws[2, :, 0],
        *(np.roll(first, n) for n in (1, 2, 36)),
    ]
    for power in (1, 2):
        correlation = np.corrcoef(np.array(streams) ** power) - np.eye(len(streams))
        assert np.abs(correlation).max() < 4 / np.sqrt(COUNT)


def test_the_lane_does_not_matter(draws):
    np.testing.assert_array_equal(draws[0], draws[3])
