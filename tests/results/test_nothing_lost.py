"""What the library's writers refuse to replace, and what its readers say of healthy files."""

import contextlib
import errno
import itertools
import json
import shutil
import subprocess
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest

import bumpless as bl
from bumpless.commissioning.records import load_plan, load_validation
from bumpless.design.measures.gains import Gains, load_gains
from bumpless.results import storage
from bumpless.results.figures import save_figure, styled_figure
from bumpless.studies import preparation

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(scope="module")
def run():
    return bl.load_run(DATA / "run_format_1.h5")


@pytest.fixture(scope="module")
def study(on_lags):
    return bl.Study(on_lags(noise=True), runs=10, signals="y1")


def begin(study, path):
    def stop(done):
        if done >= 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        bl.run_study(study, path, progress=stop)


def test_a_costly_result_is_replaced_only_by_its_own_kind(run, study, tmp_path):
    stored = bl.load_study_result(DATA / "study_format_1.h5")
    costly = {
        "run": run.save,
        "plan": load_plan(DATA / "plan_format_1.toml").save,
        "validation": load_validation(DATA / "validation_format_1.json").save,
        "data set": lambda path: bl.write_dataset(study, path, format="hdf5"),
    }
    cheap = [run.to_csv, stored.to_csv, Gains(np.eye(2)).to_csv, lambda path: bl.write_report(run, path)]
    studies = [lambda path: bl.run_study(study, path), lambda path: begin(study, path)]
    makers = [*costly.items(), *(("study", make) for make in studies)]
    for number, (kind, make) in enumerate(makers):
        make(path := tmp_path / f"file{number}")
        before = path.read_bytes()
        for write in [*cheap, *(write for other, write in costly.items() if other != kind)]:
            with pytest.raises(bl.InputError, match=f"holds a {kind}, which would be lost"):
                write(path)
        assert path.read_bytes() == before
        if kind in costly:
            identity = path.stat().st_ino
            make(path)
            assert path.stat().st_ino != identity
    for first, second in itertools.permutations(cheap[:3], 2):
        first(tmp_path / "table.csv")
        second(tmp_path / "table.csv")
    assert len(list(tmp_path.iterdir())) == len(makers) + 1


def test_a_running_study_and_a_damaged_one_are_kept(run, study, tmp_path):
    path = tmp_path / "study.h5"

    def meddle(_):
        with pytest.raises(bl.InputError, match="holds a study"):
            run.save(path)

    assert bl.run_study(study, path, progress=meddle).finished_runs == 10
    path.write_bytes(path.read_bytes()[:-500])
    meddle(None)
    (own := tmp_path / "run.h5").write_bytes((DATA / "run_format_1.h5").read_bytes()[:-500])
    run.save(own)
    assert bl.load_run(own).name == run.name


def test_a_table_that_was_read_is_replaced_only_by_its_own_kind(run, on_lags, tmp_path):
    (series := tmp_path / "load.csv").write_text("time,d\n0,0\n10,1\n")
    bl.simulate(on_lags(disturbances=[{"name": "d", "series": str(series)}]))
    with pytest.raises(bl.InputError, match="holds a time series"):
        run.to_csv(series)
    Gains(np.eye(2)).to_csv(gains := tmp_path / "gains.csv")
    loaded = load_gains(gains)
    with pytest.raises(bl.InputError, match="holds a gain matrix"):
        run.to_csv(gains)
    loaded.to_csv(gains)


def test_a_partial_plan_goes_beside_a_better_one_and_warns_its_users(tmp_path):
    finished = load_plan(DATA / "plan_format_1.toml")
    partial = finished.replace(evidence=finished.evidence.replace(complete=False))
    poorer = partial.replace(evidence=partial.evidence.replace(faults=()))
    path = tmp_path / "plan.toml"
    for plan in (poorer, partial, partial, finished):
        plan.save(path)
        assert (load_plan(path), list(tmp_path.iterdir())) == (plan, [path])
    for plan, name in ((partial, "plan.partial.toml"), (poorer, "plan.partial-2.toml")):
        with pytest.warns(UserWarning, match="keeps its earlier plan"):
            plan.save(path)
        assert (load_plan(path), load_plan(tmp_path / name)) == (finished, plan)
    scenario = tmp_path / "scenario.toml"
    text = 'plant = "wood-berry"\nstructure = "multiloop"\nduration = 5\ninclude = "{}"'
    scenario.write_text(text.format("plan.toml"))
    with warnings.catch_warnings(action="error"):
        loaded = bl.load_scenario(scenario)
    scenario.write_text(text.format("plan.partial.toml"))
    for use in (
        lambda: bl.load_scenario(scenario),
        lambda: bl.load_study(scenario, runs=2),
        lambda: partial.apply_to(loaded),
    ):
        with pytest.warns(UserWarning, match="is a partial plan"):
            use()


