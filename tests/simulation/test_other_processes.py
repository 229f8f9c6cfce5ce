"""Values go to other processes and come back, and the numbers stay the same to the last bit."""

import multiprocessing
import operator
import pickle
import shutil
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import bumpless as bl
from bumpless.scenarios import catalogue
from bumpless.studies import cluster
from bumpless.studies.preparation import prepare_study

SPAWN = multiprocessing.get_context("spawn")
STRUCTURES = '[structures.stabilising]\nloops = [{ cv = "y", mv = "u", kc = 0.8, ti = 2 }]\n'
LOAD = {"name": "d", "at": 1, "value": 0.5}


def own_plant(library):
    library.mkdir()
    (library / "structures.toml").write_text(STRUCTURES)
    b = bl.PlantBuilder("own", time_unit="s")
    u, d, x = b.input("u", 2, "1", limits=(0, 4)), b.disturbance("d", 0, "1"), b.state("x", 2, "1")
    b.derivative(x, b.delayed(u, 0.3) + d - b.parameter("k", 1, "1/s") * x)
    y = b.output("y", b.root("z", lambda z: z**3 + z - x, 1), "1", noise=0.01)
    b.limit(y, "too high", high=1.5)
    return b.build(bl.Defaults(period=0.1), library=library)


def under_own_controller(plant):
    controller = bl.Controller(
        name="integral", reads="y", writes="u", step=lambda now: {"u": now["u"] + 0.05 * (1 - now["y"])}
    )
    return {"plant": plant, "structure": "mine", "structures": {"mine": bl.Structure(blocks=[controller])}}


def study_on(**keys):
    return bl.Study(
        **keys, duration=5, runs=20, disturbances=[LOAD | {"value": {"uniform": [0, 6]}}], signals="y"
    )


@pytest.fixture(scope="module")
def client(python, distributed, tmp_path_factory):
    only_loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    only_loopback |= {"worker_dashboard_address": "127.0.0.1:0"}
    worker = {"n_workers": 1, "threads_per_worker": 1, "local_directory": tmp_path_factory.mktemp("dask")}
    with (
        distributed.LocalCluster(**worker, **only_loopback) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module", params=["multiprocessing", "futures", "dask"])
def elsewhere(python, request):
    """Calls a function in another process."""
    if request.param == "multiprocessing":
        with SPAWN.Pool(1) as pool:
            yield lambda function, *arguments: pool.apply_async(function, arguments).get(600)
    elif request.param == "futures":
        with ProcessPoolExecutor(1, SPAWN) as executor:
            yield lambda function, *arguments: executor.submit(function, *arguments).result()
    else:
        client = request.getfixturevalue("client")
        yield lambda function, *arguments: client.submit(function, *arguments, pure=False).result()


def assert_same_run(run, other):
    np.testing.assert_equal(dict(run.columns), dict(other.columns))
    assert (run.events, run.bounds, run.scenario) == (other.events, other.bounds, other.scenario)


@pytest.mark.parametrize("controller", ["library", "own"])
def test_a_scenario_and_its_run(elsewhere, tmp_path, controller):
    plant = own_plant(tmp_path / "library")
    keys = under_own_controller(plant) if controller == "own" else {"plant": plant}
    scenario = bl.Scenario(**keys, duration=5, disturbances=[LOAD])
    before, here = elsewhere(bl.simulate, scenario), bl.simulate(scenario)
    assert here["u"][-1] < 1.9
    assert_same_run(before, here)
    assert_same_run(elsewhere(bl.simulate, scenario), here)
    assert_same_run(bl.simulate(elsewhere(operator.methodcaller("replace"), scenario)), here)
    assert elsewhere(operator.methodcaller("iae", "y"), here) == here.iae("y")


def test_a_study_and_its_result(elsewhere, tmp_path):
    study = study_on(plant=own_plant(tmp_path / "library"))
    there, here = elsewhere(bl.run_study, study), bl.run_study(study)
    stored = elsewhere(bl.run_study, study, tmp_path / "study.h5")
    assert 0 < here.trips().probability < 1
    for result in (there, stored):
        assert_frame_equal(result.to_pandas(), here.to_pandas(), check_exact=True)
        np.testing.assert_equal(dict(result.trajectories[3]), dict(here.trajectories[3]))
    assert_same_run(elsewhere(bl.replay, here, 3), bl.replay(there, 3))


def test_a_campaign_and_its_validation(elsewhere, tmp_path):
    keys = under_own_controller(own_plant(tmp_path / "library"))
    trials = [{"name": "load", "duration": 5, "disturbances": [LOAD]}]
    campaign = bl.Campaign(**keys, candidates=["mine", "stabilising"], scenarios=trials, faults=[], seeds=1)
    assert elsewhere(bl.validate, campaign).to_dict() == bl.validate(campaign).to_dict()


def test_a_schedulers_workers_get_the_plant_with_its_library(client, tmp_path, monkeypatch):
    monkeypatch.setattr(catalogue, "_ADDED", {})
    monkeypatch.chdir(tmp_path)  # where the worker is not
    bl.add_plant(own_plant(Path("library")))
    study = study_on(plant="own", manual={"each": [[], *([{"loop": "u", "at": at}] for at in (3, 4))]})
    there, here = bl.run_study(study, scheduler=client), bl.run_study(study)
    assert_frame_equal(there.to_pandas(), here.to_pandas(), check_exact=True)


def test_a_worker_needs_no_file_and_refuses_what_would_give_other_numbers(tmp_path):
    pytest.importorskip("distributed")
    runner = prepare_study(study_on(plant=own_plant(tmp_path / "library"))).runner
    payload, jobs = cluster._packed_study(runner), [(0, [0.1])]
    shutil.rmtree(tmp_path / "library")
    [row] = cluster.study_rows(pickle.loads(pickle.dumps(cluster._Task(payload, jobs))))
    np.testing.assert_equal(row.values, next(runner.rows(jobs, 1)).values)
    retuned = (("structures.toml", STRUCTURES.replace("0.8", "0.9").encode()),)
    for change, message in (
        ({"versions": "Bumpless 9"}, "install Bumpless 9"),
        ({"library": retuned}, "library"),
    ):
        with pytest.raises(bl.BumplessError, match=message):
            cluster.study_rows(cluster._Task(payload._replace(**change), jobs))


def test_a_plant_file_goes_to_a_worker_with_its_structures(client, tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text(bl.load_plant("jacketed-reactor").file.text.replace("jacketed-reactor", "mine"), "utf-8")
    study = bl.Study(plant=path, structure="conversion-by-feed", duration=1, runs=3)
    path.unlink()
    assert list(bl.run_study(study, scheduler=client)["iae_T"]) == list(bl.run_study(study)["iae_T"])
