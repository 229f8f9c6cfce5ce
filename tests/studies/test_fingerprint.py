import math
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest

import bumpless as bl
from bumpless.model.digest import digest
from bumpless.reconfig.diagnosis import functions
from bumpless.studies.fingerprint import plant_fingerprint
from bumpless.studies.preparation import prepare_study

NUMBERS = (
    *("state", "input", "range", "input scale", "disturbance", "switched on", "parameter", "rate", "far off"),
    *("tiny", "output", "noise", "analyser", "derived", "limit", "residual", "guess", "random size"),
    *("random length", "first knot", "dead time", "band", "mode", "period", "ramp"),
)
CHOICES = ("trips", "delayed", "which root", "shape", "total", "per", "stepper", "alias", "position")


def build(factors=(), flipped=None, words="a", library=None):
    """A plant with every kind of part. Each of its numbers is multiplied by its entry in `factors`."""
    f = dict.fromkeys(NUMBERS, 1.0) | dict(factors)

    def either(choice, usual, other):
        assert choice in CHOICES
        return other if choice == flipped else usual

    b = bl.PlantBuilder("all", time_unit="s", title=words)
    x = b.state("x", f["state"], "1")
    position = either("position", None, x)
    u = b.input("u", f["input"], "1", limits=(0, 9 * f["range"]), scale=f["input scale"], position=position)
    d = b.disturbance("d", 0.1 * f["disturbance"], "1", switched_on=f["switched on"])
    k = b.parameter("k", 2 * f["parameter"], "1", source=words)
    first = b.root("z", lambda z: z**3 + f["residual"] * z - x, f["guess"])
    second = b.root("z", lambda z: z**3 + z - 2 * x, 1)
    lengths, shape = (1, 2 * f["random length"]), either("shape", "smooth", "sawtooth")
    wander = b.random_signal(
        "w", f["random size"] * d, lengths=lengths, first_knot=f["first knot"], shape=shape
    )
    late = b.delayed(either("delayed", u, d), 0.5 * f["dead time"])
    rare = ca.if_else(x > 1e6 * f["far off"], 1e-30 * f["tiny"] * x, 0)
    b.derivative(x, late - f["rate"] * k * x + wander + rare + either("which root", first, second))
    y = b.output("y", 2 * f["output"] * x, "1", noise=0.1 * f["noise"], analyser_period=f["analyser"])
    v = b.derived("v", y / f["derived"], "1")
    b.limit(y, words, high=50 * f["limit"], trips=either("trips", True, False))
    b.sticks(u, -f["band"] * d)
    b.total("sum", either("total", y, v), "1", per=either("per", None, v))
    b.mode("high", {"x": 3 * f["mode"]})
    stepper = either("stepper", "rk4", "euler")
    defaults = bl.Defaults(period=0.1 * f["period"], switch_ramp=f["ramp"], stepper=stepper)
    return b.build(defaults, aliases={"level": either("alias", "y", "v")}, library=library)


def test_every_declared_part_counts_and_words_do_not():
    plants = [build(), *(build({name: 1 + 1e-8}) for name in NUMBERS), *(build(flipped=x) for x in CHOICES)]
    assert len(set(map(plant_fingerprint, plants))) == len(plants)
    assert plant_fingerprint(build(words="b", library="elsewhere")) == plant_fingerprint(plants[0])


def test_last_bits_do_not_count_even_where_casadi_rewrites_an_exact_factor():
    rng = np.random.default_rng(1)
    for _ in range(20):
        factors = 1 + math.ulp(1) * rng.integers(-50, 50, len(NUMBERS))
        assert plant_fingerprint(build(zip(NUMBERS, factors, strict=True))) == plant_fingerprint(build())


def test_the_order_in_which_a_graph_was_made_does_not_count():
    x, y = ca.SX.sym("x"), ca.SX.sym("y")
    shared = ca.exp(x * y)
    assert digest(shared * ca.sin(y) - shared) == digest(-(ca.exp(y * x) - ca.sin(y) * ca.exp(x * y)))


def test_expressions_with_one_digest_have_one_value():
    symbols, rng = [ca.SX.sym(name) for name in "xy"], np.random.default_rng(2)
    operations = [ca.plus, ca.minus, ca.times, ca.rdivide, ca.fmax, ca.atan2, ca.lt, ca.le]
    operations += [lambda a, _: -a, lambda a, _: a**2, lambda a, _: ca.sin(a)]

    def draw(depth):
        if not depth:
            return [*symbols, *symbols, ca.SX(-1), ca.SX(2), ca.SX(0.3)][rng.integers(7)]
        return operations[rng.integers(len(operations))](draw(depth - 1), draw(rng.integers(depth)))

    seen = {}
    for _ in range(1500):
        expression = draw(rng.integers(1, 4))
        values = ca.Function("f", symbols, [expression])(ca.DM([[0.7, -1.9]]), ca.DM([[-1.3, 2.9]])).full()
        if np.isfinite(values).all():
            np.testing.assert_allclose(seen.setdefault(digest(expression), values), values, atol=1e-12)
    assert 300 < len(seen) < 1200


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("te", "e29e6ba3fd03d23e"),
        ("bps", "3506df63ffbd7d51"),
        ("wood-berry", "fb47745465190210"),
        ("chiang-luyben", "5eafabba8497684f"),
    ],
)
def test_a_builtin_plant_has_one_fingerprint_on_every_platform(name, expected):
    """A deliberate change of a plant, other than of its defaults, needs a new value here."""
    plant = bl.load_plant(name)
    blank = {key: None for key, value in vars(plant).items() if isinstance(value, bl.Defaults)}
    assert plant_fingerprint(replace(plant, **blank)) == expected


