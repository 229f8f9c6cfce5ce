import random
from pathlib import Path

import pytest

import bumpless as bl
from bumpless.scenarios.catalogue import builtin_scenarios
from bumpless.simulation.preparation import prepare

TEXT = """\
description = "Spülventil klemmt"
plant = "te"
structure = "NC5"
duration = "100 h"

[[faults]]
kind = "stuck"
target = "xmv6"
at = "10 h"

[[setpoints]]
signal = "xmeas17"
at = "30 h"
change = "-5 %"

[[reconfigure]]
when = ["xmv6"]
to = "mine"

[structures.mine]
base = "NC5"
drop = ["xmv6"]
loops = [{ cv = "xmeas20", mv = "xmv5", kc = 0.9, ti = "4.2 h" }]
"""


@pytest.fixture
def saved(tmp_path):
    def save(text, name="case.toml", encoding="utf-8"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return save


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_encodings_and_line_ends_read_alike(saved, encoding, line_end):
    assert bl.load_scenario(saved(TEXT.replace("\n", line_end), encoding=encoding)) == bl.load_scenario(
        saved(TEXT)
    )


def test_names_keys_and_times_in_other_spellings_plan_alike(saved):
    respelt = TEXT
    for old, new in {
        'plant = "te"': 'Plant\u00a0= "TE"',
        '"NC5"': '"nc5"',
        '"xmv6"': '"XMV(6)"',
        '"xmeas20"': '"xme(20)"',
        '"10 h"': '"600min"',
        '"30 h"': "30",
        '"4.2 h"': '"4,2 Hours"',
        '"stuck"': '"Stuck"',
        '"mine"': '"MINE"',
    }.items():
        respelt = respelt.replace(old, new)
    clean, other = (prepare(bl.load_scenario(saved(text))) for text in (TEXT, respelt))
    assert [vars(each) for each in other.faults + other.changes] == [
        vars(x) for x in clean.faults + clean.changes
    ]
    assert other.switches[1].configuration.start == clean.switches[1].configuration.start


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"100 h"', "100 h", "line 4.*in quotes"),
        ("0.9", "0,9", "decimal point"),
        ('plant = "te"', '```toml\nplant = "te"', "remove the lines of backticks"),
        ('"NC5"', "“NC5”", "straight quotes"),
        ("[[faults]]", "[faults]", "double brackets"),
        ("[[faults]]", "[[fault]]", 'unknown key "fault"; did you mean "faults"'),
        ("kc =", "kp =", 'structures.mine: loops #1: unknown key "kp"'),
        ('plant = "te"\n', "", 'the key "plant" is missing'),
        ('plant = "te"', 'plant = "te"\nruns = 5', "it is a study"),
        ('"10 h"', "{ uniform = [1, 2] }", "belong in a study"),
        ('plant = "te"', 'plant = "te"\nPLANT = "te"', "given twice"),
    ],
)
def test_a_slip_is_named_with_its_place_and_remedy(saved, old, new, message):
    with pytest.raises(bl.InputError, match=f"case.toml: .*{message}"):
        bl.load_scenario(saved(TEXT.replace(old, new, 1)))


def test_randomly_damaged_files_load_or_are_refused(saved):
    rng, refused = random.Random(1), 0
    for _ in range(400):
        text = list(TEXT)
        for _ in range(rng.randint(1, 3)):
            start = rng.randrange(len(text))
            text[start : start + rng.randint(0, 4)] = rng.choice(
                ["", '"', "[", "0", "-", ".", "e9", "\n", "\0", "="]
            )
        try:
            prepare(bl.load_scenario(saved("".join(text))))
        except bl.InputError:
            refused += 1
    assert 200 < refused < 400


def test_includes_are_folded_in_once_and_cycles_are_refused(saved):
    head, _, rest = TEXT.partition("[[reconfigure]]")
    saved("[[reconfigure]]" + rest, "plans/rules.toml")
    saved('include = ["rules.toml"]', "plans/all.toml")
    including = saved('include = ["plans/all.toml", "plans/rules.toml"]\n' + head)
    assert bl.load_scenario(including) == bl.load_scenario(saved(TEXT, "whole/case.toml"))
    saved('include = ["all.toml"]', "plans/rules.toml")
    with pytest.raises(bl.InputError, match=r"cycle, case.toml → all.toml → rules.toml → all.toml"):
        bl.load_scenario(including)


@pytest.mark.parametrize(
    "table", ["time,value\n0,0\n1.5,0.25\n", "Load\n\nZeit [min];Wert\r\n0;0\r\n90;0,25\r\n"]
)
def test_a_series_is_read_into_the_scenario(saved, table):
    saved(table, "load.csv")
    scenario = bl.load_scenario(saved(TEXT + '[[disturbances]]\nname = "idv1"\nseries = "load.csv"'))
    assert scenario.disturbances[0].series == ((0, 0), (1.5, 0.25))


@pytest.mark.parametrize("name", builtin_scenarios())
def test_a_builtin_scenario_is_sound_and_survives_being_written_out(saved, name):
    scenario = bl.load_scenario(name.upper())
    assert scenario.description
    assert bl.load_scenario(saved(scenario.to_toml())).to_dict() == scenario.to_dict()
    assert prepare(scenario).timing.last_sample > 0


def test_a_plant_of_ones_own_is_added_explicitly(saved):
    example = Path(__file__).parents[2] / "examples" / "quadruple_tank.py"
    bl.add_plant(f"{example}:quadruple_tank")
    scenario = bl.load_scenario(example.with_suffix(".toml"))
    assert bl.simulate(scenario).trip is None
    assert bl.simulate(scenario.replace(reconfigure=())).trip.signal == "h1"
    with pytest.raises(bl.InputError, match="line 2: ZeroDivisionError"):
        bl.add_plant(f"{saved('def plant():' + chr(10) + '    1 / 0', 'broken.py')}:plant")
    with pytest.raises(bl.InputError, match="unknown plant"):
        bl.simulate(scenario.replace(plant=f"{example}:quadruple_tank"))


def test_a_parameter_cannot_have_two_values_under_two_spellings(on_lags):
    with pytest.raises(bl.InputError, match="parameters: side_lag is given twice"):
        prepare(on_lags(parameters={"side_lag": 3, "Side lag": 4}))
