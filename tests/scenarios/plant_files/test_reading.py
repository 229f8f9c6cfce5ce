import random
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import gammainc

import bumpless as bl
from bumpless.cli.app import main
from bumpless.reconfig.diagnosis.valves import known_flows
from bumpless.simulation.scores import scoring_periods

EVERYTHING = Path(__file__).parents[2] / "data" / "plant_format_1.toml"
HEAD = 'time_unit = "s"\nperiod = 1\n'
TUBE = """
[constants]
N = 2000
[inputs]
u = 0
[let]
"c[0]" = "u"
[states]
"c[i = 1..N]" = { value = 0, rate = "(c[i-1] - c[i]) * N / 100" }
[outputs]
outlet = "c[N]"
"""


@pytest.fixture
def load(tmp_path):
    def loaded(text):
        (tmp_path / "plant.toml").write_text(HEAD + text, encoding="utf-8")
        return bl.load_plant(tmp_path / "plant.toml")

    return loaded


def stepped(plant, duration, value=1, **keys):
    move = bl.Manual(loop="u", value=value)
    return bl.simulate(bl.Scenario(plant=plant, duration=duration, manual=[move], noise=False, **keys))


def test_a_file_of_version_1_follows_its_closed_forms():
    run = stepped(EVERYTHING, 6, 20)
    t = run.time[1:]

    def rise(lag, delay=0.0):
        return 10 * (1 - np.exp(-np.maximum(t - delay, 0) / lag))

    expected = {
        "TI101": 300 + rise(1),
        "weighted": sum(i * (10 + rise(i / 2)) for i in (1, 2, 3)),
        "lagged": 2 * rise(2, 1),
        "late": 1 + rise(1, 2) / 5,
        "mapped": 20 + 1 + 20,
        "cubic": 10 + rise(1),
        "linear": rise(1) - rise(0.5) + 30,
    }
    expected["ratio"] = expected["weighted"] / expected["TI101"]
    for name, values in expected.items():
        np.testing.assert_allclose(run[name][1:], values, rtol=1e-4, err_msg=name)  # the integrator's error
    assert [event.kind for event in run.events].count("alarm") == 1


def test_a_file_of_version_1_declares_the_rest():
    plant = bl.load_plant(EVERYTHING)
    valve, sampled = plant.signals["u"], plant.signals["sampled"]
    assert (valve.name, valve.low, valve.high, valve.scale, valve.position) == ("valve", 0, 100, 5, "stem")
    assert (sampled.noise, sampled.analyser_period, plant.signals["wear"].switched_on) == (0.1, 1, 1)
    assert (plant.key_signals, str(plant.sticking["u"])) == (("lagged", "T"), "(2.*wear)")
    assert [(x.signal, x.high, x.trips) for x in plant.limits] == [
        ("T", 400, True),
        ("T", 305, False),
        ("weighted", 1000, True),
    ]
    assert [(x.shortest, x.longest, x.first_knot) for x in plant.random_signals] == [(1, 2, 0.5)]
    assert [(x.name, x.of) for x in plant.totals] == [("sum_of_mapped", "mapped")]
    assert plant.operating_point("high")["T_state"] == pytest.approx(310)
    assert scoring_periods(plant, 0.1) == 1  # though it records rarely


def test_show_checks_every_table_of_a_file_of_version_1():
    assert main(["show", str(EVERYTHING)]) == 0
    assert known_flows(bl.load_plant(EVERYTHING))["u"].flow == "sampled"


def test_a_tube_of_2000_cells_is_a_gamma_distribution(load):
    plant = load(TUBE)
    assert [state.tag for state in plant.states[::1999]] == ["c1", "c2000"]
    rates, outlet = plant.equations(np.arange(1.0, 2001), 0, [], [])
    assert (set(rates.nonzeros()), float(outlet)) == ({-20}, 2000)
    run = stepped(load(TUBE.replace("2000", "40")), 150)
    np.testing.assert_allclose(run["outlet"], gammainc(40, run.time * 0.4), atol=1e-5)


