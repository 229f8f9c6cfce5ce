"""Where internal signals start. The expected values are the formulas inverted by hand."""

import math
import re

import numpy as np
import pytest

import bumpless as bl
from bumpless.simulation.preparation import prepare

V = bl.Loop(cv="y1", mv="v", kc=1, ti=2)
W = bl.Loop(cv="y3", mv="w", kc=1, ti=5)
SLAVE = bl.Loop(cv="y1", mv="u1", kc=2, ti=2)


def formulas(**texts):
    return [bl.Formula(output=output, formula=text) for output, text in texts.items()]


def scenario(plant, blocks):
    structures = {"s": bl.Structure(blocks=blocks)}
    return bl.Scenario(plant=plant, structure="s", structures=structures, duration=5, noise=False)


def configured(plant, blocks):
    return prepare(scenario(plant, blocks)).switches[0].configuration


@pytest.mark.parametrize(
    ("formula", "start"),
    [
        ("max(v, 20)", 50),
        ("clip(2 * (v - 52), 0, 100)", 77),
        ("clip(1e12 * (v - 3e-7), 0, 100)", 3e-7 + 5e-11),
        ("clip(1e-12 * (v + 4e15), 0, 100)", -4e15 + 5e13),
        ("clip(100 * (clip(v - 1e6, 0, 10) - 7), 0, 100)", 1e6 + 7.5),
        ("v - clip(v, -5, 5)", 55),
        ("clip(v, 0, 10) + clip(v - 100, 0, 10) + clip(v - 1000, 0, 80)", 1030),
        ("10 * sqrt(max(v - 3, 0))", 28),
        ("max(v - 3, 0)^2 / 2", 13),
        ("v * abs(v) / 2", 10),
        ("v^2 / 2", 10),
        ("100 / v", 2),
        # The operating point is in a flat region, and these are its edges.
        ("clip(v, 0, 50)", 50),
        ("min(v^2 / 2, 50)", 10),
        ("max(v - 300, 50)", 350),
        ("min(1e9 * (v + 7), 50)", -7 + 5e-8),
        ("min(50^(v / 100), 50)", 100),
        ("10 * log(v)", math.exp(5)),
        ("min(exp(v - 200), 100)", 200 + math.log(50)),
    ],
)
def test_an_output_starts_at_the_inverse_of_its_formula(lags, formula, start):
    found = configured(lags, [V, *formulas(u1=formula)])
    assert (found.signals["v"], found.signals["u1"]) == pytest.approx((start, 50), rel=1e-9, abs=0)
    assert not found.warnings


@pytest.mark.parametrize(
    ("blocks", "starts"),
    [
        (
            [V, W, *formulas(u1="clip(v + w - 500, 0, 100)", u3="clip(v - w - 300, 0, 100)")],
            {"v": 450, "w": 100},
        ),
        ([V, W, *formulas(u1="1e-14 * v", u3="1e14 * w + 1e-14 * v - 20")], {"v": 5e15, "w": 2e-13}),
        ([V, W, *formulas(u1="v * w", u3="5 * v")], {"v": 10, "w": 5}),
        ([V.replace(cv="y2"), SLAVE.replace(setpoint="max(2 * v, 10)")], {"v": 25}),
        ([V.replace(cv="y2"), SLAVE.replace(cv="e", setpoint=0), *formulas(e="y1 - max(v, 9)")], {"v": 50}),
        # Another loop watches v, with or without a set point of its own; the valve comes first.
        ([V, *formulas(u1="2 * v"), bl.Loop(cv="v", mv="u2", kc=-1)], {"v": 25, "v.sp": 25}),
        ([V, *formulas(u1="2 * v"), bl.Loop(cv="v", mv="u2", kc=-1, setpoint=40)], {"v": 25}),
        ([V, *formulas(cap=80), bl.Selector(output="u1", pick="low", of=["cap", "v"])], {"v": 50}),
        (
            [V, W, *formulas(x="max(w - 9, 0)"), bl.Selector(output="u1", pick="high", of=["v", "x"])],
            {"v": 50, "w": 59},
        ),
        ([V, W, *formulas(u1="min(max(v, 2 * w) + 400, 50)")], {"v": -350, "w": -175}),
        (
            [V, W, bl.Selector(output="z", pick="low", of=["v", "w"]), *formulas(u1="max(z - 400, 50)")],
            {"v": 450, "w": 450},
        ),
        ([V, *formulas(u1="max(v + 40, 50)", u2="max(40 - v, 50)")], {"v": 0}),  # a gap has two ways out
        ([V, W, *formulas(u1="min(v, 2 * w)")], {"v": 50, "w": 25}),
        (
            [V, *formulas(a=1, b=3, u1="v * c"), bl.Selector(output="c", pick="median", of=["a", "b"])],
            {"v": 25},
        ),
    ],
)
def test_several_blocks_start_together(lags, blocks, starts):
    found = configured(lags, blocks)
    assert {name: found.signals[name] for name in starts} == pytest.approx(starts, rel=1e-9, abs=0)
    assert not found.warnings


