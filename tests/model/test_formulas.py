import math
import random

import casadi as ca
import pytest

import bumpless as bl
from bumpless.controllers import formulas
from bumpless.model.formulas.evaluation import FUNCTIONS

A, B = 0.3, 2.0
VALUES = {
    "-a^2 + 2^-b": -(A**2) + 2**-B,
    "b^b**3": B ** (B**3),
    "b - a - 1 + 8 / b / 2": B - A - 1 + 8 / B / 2,
    "0 < a < b": 1,
    "0 < b < a": 0,
    "a > 1 or b >= 2 and a != b": 1,
    "not a > 1 and b == 2": 1,
    "not (a <= 1)": 0,
    "if(a > 1, sqrt(-b), 5)": 5,
    "1 if a > 1 else 2 if b > 5 else (3)": 3,
    "LN(b) + log(b) + log10(b)": 2 * math.log(B) + math.log10(B),
    "mod(-a, b) + floor(-a) + ceil(a) + sign(-b)": -A % B - 1 + 1 - 1,
    "atan2(a, -b) + pi + sin(1)": math.atan2(A, -B) + math.pi + math.sin(1),
    "2 × a − b": 2 * A - B,
    "acosh(b)": math.acosh(B),
    **{
        f"{name}(a)": getattr(math, name)(A)
        for name in "sin cos tan asin acos atan sinh cosh tanh asinh atanh erf exp sqrt".split()  # noqa: SIM905
    },
}


def among(*names):
    def rename(name):
        if name not in names:
            raise bl.InputError("no such signal")
        return name

    return rename


def value(text, **signals):
    return float(formulas.evaluate(formulas.renamed(text, among(*signals)), signals.__getitem__))


def test_the_kernel_gives_each_formula_its_value_in_a_plant_and_in_a_structure(tmp_path):
    outputs = "\n".join(f'y{at} = "{text}"' for at, text in enumerate(VALUES))
    path = tmp_path / "plant.toml"
    path.write_text(f'time_unit = "s"\nperiod = 1\n[inputs]\na = {A}\nb = {B}\n[outputs]\n{outputs}', "utf-8")
    blocks = [bl.Formula(output=f"f{at}", formula=text) for at, text in enumerate(VALUES)]
    structures = {"all": bl.Structure(blocks=blocks)}
    run = bl.simulate(bl.Scenario(plant=path, duration=1, structure="all", structures=structures))
    for at, (text, expected) in enumerate(VALUES.items()):
        assert [run[f"y{at}"][-1], run[f"f{at}"][-1]] == pytest.approx([expected] * 2, rel=1e-13), text


def test_a_signal_hides_a_word_of_the_language():
    signals = {"pi": 1.0, "if": 2.0, "not": 3.0, "and": 4.0, "sin1": 5.0, "lambda": 6.0}
    assert value("PI + if * and + not - SIN(1) + lambda", **signals) == 1 + 2 * 4 + 3 - 5 + 6


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("2 a", r"write \* between"),
        ("1,5 * a", "decimal point"),
        ("max(1,050, a)", "decimal point"),
        ("a = 1", "compare with =="),
        ("a % 2", r"mod\(a, b\)"),
        ("a && 1", "write and"),
        ("if a > 1 then 2 else 3", r"if\(condition"),
        ("(a + 1", r'at its end; "\)" should'),
        ("sqr(a)", 'did you mean "sqrt"'),
        ("a[1]", "only in the formulas of a plant file"),
        ("__import__('os')", "unknown function"),
        ("(" * 101 + "a" + ")" * 101, "nested too deeply"),
    ],
)
def test_a_mistake_gets_its_remedy(text, words):
    with pytest.raises(bl.InputError, match=words):
        value(text, a=1.0)


def test_any_text_gives_a_value_or_an_input_error():
    pieces = [*"ab+-*/^()(),.<>=![]'\"#\\\n\0_²٣%", " if ", " else ", " and ", " not ", " for ", "..", "pi"]
    pieces += ["1", "0", "2.5", "1e999", "0x", "0b2", "9" * 400, *(f"{name}(" for name in FUNCTIONS)]
    chance, values = random.Random(1), 0
    for _ in range(20_000):
        text = "".join(chance.choices(pieces, k=chance.randint(0, 6)))
        try:
            found = formulas.evaluate(formulas.renamed(text, among("a", "b")), ca.SX.sym)
        except bl.InputError:
            continue
        values += ca.SX(found).is_scalar()
    assert values > 200


def through(on_lags, formula, *setpoints):
    """A PI loop on a lag of gain 1 that rests at 50, with a formula between the loop and its valve."""
    changes = [bl.SetPoint(signal="y3", at=at, value=value) for at, value in setpoints]
    loop = bl.Loop(cv="y3", mv="v", kc=0.5, ti=5, initial=50)
    structure = bl.Structure(loops=[loop], blocks=[bl.Formula(output="u3", formula=formula)])
    return bl.simulate(on_lags(duration=300, setpoints=changes).replace(structures={"main": structure}))


@pytest.mark.parametrize("formula", ["floor(v)", "if(abs(v - 50) < 8, 50, v)", "50 + 20 * (v > 60)"])
def test_anti_windup_lets_a_loop_reach_a_jump(on_lags, formula):
    assert through(on_lags, formula, (0, 60))["y3"][-1000:].mean() == pytest.approx(60, abs=1)


@pytest.mark.parametrize("formula", ["50 + 20 * (v > 60)", "50 + 20 * tanh((v - 50) / 20)"])
def test_anti_windup_stops_a_loop_past_the_last_jump_or_on_an_asymptote(on_lags, formula):
    assert through(on_lags, formula, (0, 90))["v"][-1] < 150  # unchecked, it gains 2 a second
