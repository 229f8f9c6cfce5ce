import dataclasses

import pytest

import bumpless as bl
from bumpless.reports.exhibits import structure_parts, switch_parts
from bumpless.reports.html.drawing import Drawing
from bumpless.reports.html.flowsheet import flowsheet_of
from bumpless.scenarios.scenario import Definitions


def links(drawing):
    return {(line.link.sensor, line.link.target): line.link.role for line in drawing.lines}


@pytest.mark.parametrize(
    "name", ["te", "bps", "wood-berry", "chiang-luyben", "evaporator", "jacketed-reactor", "column-a"]
)
def test_a_built_in_flowsheet_places_every_valve_and_sensor(name):
    plant = bl.load_plant(name)
    tags = {part.tag for part in (*plant.inputs, *plant.outputs)}
    sheet = flowsheet_of(plant, tags)
    assert len(sheet.units) > 1  # not the block diagram
    assert sheet.tags == tags


def test_a_switch_marks_what_goes_comes_and_is_retuned():
    before, after, table = switch_parts("te", Definitions(), "NC5", "CS1", {"xmv3"})
    assert links(before)["xmeas30", "xmv6"] == links(before)["xmeas17", "xmv4"] == "dropped"
    assert {key: role for key, role in links(after).items() if role != "stabilising"} == {
        ("gh_ratio", "xmv1"): "loop",
        ("xmeas7", "xmv3"): "retuned",
        ("xmeas9", "xmv4"): "new",
        ("xmeas20", "xmeas21"): "new",
    }
    assert [line.link.target for line in after.lines if line.cascade] == ["xmeas21"]
    assert [valve.tag for valve in after.valves if valve.failed] == ["xmv3"]
    assert sorted(row[0].text for row in table.rows) == ["dropped", "dropped", "new", "new", "retuned"]
    kept = [
        [x.points for x in each.lines if x.link.role not in ("new", "dropped")] for each in (before, after)
    ]
    assert kept[0] == kept[1]


def test_one_flowsheet_shows_all_that_a_switch_changes_with_spares_estimates_and_formulas():
    observer = {"kind": "observer", "output": "guess", "estimates": "xmeas12", "value": 50}
    observer |= {"readings": {"xmeas14": 25}, "modes": [{"decay": 1, "gains": {"xmeas14": 1}}]}
    formulas = [{"kind": "formula", "output": x, "formula": "20"} for x in ("xmeas17.sp", "xmv12")]
    pairs = [("guess", "xmv7"), ("xmeas21", "bypass"), ("twin", "xmv3")]
    loops = [bl.Loop(cv=cv, mv=mv, kc=1) for cv, mv in pairs]
    loops.append(bl.Loop(cv="gh_ratio", mv="xmv1", kc=9.5, ti="1 h", setpoint="0.9 * gh_ratio.sp"))
    own = Definitions(
        spares=[bl.Spare(name="bypass", of="xmv10"), bl.Spare(name="twin", of="xmeas7")],
        structures={"new": bl.Structure(base="NC5", drop="xmv10", loops=loops, blocks=[observer, *formulas])},
    )
    drawing, table = switch_parts("te", own, "NC5", "new", {"xmv10", "xmeas12"}, in_one=True)
    assert len(drawing.sheet.units) > 1  # not the block diagram
    assert {key: role for key, role in links(drawing).items() if role not in ("stabilising", "loop")} == {
        **dict.fromkeys([("xmeas12", "xmv7"), ("xmeas21", "xmv10"), ("xmeas7", "xmv3")], "dropped"),
        **dict.fromkeys(pairs, "new"),
        **dict.fromkeys([("xmeas17", "xmv4"), ("gh_ratio", "xmv1")], "retuned"),
    }
    parts = {part.tag: part for part in (*drawing.valves, *drawing.sensors)}
    assert {tag: x.mark for tag, x in parts.items() if x.mark} == {"bypass": "S", "twin": "S", "guess": "≈"}
    assert (parts["xmv12"].role, parts["xmv7"].role) == ("new", "new")
    assert parts["guess"].port == parts["xmeas12"].port and parts["xmeas12"].failed
    assert parts["bypass"].at[1] < drawing.sheet.size[1]
    assert "kc 9.5, ti 1 h, setpoint 0.9 * gh_ratio.sp (was kc 9.5, ti 1 h)" in [x[-1] for x in table.rows]


def test_a_decoupler_is_traced_from_every_sensor_to_every_valve():
    drawing, _ = structure_parts("wood-berry", Definitions(), "output-decoupling")
    assert set(links(drawing)) == {(x, m) for x in ("x1", "x2") for m in ("m1", "m2")}


def test_a_plant_without_a_flowsheet_gets_a_block_diagram_of_the_parts_in_use(lags):
    loops = [bl.Loop(cv="y2", mv="y1.sp", kc=1), bl.Loop(cv="y1", mv="u1", kc=1)]
    drawing, _ = structure_parts(
        lags, Definitions(structures={"main": bl.Structure(loops=loops)}), "main", {"u3"}
    )
    assert isinstance(drawing, Drawing)
    assert drawing.sheet.tags == {"u1", "u3", "y1", "y2"}
    assert links(drawing) == {("y2", "y1"): "loop", ("y1", "u1"): "loop"}
    places = {part.tag: part.at for part in (*drawing.sensors, *drawing.valves)}
    assert places["y2"] < places["y1"] < places["u1"]  # the cascade reads from the top down
    assert len({places[tag][0] for tag in ("y2", "y1", "u1")}) == 1
    assert {"outer, %", "inner, %"} <= {caption.text for caption in drawing.sheet.captions}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("size = [105, 100]", "multiple of 10"),
        ("size = [100, 100000]", "from 0 to 3000"),
        ('size = [100, 100]\nvalves = [{ tag = "u9", at = [10, 10] }]', "u9"),
        ('size = [100, 100]\nvalves = [{ tag = "u1", at = [200, 10] }]', "outside the size"),
        ("size = [100, 100]\nstreams = [{ points = [[0, 0], [50, 50]] }]", "add a corner"),
        ("size = [100, 100]\nformat_version = 2", "format_version"),
    ],
)
def test_a_bad_flowsheet_is_refused_with_its_place(lags, tmp_path, text, message):
    (tmp_path / "flowsheet.toml").write_text(text)
    with pytest.raises(bl.InputError, match=f"flowsheet.toml.*{message}"):
        flowsheet_of(dataclasses.replace(lags, library=tmp_path), set())
