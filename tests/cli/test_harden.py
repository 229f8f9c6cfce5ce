"""However a search is stopped or shared out, it ends with the file of one that ran straight through."""

import json
import shutil
import subprocess
import threading
import time
from concurrent.futures import CancelledError
from pathlib import Path

import pytest

import bumpless as bl
from bumpless.cli.app import main
from bumpless.commissioning.hardening import pace, planning, tasks
from bumpless.engine.compiler.kernel import letting_others_work
from bumpless.model.interrupts import stop_if_asked
from bumpless.scenarios import catalogue

# The tank overflows 2.6 s after its drain has shut, so that rule needs a bypass and a quick diagnosis.
PLANT = """
import bumpless as bl

def tank(library=None, lag=10):
    b = bl.PlantBuilder("own-tank", time_unit="s")
    drain, feed = b.input("drain", 50, "%", limits=(0, 100)), b.disturbance("feed", 50, "%", scale=5)
    x = b.state("x", 50, "%")
    b.derivative(x, (feed - drain + 50 - x) / lag)
    b.limit(b.output("level", x, "%", noise=0.05, scale=2), "overflow", high=61.5)
    b.output("gauge", x, "%", noise=0.05, scale=2)
    return b.build(bl.Defaults(period=0.25), library=library or "library")
"""
STRUCTURES = '[structures.PI]\nloops = [{ cv = "level", mv = "drain", kc = -4, ti = 5 }]\n'
CAMPAIGN = """
plant = "own-tank"
structure = "PI"
diagnosis_delay = 4
fastest_switch = 0.25
fault_at = 1
scenarios = []
fault_scenarios = [{ name = "more", duration = 30, disturbances = [{ name = "feed", at = 10, value = 54 }] }]
faults = [{ kind = "stuck", target = "drain", value = 0 }, { kind = "sensor_loss", target = "level" }]
"""
COMMAND = "--add-plant tank.py:tank harden campaign.toml --fresh-seeds 2 -o plan.toml"
ONLY_LOOPBACK = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def origin(tmp_path_factory):
    """A folder with the inputs, the finished plan, and the checkpoint after the first fault."""
    folder, updates = tmp_path_factory.mktemp("harden"), []
    (folder / "library").mkdir()
    (folder / "library" / "structures.toml").write_text(STRUCTURES)
    (folder / "tank.py").write_text(PLANT)
    (folder / "campaign.toml").write_text(CAMPAIGN)
    plan = bl.harden(campaign_in(folder), fresh_seeds=2, workers=1, on_update=updates.append)
    plan.save(folder / "whole.toml")
    updates[0].save(folder / "half.toml")
    assert [(x.covered, x.spares) for x in plan.faults] == [(True, ("drain_bypass",)), (True, ())]
    return folder


def campaign_in(folder, **changes):
    exec(PLANT, names := {})
    return bl.load_campaign(folder / "campaign.toml").replace(
        plant=names["tank"](folder / "library"), **changes
    )