def knots():
    return np.array([0.0, 100, 200]), np.array([0.0, 0, knots.last])


def scaled(times, values):
    return times, scaled.by * values


def model(folder, *, gains=(1, 1, 1, 1), words="a", last=1, by=1, flow="y", **keys):
    """The `Header.model` of a study on a plant whose library has these contents."""
    knots.last, scaled.by = last, by
    names = {"stabilising": "none", "first": "stabilising", "second": "none", "unused": "none"}
    (folder / "structures.toml").write_text(
        "".join(
            f'[structures.{name}]\nbase = "{base}"\ndescription = "{words}"\n'
            + f'loops = [{{ cv = "y", mv = "u", kc = {gain} }}]\n' * (name != "first")
            for (name, base), gain in zip(names.items(), gains, strict=True)
        )
    )
    (folder / "series.toml").write_text(
        'own = "own_series:knots"\n[converters]\nscaled = { function = "own_series:scaled" }'
    )
    (folder / "diagnosis.toml").write_text(f'valves.u.flow = "{flow}"')
    study = bl.Study(
        {"plant": build(library=folder), "duration": 5, "runs": 40, "structure": "First"}, **keys
    )
    return prepare_study(study).runner.header.model


@pytest.mark.parametrize(
    ("keys", "change", "counts"),
    [
        ({}, {"gains": (2, 1, 1, 1)}, True),
        ({}, {"gains": (1, 1, 2, 2), "words": "b", "last": 2, "by": 2, "flow": "v"}, False),
        ({"structure": {"choice": ["first", "second"], "weights": [9, 1]}}, {"gains": (1, 1, 2, 1)}, True),
        ({"reconfigure": [{"at": 1, "to": "second"}]}, {"gains": (1, 1, 2, 1)}, True),
        ({"structure": "mine", "structures": {"mine": {"base": "SECOND"}}}, {"gains": (1, 1, 2, 1)}, True),
        ({"structure": "mine", "structures": {"mine": {}}}, {"gains": (2, 1, 1, 1)}, True),
        ({"disturbances": [{"name": "d", "series": "own"}]}, {"last": 2}, True),
        ({"disturbances": [{"name": "d", "series": [[0, 1], [1, 2]], "through": "scaled"}]}, {"by": 2}, True),
        ({"diagnosers": [{"kind": "valve"}]}, {"flow": "v"}, True),
    ],
)
def test_a_study_depends_on_what_it_takes_from_the_library(tmp_path, monkeypatch, keys, change, counts):
    monkeypatch.setitem(sys.modules, "own_series", SimpleNamespace(knots=knots, scaled=scaled))
    assert (model(tmp_path, **keys) != model(tmp_path, **keys, **change)) == counts


def test_a_study_depends_on_its_detectors_and_on_the_release(tmp_path, monkeypatch):
    def watching(detector):
        monkeypatch.setitem(functions._NAMED, "watch", detector)
        return model(tmp_path, diagnosers=[{"kind": "custom", "detector": "watch", "signals": "y"}])

    first = watching(lambda samples: samples[-1, 0] > 1)
    assert watching(lambda samples: samples[-1, 0] > 2) != first
    assert first.startswith(f"{bl.__version__} ")


def test_the_version_is_the_same_wherever_it_is_stated():
    root = Path(__file__).parents[2]
    assert f'\nversion = "{bl.__version__}"\n' in (root / "pyproject.toml").read_text("utf-8")
    assert f"\nversion: {bl.__version__}\n" in (root / "CITATION.cff").read_text("utf-8")


def test_every_row_of_a_study_of_the_first_release_replays():
    result = bl.load_study_result(Path(__file__).parents[1] / "data" / "study_format_1.h5")
    assert result.header.model.startswith("0.1.0 ")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the replay differs")  # in the last digits, on other processors
        ends = [bl.replay(result, row).end_time for row in range(result.planned_runs)]
    assert ends == pytest.approx(result["end_time"], rel=0.01)
    result.stored["end_time"][0] += 1
    with pytest.warns(UserWarning, match="replay differs"):
        bl.replay(result, 0)