def test_a_data_set_on_a_full_disk_gives_a_message(python, tmp_path):
    pytest.importorskip("resource")
    script = """
import resource, bumpless as bl, bumpless.datasets.building
bumpless.datasets.building._BATCH_BYTES = 50_000
study = bl.Study(plant="wood-berry", structure="multiloop", duration=300, record_every=0.1, runs=8)
bl.write_dataset(study, "x.h5")
size = len(whole := open("x.h5", "rb").read())
for room in (0, 100, 3000, size // 10, size // 2, size - 1):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
    try:
        bl.write_dataset(study, "x.h5")
    except bl.BumplessError as error:
        print(error, open("x.h5", "rb").read() == whole)
"""
    done = subprocess.run([python, "-B", "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    message = "could not write x.h5: File too large; an earlier file there is untouched True"
    assert done.stdout.splitlines() == [message] * 6
    assert [path.name for path in tmp_path.iterdir()] == ["x.h5"]


@pytest.mark.parametrize("name", ["run", "study"])
def test_a_file_that_is_open_elsewhere_is_not_called_damaged(name, tmp_path):
    path = shutil.copy(DATA / f"{name}_format_1.h5", tmp_path)
    load = {"run": bl.load_run, "study": bl.load_study_result}[name]
    expected = repr(load(path))
    with h5py.File(path):
        assert repr(load(path)) == expected
    with h5py.File(path, "r+"):
        try:
            found = repr(load(path))
        except bl.InputError as error:
            found = str(error)
    assert found == expected or "open" in found
    assert "damaged" not in found


@pytest.mark.parametrize(
    ("number", "remedy"), [(errno.EACCES, "permissions"), (errno.EMFILE, "close some"), (errno.EIO, "disk")]
)
def test_a_failure_of_the_system_is_not_called_damage(monkeypatch, number, remedy):
    def fail(*_):
        raise OSError(number, "refused")

    monkeypatch.setattr("bumpless.results.run_file.read_array", fail)
    with pytest.raises(bl.InputError, match=f"cannot read .*: refused; .*{remedy}"):
        bl.load_run(DATA / "run_format_1.h5")


@contextlib.contextmanager
def another_model(monkeypatch, release):
    with monkeypatch.context() as patch:
        patch.setattr(preparation, "model_fingerprint", lambda *_: "another")
        patch.setattr(storage, "__version__", release)
        yield


@pytest.mark.parametrize("release", ["0.0.1", bl.__version__])
def test_an_unfinished_study_of_another_model_is_never_continued(study, tmp_path, monkeypatch, release):
    with another_model(monkeypatch, release):
        begin(study, path := tmp_path / "study.h5")
    before = path.read_bytes()
    why = "by Bumpless 0.0.1" if release == "0.0.1" else "with other equations"
    with pytest.raises(bl.InputError, match=f"5 of this study's 10 runs, computed {why}.*another file"):
        bl.run_study(study, path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])
    assert bl.load_study_result(path).finished_runs == 5


def test_a_finished_study_of_another_release_is_shown_but_one_of_another_plant_is_not(
    study, tmp_path, monkeypatch
):
    for release in ("0.0.1", bl.__version__):
        with another_model(monkeypatch, release):
            rows = bl.run_study(study, tmp_path / release).to_pandas()
    before, steps = (tmp_path / "0.0.1").read_bytes(), []
    with pytest.warns(UserWarning, match=r"nothing was run.*0\.0\.1"):
        assert bl.run_study(study, tmp_path / "0.0.1", progress=steps.append).to_pandas().equals(rows)
    assert ((tmp_path / "0.0.1").read_bytes(), steps) == (before, [])
    with pytest.raises(bl.InputError, match="another study, computed with other equations"):
        bl.run_study(study, tmp_path / bl.__version__)


def test_a_tilde_is_the_home_folder_in_every_call(run, study, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    run.save("~/run.h5")
    assert bl.load_run("~/run.h5").name == run.name
    bl.run_study(study, "~/study.h5")
    assert len(bl.load_study_result("~/study.h5").trajectories[0]["y1"]) > 1
    bl.write_dataset(study, "~/data.csv")
    load_validation(DATA / "validation_format_1.json").save("~/v.json")
    assert json.loads((tmp_path / "v.json").read_text())["kind"] == "validation"
    assert {path.name for path in tmp_path.iterdir()} == {"run.h5", "study.h5", "data.csv", "v.json"}


def test_missing_characters_come_from_another_font_or_get_one_warning(tmp_path):
    # Of the fonts that come with Matplotlib, some have the first title, and none the second.
    for title, count in (("\N{MATHEMATICAL BOLD FRAKTUR CAPITAL A}", 0), ("\U00020001\U0002a6d0反应器", 1)):
        with warnings.catch_warnings(record=True, action="always") as caught:
            with styled_figure(2, 2, layout="constrained") as figure:
                text = figure.suptitle(title)
            save_figure(figure, tmp_path / "picture.png")
        assert len(caught) <= count
        assert all("no installed font" in str(each.message) for each in caught)
        assert caught or len(text.get_fontfamily()) > 1
