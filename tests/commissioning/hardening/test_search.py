"""The steps of a search, each alone."""

import pytest

from bumpless.commissioning.hardening.bench import Bench
from bumpless.commissioning.hardening.candidates.proposals import Move, Proposer
from bumpless.commissioning.hardening.contest import Contest
from bumpless.commissioning.hardening.polish import polish
from bumpless.commissioning.hardening.remnant import StandIns
from bumpless.commissioning.records import Upset
from bumpless.commissioning.trial_set import TrialSet, with_defaults
from bumpless.scenarios.scenario import Definitions

WEAK = {"kind": "effectiveness", "target": "u", "value": 0.999}


def bench_for(campaign):
    trials = TrialSet(with_defaults(campaign), "PI")
    return Bench(trials, trials.faults, (), "new", Definitions(), workers=1)


def test_polishing_joins_the_edits_that_help(campaign_on, tank):
    """With a sluggish PI loop the IAE after a load is its size times ti / kc, so both should move."""
    text = tank("(feed - u - (h - 50)) / 2").replace("kc = -4, ti = 20", "kc = -0.5, ti = 60")
    bench = bench_for(campaign_on(text, [WEAK], duration=3000))
    contest, proposer = Contest(bench), Proposer(bench, StandIns())
    contest.race([proposer.unchanged()])
    [parent] = contest.ranked()
    polish(contest, proposer, parent, ["h"], step=1.2)
    best = contest.ranked()[0]
    [loop] = best.candidate.design
    assert (loop.kc, loop.ti) == pytest.approx((-0.5 * 1.2**2, 60 / 1.2**4))
    [before], [after] = (each.errors(contest.checks) for each in (parent, best))
    assert before / after == pytest.approx(1.2**6, rel=0.02)


@pytest.mark.parametrize(("gain", "most", "is_allowed"), [(-23, 1, True), (-25, 1, False), (3, 9, False)])
def test_no_set_point_goes_to_its_own_trip_limit(campaign_on, tank, gain, most, is_allowed):
    proposer = Proposer(bench_for(campaign_on(tank(), [WEAK])), StandIns())
    found = proposer.candidate(proposer.remnant.usual, (Move("h.sp", "h.target", gain, most=most),))
    assert bool(found) == is_allowed


def test_an_upset_of_the_envelope_comes_at_the_switch_of_its_own_run(campaign_on, tank):
    bench = bench_for(campaign_on(tank(), ["h sensor_loss"], fault_at={"uniform": [1, 15]}))
    runs = [bench.upset(bench.cases[0], Upset(name="up", signal="feed", change=5), run) for run in range(5)]
    assert len({run.faults[0].at for run in runs}) == 5
    assert [x.disturbances[0].at - x.faults[0].at for x in runs] == pytest.approx([2] * 5)
