import json
from pathlib import Path

import pytest

from bumpless.cli.app import main

GAINS = Path(__file__).parents[1] / "data/bps/published_gains.csv"
NC4 = "y3:u3,y7:u1,y10:u4,y13:u6"


@pytest.fixture
def bumpless(capsys):
    def run(command, arguments, source=GAINS):
        status = main([command, str(source), *arguments.split()])
        return status, *capsys.readouterr()

    return run


def test_analyze_reads_a_spreadsheets_file_alike(bumpless, tmp_path):
    text = GAINS.read_text().replace(",", ";").replace(".", ",").replace("-", "\N{MINUS SIGN}")
    (tmp_path / "g.csv").write_text("Gains;;\n;;\n" + text, encoding="utf-16")
    arguments = f"--pair {NC4.upper()} --disturbances d2 --decoupling input --json"
    status, out, _ = bumpless("analyze", arguments)
    found = json.loads(out)
    assert (status, found["dic"], found["cic"]["answer"], round(found["ssd"], 3)) == (0, "yes", "yes", 10.732)
    assert {"rga", "niederlinski", "mu", "min_singular_value"} <= set(found)
    assert bumpless("analyze", arguments, tmp_path / "g.csv")[1] == out


def test_design_finds_the_published_structure(bumpless, tmp_path):
    arguments = "--loops 4 --require y3,y10 --require y13 --exclude y11,d1 --disturbances d2 --limit y11=0.26"
    best = json.loads(bumpless("design", arguments + " --json")[1])["candidates"][0]
    assert (best["pairs"], round(best["ssd"], 3)) == ([pair.split(":") for pair in NC4.split(",")], 10.732)
    assert NC4 in bumpless("design", f"{arguments} --plot {tmp_path / 'front.svg'}")[1]
    assert "Pareto" in (tmp_path / "front.svg").read_text()


def test_each_fault_gets_a_structure_without_the_lost_part(bumpless):
    out = bumpless(
        "design", f"--nominal {NC4} --each-fault --disturbances d1,d2 --top 1 --trade-off none --json"
    )[1]
    faults = json.loads(out)["faults"]
    assert len(faults) == 8
    assert not any(each["fault"] in pair for each in faults for pair in each["candidates"][0]["pairs"])


def test_any_of_a_plants_signals_can_be_required_or_excluded(bumpless):
    arguments = "--loops 2 --require XMEAS(10),XMV(12) --exclude xmeas1,xmv10,xmeas8.sp --failed xmv7 --json"
    status, out, _ = bumpless("design", arguments, "te")
    used = [{name for pair in each["pairs"] for name in pair} for each in json.loads(out)["candidates"]]
    assert status == 0
    assert used
    assert all({"xmeas10", "xmv12"} <= names for names in used)
    assert "unknown signal" in bumpless("design", "--loops 2 --exclude xmv13", "te")[2]


def test_a_disturbance_without_a_steady_effect_is_pointed_out(bumpless):
    remarks = bumpless("analyze", "--pair xmeas7:xmv3 --disturbances idv1,idv8", "te")[2]
    assert "idv8 moves none" in remarks
    assert "idv1" not in remarks


@pytest.mark.parametrize(
    ("arguments", "remark"),
    [("--base none", "under none the plant is unstable"), ("--require xmeas8", "already controls xmeas8")],
)
def test_an_unsuitable_base_is_pointed_out(bumpless, arguments, remark):
    assert remark in bumpless("design", f"--loops 1 {arguments}", "te")[2]


def test_a_valve_that_rests_at_its_limit_is_pointed_out(bumpless, tmp_path):
    (tmp_path / "header.toml").write_text("""
        time_unit = "s"
        period = 0.5
        inputs.supply = { value = 50, limits = [0, 100], scale = 10 }
        inputs.flare = { value = 0, limits = [0, 100], scale = 10 }
        states.p = { value = 10, rate = "(supply - flare) / 5 - p" }
        outputs.press = { of = "p", scale = 1 }
    """)
    status, _, remarks = bumpless("design", "--loops 1", tmp_path / "header.toml")
    assert (status, "flare rests at its limit, 0," in remarks, "supply rests" in remarks) == (0, True, False)
    assert "rests at" not in bumpless("design", "--loops 1 --inputs supply", tmp_path / "header.toml")[2]


def test_a_plant_serves_as_well_as_a_file(bumpless):
    out = bumpless("analyze", "--pair gh_ratio:xmv1,xme(7):xmv3,xmeas17:XMV(4),xmeas30:xmv6 --json", "te")[1]
    assert json.loads(out)["mu"] == pytest.approx(0.638, abs=1e-3)


@pytest.mark.parametrize(
    ("command", "arguments", "message"),
    [
        ("analyze", "", "--pair y1:u1"),
        ("analyze", "--pair y3:u33", 'unknown input "u33"'),
        ("analyze", "--pair y3:u3 --mode 2", "--mode is for a plant"),
        ("analyze", "--pair y3:u3 --tuning 1", "add --decoupling"),
        ("design", "--loops 7 --disturbances d1,d2", "too few for 7"),
        ("design", "--loops few", "--loops: cannot read"),
        ("design", "--loops 2 --limit y11=0,26", "point for decimals"),
        ("design", "--loops 2 --disturbances d3", '"d3"'),
        ("design", "--loops 2 --require y1 --exclude u1,u2,u3,u4,u5,u6,d1,d2", "too few for 2"),
        ("design", "--each-fault", "--nominal"),
    ],
)
def test_bad_input_exits_with_2(bumpless, command, arguments, message):
    status, out, err = bumpless(command, arguments)
    assert (status, out) == (2, "")
    assert message in err