def test_a_flash_agrees_with_rachford_and_rice(load):
    plant = load("""
        [constants]
        K = [3, 1.2, 0.2]
        [parameters]
        z = [0.3, 0.3, 0.4]
        [let]
        "y[i = 1..3]" = "K[i] * x[i]"
        [algebraic]
        "x[i = 1..3]" = { guess = 0.33, equation = "z[i] = V * y[i] + (1 - V) * x[i]" }
        V = { guess = 0.5, equation = "sum(y) = sum(x)" }
        [outputs]
        V = {}
        """)
    z, k = np.array([0.3, 0.3, 0.4]), np.array([3, 1.2, 0.2])
    vapour = brentq(lambda v: sum(z * (k - 1) / (1 + v * (k - 1))), 0, 1)
    assert bl.simulate(bl.Scenario(plant=plant, duration=1))["V"][-1] == pytest.approx(vapour, rel=1e-8)


def test_a_recycle_without_hold_up_climbs_in_steps(load):
    text = '[inputs]\nu = 0\n[algebraic]\nflow = { guess = 0, equation = "flow = u + delay(flow, 5) / 2" }'
    run = stepped(load(text + "\n[outputs]\nflow = {}"), 14)
    assert run["flow"][[3, 8, 13]] == pytest.approx([1, 1.5, 1.75])


def test_sampled_systems_give_their_samples(load):
    run = stepped(
        load("""
        [inputs]
        u = 0
        [transfers.a]
        u = { numerator = [1], denominator = [1, -0.5], sample_time = 1 }
        [state_space.s]
        inputs = "u"
        A = [[0.5]]
        B = [[1]]
        C = [[1]]
        sample_time = 1
        [outputs]
        a = {}
        b = "s[1]"
        """),
        5,
    )
    for name in "ab":
        np.testing.assert_allclose(run[name], 2 - 2 * 0.5 ** np.arange(6), atol=1e-5)


def test_names_keep_their_case_and_indices_their_order(load):
    plant = load("""
        [constants]
        m = [[1, 2, 3], [4, 5, 6]]
        [parameters]
        K = 2
        "p[i = 1..2, j = 1..3]" = "m[i, j] + if(j > 1 and m[i, j-1] > 4, 10, 0)"
        [let]
        k = 3
        "µ" = 5
        "chain[0]" = "K"
        "chain[i = 1..3000]" = "chain[i-1] + 1"
        [outputs]
        y = "K^k + μ"
        largest = "max(p) + prod(p[1, j] for j = 1..3) + sum(K for j = 1..0)"
        end = "chain[3000]"
        """)
    point = plant.operating_point()
    assert [point[tag] for tag in ("y", "p1x2", "p2x1", "largest", "end")] == [13, 2, 4, 22, 3002]


