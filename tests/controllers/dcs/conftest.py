import numpy as np
import pytest

import bumpless as bl
from bumpless.simulation.batch import run_batch
from bumpless.simulation.preparation import prepare


@pytest.fixture(scope="session")
def scenario(lags):
    """Makes a noise-free scenario on `lags`, whose period is 0.1 s, from the blocks of its structures."""

    def make(blocks, *, others=None, **settings):
        structures = {name: bl.Structure(blocks=x) for name, x in {"main": blocks, **(others or {})}.items()}
        basics = {"plant": lags, "structure": "main", "duration": 30, "noise": False, "record_every": 0.1}
        return bl.Scenario(**basics | settings, structures=structures)

    return make


@pytest.fixture(scope="session")
def same_in_company():
    """Checks that runs are the same together as alone, and returns the number of their shapes."""

    def check(scenarios):
        prepared = list(map(prepare, scenarios))
        for each, together in zip(scenarios, run_batch(prepared, recorded=None), strict=True):
            alone = bl.simulate(each)
            assert together.events == alone.events
            for name, values in alone.columns.items():
                np.testing.assert_array_equal(together.columns[name], values, err_msg=name)
        return len({each.layout.structures for each in prepared})

    return check