@pytest.fixture
def cli(origin, tmp_path, monkeypatch, capsys):
    shutil.copytree(origin, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(catalogue, "_ADDED", {})

    def call(options="", status=0):
        found, captured = main(f"{COMMAND} {options}".split()), capsys.readouterr()
        assert found == status, captured.err
        return captured

    return call


def assert_whole(path="plan.toml"):
    assert Path(path).read_bytes() == Path("whole.toml").read_bytes()
    assert not list(Path().glob("*.partial*"))


def watch_searches(monkeypatch, before=lambda bench: None):
    searched, rescue = [], tasks.rescue

    def watched(bench, settings):
        before(bench)
        searched.append(bench.parts)
        return rescue(bench, settings)

    monkeypatch.setattr(tasks, "rescue", watched)
    return searched


def edit(path, old, new):
    text = Path(path).read_text("utf-8")
    assert old in text
    Path(path).write_text(text.replace(old, new, 1), "utf-8")


def test_a_killed_search_is_resumed(python, cli, monkeypatch):
    Path("script.py").write_text(
        "import sys, time\n"
        "from bumpless.cli.app import main\n"
        "from bumpless.commissioning.hardening import tasks\n"
        "rescue = tasks.rescue\n"
        "def held(bench, settings):\n"
        "    if bench.parts == ('level',): print(flush=True); time.sleep(600)\n"
        "    return rescue(bench, settings)\n"
        "tasks.rescue = held\n"
        "main(sys.argv[1:])\n"
    )
    with subprocess.Popen(
        [python, "script.py", *COMMAND.split(), "--workers=1"], stdout=subprocess.PIPE
    ) as job:
        job.stdout.readline()
        job.kill()
    searched = watch_searches(monkeypatch)
    assert "Resuming from plan.toml, which has settled 1 of 2 faults" in cli().err
    assert searched == [("level",)]
    assert_whole()


def test_a_search_resumes_from_beside_a_finished_plan_and_clears_up(cli, monkeypatch):
    shutil.copy(Path(__file__).parents[1] / "data" / "plan_format_1.toml", "plan.toml")
    shutil.copy("half.toml", "plan.partial-2.toml")
    searched = watch_searches(monkeypatch)
    out, err = cli("--json")
    assert "Resuming from plan.partial-2.toml" in err and searched == [("level",)]
    assert_whole()
    urgent, other = (fault["needs_diagnosis_within"] for fault in json.loads(out)["faults"])
    assert other is None and 0.25 <= urgent == bl.load_plan("plan.toml").reconfigure[0].after < 2.6


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_stops_every_thread_and_keeps_what_is_settled(cli, monkeypatch, press, workers):
    def interrupt(bench):
        if bench.parts == ("level",):
            with letting_others_work():
                while not Path("plan.toml").exists():
                    time.sleep(0.01)
                press()
                for _ in range(6000):
                    stop_if_asked()
                    time.sleep(0.01)

    watch_searches(monkeypatch, interrupt)
    err = cli(f"--workers {workers} --report page.html", 1).err
    assert "Interrupted, so there is no report; plan.toml holds the plan so far, and the same command" in err
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("bumpless")]
    stopped, half = bl.load_plan("plan.toml"), bl.load_plan("half.toml")
    assert stopped == half.replace(evidence=half.evidence.replace(interrupted=True))


@pytest.mark.parametrize(("step", "status"), [("Draft", 130), ("find_envelope", 1)])
def test_an_early_ctrl_c_writes_nothing(cli, monkeypatch, step, status):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(planning, step, interrupt)
    assert "Interrupted; nothing was written to plan.toml" in cli(status=status).err
    assert not Path("plan.toml").exists()


class Clock:
    """It stands still unless it is set."""

    now = 0.0

    def monotonic(self):
        return self.now


@pytest.mark.parametrize("workers", [1, 2])
def test_the_budget_stops_searches_under_way(cli, monkeypatch, workers):
    def overrun(bench):
        clock.now = 61
        while True:
            stop_if_asked()
            time.sleep(0.01)

    monkeypatch.setattr(pace, "time", clock := Clock())
    watch_searches(monkeypatch, overrun)
    assert (
        "The budget ran out; plan.toml holds the plan so far" in cli(f"--budget 60 --workers {workers}").err
    )
    assert len(bl.load_plan("plan.toml").evidence.unsettled) == 2


def test_progress_keeps_moving_and_never_goes_back(monkeypatch):
    monkeypatch.setattr(pace, "time", clock := Clock())
    search = pace.Pace(None, (shares := []).append)
    for done, seconds in ((1, 3), (2, 30), (3, 1)):
        search.reached(done, 4)
        for _ in range(seconds):
            clock.now += 1
            search.check()
            assert done / 4 <= shares[-2] < shares[-1] < (done + 1) / 4
    search.reached(4, 4)
    assert (shares[0], shares[-1]) == (0.25, 1)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ("--effort 2 --spares none", "its search had effort 1 and spares any"),
        ("--fresh-seeds 3", "its search had fresh seeds 2"),
        (("campaign.toml", "fault_at = 1", "fault_at = 1\nseed = 2"), "another campaign"),
        (("tank.py", "lag=10", "lag=11"), "another plant"),
        (("library/structures.toml", "kc = -4", "kc = -3"), "other files in the plant's library"),
        (("plan.toml", "kc = -", "kc = -1"), "it has been edited"),
        (("plan.toml", "[evidence.end]", "[evidence.other]"), "it is damaged"),
    ],
)
def test_any_other_partial_plan_is_left_alone(cli, change, reason):
    shutil.copy("half.toml", "plan.toml")
    if not isinstance(change, str):
        edit(*change)
    before = Path("plan.toml").read_bytes()
    err = cli(f"--budget 0 {change if isinstance(change, str) else ''}").err
    assert err.startswith("The partial plan plan.toml is not resumed, since") and reason in err
    assert Path("plan.toml").read_bytes() == before
    assert not any(fault.covered for fault in bl.load_plan("plan.partial.toml").faults)