def state(rate):
    return f'[states]\nT = {{ value = 1, rate = "{rate}" }}'


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        (
            "[inputs]\nsteam = 1\n" + state("stean"),
            6,
            'states.T.rate: unknown name "stean"; did you mean "steam"',
        ),
        (state("1 - t"), 4, 'letter case counts, so it is not "T"; for the time, add a state'),
        (state("T²"), 4, "write a power"),
        (state("sqrt(-T)"), 4, r"the square root of -1; .* as in max\(x"),
        (state("1 / 0"), 4, "no finite number"),
        (state("delay(T, T)"), 4, "can use only parameters"),
        (state("delay(T, -1)"), 4, "not negative"),
        (state("y") + '\n[outputs]\ny = "T"', 4, "the reading of a sensor"),
        (state("0") + '\n[outputs]\ny = { derived = "T" }', 6, "only readings"),
        (state("0") + '\n[steady]\nhold = ["t"]', 6, "letter case counts"),
        (state("1 + T * T") + "\n[steady]", 5, "steady: "),
        ("[parameters]\nk = 1\nK = 2", 5, 'could not tell "K" from "k" in line 4'),
        ("[parameters]\nk = 1\n[let]\nk = 2", 6, "already defined in line 4"),
        ('[let]\na = "b"\nb = "c"\nc = "a"', 4, "a → b → c → a"),
        (
            '[let]\n"x[i = 1..3]" = "x[i-1]"',
            4,
            r"with i = 1: there is no x\[0\]: x goes from x\[1\] to x\[3\]",
        ),
        ('[let]\n"x[i = 1..3]" = "x[i/2]"', 4, "whole number"),
        ('[let]\ni = 1\n"x[i = 1..3]" = "i"', 5, 'the index "i" is also another name'),
        ('[let]\n"x[i = 1..3]" = "i"\ny = "x"', 5, "is an array"),
        ('[parameters]\nn = 3\n[let]\n"x[i = 1..n]" = 1', 6, r'\[constants\], but "n" is none'),
        ('[parameters]\n"x[1..3]" = [1, 2]', 4, r"3 element\(s\) but 2 values"),
        ('[let]\na = """\n1 + # [\n2"""\n\n[states.T]\nvalue = 1\nrate = "b"', 10, 'unknown name "b"'),
        ("[inputs]\nu = { value = 1, limit = [0, 1] }", 4, 'did you mean "limits"'),
        ("[inputs]\nu = { value = 5, limits = [0, 1] }", 4, "outside its limits"),
        ("[tables]\nf = { grid = [1, 0], values = [1, 2] }", 4, "must rise"),
        ("[tables]\nexp = { grid = [0, 1], values = [1, 2] }", 4, "it is a function"),
        ('[algebraic]\nz = { guess = 1, equation = "z^2 = -1" }', 4, '"z"'),
        (state("0") + "\n[modes.base]\nT = 2", 5, "rename this one"),
        ("[state]\nx = 1", 3, 'did you mean "states"'),
        ("format_version = 2\nnew = 1", 3, "upgrade Bumpless"),
        ('stepper = "quick"', 3, "unknown choice"),
        ('[states]\n"x[i = 1..5001]" = { value = 0, rate = 0 }', 4, "5,000"),
        ('[let]\n"x[i = 1..100000000]" = 0', 4, "500,000 operations"),
        (
            '[let]\n"x[i = 1..1000]" = "sum(i for j = 1..1000)"',
            4,
            r"1000\]: with its arrays .* 500,000 operations",
        ),
    ],
)
def test_an_error_names_its_line_and_its_cause(load, text, line, words):
    with pytest.raises(bl.InputError, match=rf"plant\.toml, line {line}\b.*{words}"):
        load(text)


def test_a_file_past_the_limit_is_refused_unread(load):
    with pytest.raises(bl.InputError, match="2 MiB"):
        load("no TOML " * 300_000)


def test_any_edit_gives_a_plant_or_an_input_error(tmp_path):
    pieces = re.findall(r"\w+|\W", EVERYTHING.read_text("utf-8").partition("[structures")[0])
    words = [at for at, piece in enumerate(pieces) if piece[0].isalnum()]
    others = ["0", "-1", "1e308", "nan", "inf", "[]", "[[]]", "{}", "true", "1979-05-27", '""', '"x"', "x[N]"]
    others += ["sum(x)", "delay(u, 0)", "'1 s'", "1..2", "0/0", "curve(p, q)", "", "[1, [2]]"]
    chance, loaded = random.Random(1), 0
    for _ in range(150):
        edited = pieces.copy()
        edited[chance.choice(words)] = chance.choice(chance.choice([others, [pieces[at] for at in words]]))
        (tmp_path / "edited.toml").write_text("".join(edited), "utf-8")
        try:
            with warnings.catch_warnings(action="ignore"):
                point = bl.load_plant(tmp_path / "edited.toml").operating_point()
        except bl.InputError as error:
            assert "edited.toml" in str(error)
            continue
        loaded += 1
        assert np.isfinite(list(point.values())).all()
    assert loaded > 10


def test_the_same_text_gives_the_same_plant_however_many_came_between(tmp_path):
    """Scenarios, studies and plans are equal only if their plants are."""

    def lag(number):
        text = f'time_unit = "s"\nperiod = 1\nstates.x = {{ value = 0, rate = "-x / {number}" }}\n'
        (tmp_path / "lag.toml").write_text(text + 'inputs.u.value = 0\noutputs.y.of = "x + u"\n')
        return bl.load_plant(tmp_path / "lag.toml")

    first = lag(1)
    assert all(lag(number) is not first for number in range(2, 40)) and lag(1) is first
