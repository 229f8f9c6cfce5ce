"""`harden` with the other things that a campaign can hold, and its promise of one result anywhere."""

import os
import subprocess

import pytest

import bumpless as bl

SECOND_OUTLET = "inputs.v = { value = 30, limits = [0, 100], scale = 10 }\n"
TWO_OUTLETS = "(feed + 30 - u - v) / 20"


@pytest.mark.parametrize(("most", "covered"), [(70, True), (100, False)])
def test_a_fault_is_covered_only_if_all_its_drawn_sizes_are(campaign_on, tank, harden, most, covered):
    """The other outlet can close by 30, so the tank drains if this one sticks beyond 90."""
    stuck = {"kind": "stuck", "target": "u", "value": {"uniform": [30, most]}}
    campaign = campaign_on(tank(TWO_OUTLETS, SECOND_OUTLET), [stuck], fault_at={"uniform": [2, 10]})
    [fault] = harden(campaign, spares="none", fresh_seeds=20).faults
    assert fault.covered == covered
    assert not covered or fault.reconfigured[0].runs == 20


@pytest.fixture(scope="module")
def paired(campaign_on, tank):
    return campaign_on(tank(TWO_OUTLETS, SECOND_OUTLET), ["u stuck", "h sensor_loss"], pairs=True)


@pytest.fixture(scope="module")
def plan(paired, harden):
    return harden(paired)


def test_two_faults_at_once_get_a_rule_of_their_own(plan, run_with):
    assert [(x.fault, x.covered, x.spares) for x in plan.faults] == [
        ("u stuck", True, ()),
        ("h lost", True, ("h_spare",)),
        ("u stuck + h lost", True, ("h_spare",)),
    ]
    assert [rule.when for rule in plan.reconfigure] == [("u",), ("h",), ("u", "h")]
    assert run_with(plan, 2, duration=2000)["v"][-1] == pytest.approx(30 + 10, abs=0.1)


def test_two_workers_and_another_hash_seed_save_the_same_file(paired, plan, tmp_path, python):
    (tmp_path / "campaign.toml").write_text(paired.to_toml(), encoding="utf-8")
    script = "import bumpless as bl; c = bl.load_campaign('campaign.toml')"
    script += "; bl.harden(c, fresh_seeds=4, workers=2).save('two.toml')"
    subprocess.run([python, "-c", script], cwd=tmp_path, env=os.environ | {"PYTHONHASHSEED": "7"}, check=True)
    plan.save(tmp_path / "one.toml")
    assert (tmp_path / "one.toml").read_text("utf-8") == (tmp_path / "two.toml").read_text("utf-8")


def test_a_pair_that_leans_on_one_faults_rule_names_its_spare(campaign_on, tank, harden):
    idle = tank(more="inputs.idle = { value = 0 }\n")
    *_, both = harden(campaign_on(idle, ["h sensor_loss", "idle stuck"], pairs=True)).faults
    assert (both.covered, both.structure, both.spares) == (True, "PI-h", ("h_spare",))


def test_a_pair_that_leans_on_a_virtual_sensor_faces_biased_meters_too(campaign_on, tank, harden):
    more = 'inputs.idle = { value = 0 }\noutputs.inflow = { of = "feed", scale = 10, noise = 0.1 }\n'
    campaign = campaign_on(
        tank("(feed - u - (h - 50) / 20) / 20", more), ["h sensor_loss", "idle stuck"], pairs=True, product=[]
    )
    *_, both = harden(campaign, spares="none").faults
    assert (both.covered, both.structure) == (True, "PI-h")
    assert ("bias", "inflow") in [(fault.kind, fault.target) for fault in both.drawn.replay.faults]


def test_a_valve_whose_position_is_controlled_can_stick(campaign_on, tank, harden):
    """The level loop's command still reaches the other outlet."""
    text = tank(TWO_OUTLETS, SECOND_OUTLET).replace("}]", '}, { cv = "u", mv = "v", kc = -0.2, ti = 20 }]')
    [fault] = harden(campaign_on(text, ["u stuck"], step=("feed", 52), product=[])).faults
    assert fault.covered and not fault.spares and "h" not in fault.gives_up


@pytest.mark.parametrize(("missed", "covered"), [(0, True), (0.3, False)])
def test_a_rule_is_confirmed_with_the_campaigns_diagnosers(campaign_on, tank, harden, missed, covered):
    diagnosers = [{"kind": "ideal", "missed": missed}]
    campaign = campaign_on(tank(TWO_OUTLETS, SECOND_OUTLET), ["u stuck"], diagnosers=diagnosers)
    assert harden(campaign, spares="none").faults[0].covered == covered


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"effort": effort}, "effort is from 1 to 100") for effort in (0, 101, 1.5, "2")),
        ({"fresh_seeds": 0}, "fresh_seeds is from 1"),
        ({"spares": "non"}, 'did you mean "none"'),
        ({"spares": False}, "choice of spares"),
    ],
)
def test_bad_options_are_refused(paired, options, message):
    with pytest.raises(bl.InputError, match=message):
        bl.harden(paired, **options)


def test_a_hopeless_fault_does_not_cost_another_on_its_part_the_rule(campaign_on, tank, harden):
    shut = {"name": "shut", "kind": "stuck", "target": "u", "value": 0}
    campaign = campaign_on(tank("(feed - u) / 2"), [shut, "u stuck"], step=("feed", 52))
    hopeless, other = harden(campaign).faults
    assert not hopeless.covered and "12 of 12 runs stop" in hopeless.note
    assert other.covered and other.spares == ("u_bypass",) and "stop" not in other.note


def test_an_interlock_reads_the_spare_of_a_sensor_with_capitals(campaign_on, tank, harden):
    guard = '{ kind = "interlock", output = "u", of = "wish", when = "LS < 25", value = 0 }'
    text = tank(more=f'outputs.LS.of = "h"\nstructures.PI.blocks = [{guard}]').replace(
        'mv = "u"', 'mv = "wish"'
    )
    plan = harden(campaign_on(text, ["LS sensor_loss"]))
    [interlock] = plan.structures["PI-LS"].blocks
    assert plan.faults[0].covered and interlock.when == "LS_spare < 25"


def test_a_loop_with_a_formula_as_its_set_point_moves_to_the_bypass(campaign_on, tank, harden):
    text = tank().replace("ti = 20", 'ti = 20, setpoint = "50 + 0.1 * (feed - 50)"')
    plan = harden(campaign_on(text, ["u stuck"]))
    [loop] = plan.structures["PI-u"].loops
    assert plan.faults[0].covered and (loop.mv, loop.kc) == ("u_bypass", -4) and "feed" in loop.setpoint