def test_resuming_in_python(origin):
    campaign, half = campaign_in(origin), bl.load_plan(origin / "half.toml")
    with pytest.raises(bl.InputError, match="cannot be resumed, since its search had effort 1"):
        bl.harden(campaign, fresh_seeds=2, effort=2, resume=half)
    with pytest.raises(bl.InputError, match="load_plan"):
        bl.harden(campaign, fresh_seeds=2, resume="half.toml")
    taken = bl.harden(campaign, fresh_seeds=2, resume=half, budget=0).faults[0]
    assert (
        bl.simulate(taken.unreconfigured[0].replay).outcome == "tripped"
    )  # on a plant that has no name here


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--effort 0", "effort is from 1 to 100"),
        ("--spares some", "choice of spares"),
        ("--budget soon", "budget"),
        ("--workers 2 --scheduler nonsense://x", "either workers or a scheduler"),
    ],
)
def test_bad_options(cli, options, message):
    assert message in cli(options, 2).err
    assert not Path("plan.toml").exists()


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_a_cluster_that_loses_a_worker_writes_the_same_file(python, distributed, cli, tmp_path):
    (elsewhere := tmp_path / "dask").mkdir()  # where the relative path of the library leads nowhere
    with distributed.LocalCluster(n_workers=0, **ONLY_LOOPBACK) as cluster:
        address, scheduler = cluster.scheduler_address, cluster.scheduler
        assert "The budget ran out" in cli(f"--scheduler {address} --budget 0.5").err  # it has no workers
        command = [python, "-m", "distributed.cli.dask_worker", address, "--nthreads=1", "--no-nanny"]
        command += ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", "--no-dashboard"]
        command += [f"--local-directory={elsewhere}"]
        workers = [subprocess.Popen(command, cwd=elsewhere, stderr=subprocess.DEVNULL) for _ in range(2)]

        def kill_one_that_searches(_):
            if len(scheduler.workers) == 2 and all(x.processing for x in list(scheduler.workers.values())):
                workers[0].kill()

        try:
            wait_until(lambda: len(scheduler.workers) == 2)
            campaign = campaign_in(Path())
            plan = bl.harden(campaign, fresh_seeds=2, scheduler=address, progress=kill_one_that_searches)
            assert len(scheduler.workers) == 1
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    plan.save("plan.toml")
    assert_whole()
    assert plan.faults[0].drawn.replay.plant is campaign.plant


def test_a_worker_needs_no_plant_file_and_stops_when_nobody_waits(distributed, tmp_path, monkeypatch):
    plants, stopped = [], threading.Event()

    def endless(bench):
        plants.append(bench.plant)
        try:
            wait_until(stop_if_asked)
        except CancelledError:
            stopped.set()
            raise

    def interrupt(_):
        if plants:
            raise KeyboardInterrupt

    watch_searches(monkeypatch, endless)
    path = Path(shutil.copy(Path(__file__).parents[1] / "data" / "heater.toml", tmp_path))
    campaign = bl.Campaign(
        plant=path, structure="PI", scenarios=[], fault_scenarios=[{"duration": 5, "name": "calm"}]
    )
    path.unlink()
    in_threads = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "local_directory": tmp_path}
    with distributed.LocalCluster(
        **in_threads, **ONLY_LOOPBACK, worker_dashboard_address="127.0.0.1:0"
    ) as local:
        assert bl.harden(campaign, scheduler=local, progress=interrupt).evidence.interrupted
        wait_until(stopped.is_set)
    assert plants[0].file == campaign.plant.file