def test_a_rate_limit_starts_within_its_valves_range(lags):
    limit = bl.RateLimit(output="u2", of="far", rate=1)
    assert configured(lags, [*formulas(far=-20), limit]).signals["u2"] == 0


@pytest.mark.parametrize(
    ("blocks", "valve", "text"),
    [
        ([V, *formulas(u1="max(v, 60)")], 60, "u1 starts at 60, and not at its operating point, 50: .* of v"),
        ([V.replace(limits=(0, 20)), *formulas(u1="2 * v")], 40, "u1 starts at 40"),
        ([V, *formulas(u1="v", u2="v + 10")], 45, "u1 starts at 45"),
        ([V, bl.Ratio(output="u1", ratio="v", of="d")], 0, "u1 starts at 0"),
        ([V.replace(cv="y2"), SLAVE.replace(setpoint="min(v, 45)")], None, "set point of y1 starts at 45"),
        ([SLAVE.replace(limits=(60, 80))], 60, "u1 starts at 60, .* 50; check the limits of its loop"),
        ([SLAVE.replace(limits=(60, 80), initial=55)], 60, "u1 starts at 60"),
        (formulas(u1="35"), 35, "u1 starts at 35, .* 50; check u1 = 35"),
        ([bl.Ratio(output="u1", ratio=0.8, of="y3")], 40, "u1 starts at 40"),
        ([bl.Ratio(output="y1.sp", ratio=0.8, of="y3"), SLAVE], None, "set point of y1 starts at 40"),
        ([V.replace(cv="y2", mv="y1.sp", limits=(0, 45)), SLAVE], None, "set point of y1 starts at 45"),
        ([V, *formulas(u1="50 + exp(v)")], 50.005, "u1 starts at 50.005"),
        ([V, bl.Override(output="u1", of="v", watch="y3", engage=45, release=40, value=7)], 7, "latched"),
    ],
)
def test_a_run_says_why_it_cannot_start_at_rest(lags, blocks, valve, text):
    run = bl.simulate(scenario(lags, blocks))
    assert (run.events[0].time, run.events[0].kind) == (0, "warning")
    assert re.search(text, run.events[0].text)
    assert valve is None or np.isclose(run["u1"][0], valve)


@pytest.mark.parametrize(
    "blocks",
    [
        [SLAVE.replace(initial=40)],
        [V.replace(initial=20), *formulas(x="2 * v", u1="x")],
        [V.replace(cv="y2", mv="y1.sp", initial=40), SLAVE],
        [SLAVE.replace(setpoint=40), bl.RateLimit(output="y1.sp", of="y1.target", rate=1)],
        [bl.Ratio(output="u1", ratio=1, of="y3")],
    ],
)
def test_a_start_that_fits_or_was_asked_for_gives_no_warning(lags, blocks):
    assert not configured(lags, blocks).warnings


def test_a_long_chain_of_bases_resolves(lags):
    chain = {f"s{at}": bl.Structure(base=f"S{at - 1}") for at in range(3000, 0, -1)}
    chain["s0"] = bl.Structure(loops=[SLAVE], period=0.5)
    prepared = prepare(bl.Scenario(plant=lags, structure="s3000", structures=chain, duration=1))
    assert (prepared.timing.period, prepared.switches[0].configuration.blocks[-1]) == (0.5, SLAVE)
    chain["s0"] = bl.Structure(base="s3000")
    with pytest.raises(bl.InputError, match="cycle, s3000 → s2999 → s2998 → … → s1 → s0 → s3000;"):
        prepare(bl.Scenario(plant=lags, structure="s3000", structures=chain, duration=1))
