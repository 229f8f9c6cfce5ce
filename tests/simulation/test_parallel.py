import threading

import pytest

import bumpless as bl
from bumpless.simulation.batch import run_batch
from bumpless.simulation.parallel import run_in_threads, run_on_all_cores
from bumpless.simulation.preparation import prepare

LOOP = bl.Loop(cv="y3", mv="u3", kc=1, ti=5)


@pytest.fixture(scope="module")
def prepared_runs(on_lags):
    def one(n):
        fault = bl.Fault(kind="stuck", target="u3", at=n, value=60 + n)
        return prepare(on_lags([LOOP], noise=True, run=n, faults=[fault], period=0.1 if n % 5 else 0.05))

    return [one(n) for n in range(41)]


def test_threads_give_the_numbers_of_one_core_in_the_plans_order(prepared_runs):
    alone = run_batch(prepared_runs, recorded=["y3"], scored=["y3"])
    together = run_on_all_cores(prepared_runs, recorded=["y3"], scored=["y3"], workers=3)
    assert {each.outcome for each in together} == {"completed", "tripped"}
    for prepared, one, other in zip(prepared_runs, alone, together, strict=True):
        assert other.prepared is prepared
        assert (one.scores, one.end_time) == (other.scores, other.end_time)
        assert (one.columns["y3"] == other.columns["y3"]).all()


def test_an_error_in_a_thread_reaches_the_caller_and_ends_the_others(prepared_runs):
    def jobs():
        yield from ((n, prepared_runs[1]) for n in range(30))
        raise KeyError("lost")

    with pytest.raises(KeyError, match="lost"):
        list(run_in_threads(jobs(), prepared_runs[1].layout, 2))
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("bumpless")]


@pytest.mark.parametrize("allowed", [0, 1])
def test_runs_go_on_if_the_system_refuses_threads(prepared_runs, monkeypatch, allowed):
    starts = [threading.Thread.start] * allowed

    def start(thread):
        if not starts:
            raise RuntimeError("can't start new thread")
        starts.pop()(thread)

    monkeypatch.setattr(threading.Thread, "start", start)
    with pytest.warns(UserWarning, match="refuses another thread") as caught:
        found = run_on_all_cores(prepared_runs[1:5] * 6, scored=["y3"], workers=3)
    assert len(caught) == 1
    alone = run_batch(prepared_runs[1:5], scored=["y3"])
    assert [each.scores for each in found] == [each.scores for each in alone] * 6


def test_no_workers_is_refused(prepared_runs):
    with pytest.raises(bl.InputError, match="workers must be"):
        run_on_all_cores(prepared_runs, workers=0)
