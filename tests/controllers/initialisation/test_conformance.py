"""Mistakes in a new kind of block are refused, and none gives wrong numbers."""

import math

import casadi as ca
import pytest

import bumpless as bl
from bumpless.controllers.block import Block, OperatorSetPoint
from bumpless.controllers.dcs.compensators import Compensator, CompensatorMemory
from bumpless.controllers.initialisation import conformance
from bumpless.controllers.memory import BlockMemory
from bumpless.controllers.relations import Follower
from bumpless.engine.compiler.variables import declare


def scenario(plant, *blocks):
    structures = {"s": bl.Structure(blocks=blocks)}
    return bl.Scenario(plant=plant, structure="s", structures=structures, duration=1, noise=False)


class Plain(Follower):
    def describe(self):
        return "plain"


class Cap(Plain):
    top: float = 60

    def law(self, signal):
        return ca.fmin(signal(self.of), self.top)

    def untuned(self):
        return super().untuned().model_copy(update={"top": 1.0})


class SmoothMemory(CompensatorMemory):
    level = declare()


class Smooth(Compensator, Plain):
    Memory = SmoothMemory
    share: float = 0.1

    def untuned(self):
        return super().untuned().model_copy(update={"share": 1.0})

    def _take_over(self, wiring, value, afresh):
        pass

    def _advance(self, wiring, value):
        own = wiring.memory(self)
        own.level += self.share * (value - own.level)
        return own.level


class Cold(Smooth):
    def untuned(self):
        return self


class Peeking(Plain):
    def law(self, signal):
        return signal(self.of) + signal("y1")


class Unlimited(Plain):
    def tuning(self, plant, period):
        return {}


class Doubled(bl.LeadLag):
    lead: float = 0
    lag: float = 1

    def law(self, signal):
        return 2 * signal(self.of)


class Triple(Block):
    output: str
    of: str

    @property
    def inputs(self):
        return (self.of,)

    def describe(self):
        return "triple"

    def bind(self, names):
        return self

    def execute(self, wiring):
        wiring.program.assign(wiring.signal(self.output), 3 * wiring.signal(self.of))


class BumplessTriple(Triple):
    def execute(self, wiring):
        output, value = wiring.signal(self.output), 3 * wiring.signal(self.of)
        if wiring.switches:
            with wiring.taking_over(self):
                wiring.fade(self, output - value)
        wiring.program.assign(output, value + wiring.offset(self))


class Squashed(Plain):
    def law(self, signal):
        return math.tanh(signal(self.of))


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (Cap, "write _value"),
        (Smooth, "reads from self"),
        (Unlimited, r"start it from super\(\).tuning"),
        (Doubled, "law gives 100 where its kernel gives 50"),
        (Triple, "never takes over"),
        (Cold, "starts at 5, where its law gives 50"),
        (Peeking, "reads y1; add it to inputs"),
    ],
)
def test_a_broken_rule_is_named(lags, kind, message):
    with pytest.raises(TypeError, match=message):
        bl.simulate(scenario(lags, kind(output="u1", of="y3")))


def test_a_first_block_whose_number_is_the_placeholder_does_not_excuse_the_next(lags):
    class Again(Cap):
        pass

    bl.simulate(scenario(lags, Again(output="u1", of="y3", top=1, limits=(0, 90))))
    with pytest.raises(TypeError, match="write _value"):
        bl.simulate(scenario(lags, Again(output="u1", of="y3", top=60, limits=(0, 90))))


def test_a_law_written_with_math_is_refused(lags):
    with pytest.raises(TypeError, match="not those of math"):
        bl.simulate(scenario(lags, Squashed(output="u1", of="y3")))


def test_a_new_signal_needs_initialise(lags):
    with pytest.raises(TypeError, match="needs initialise"):
        bl.simulate(scenario(lags, BumplessTriple(output="q", of="y3"), bl.Formula(output="u1", formula="q")))


def test_only_a_relation_may_stand_between_a_loop_and_its_valve(lags):
    with pytest.raises(TypeError, match="make it a Relation"):
        bl.simulate(scenario(lags, bl.Loop(cv="y1", mv="v", kc=1), BumplessTriple(output="u1", of="v")))


def test_our_own_blocks_keep_the_rules_too(lags, monkeypatch):
    monkeypatch.setattr(conformance, "_PROVEN", {OperatorSetPoint})
    blocks = [
        bl.Loop(cv="y1", mv="v", kc=2, ti=3),
        bl.Filter(output="a", of="v", lag=2),
        bl.LeadLag(output="b", of="a", lead=1, lag=3, gain=2),
        bl.DeadTime(output="c", of="b", time=0.5),
        bl.Formula(output="half", formula="c / 2"),
        bl.Ratio(output="whole", ratio=2, of="half"),
        bl.Selector(output="lower", pick="low", of=["whole", "y3"]),
        bl.RateLimit(output="slow", of="lower", rate=5),
        bl.Characteriser(output="u1", of="slow", points=[(0, 0), (30, 50), (100, 100)]),
    ]
    assert bl.simulate(scenario(lags, *blocks))["u1"] == pytest.approx(50)


def test_no_block_takes_a_valve_past_its_range(lags):
    assert set(bl.simulate(scenario(lags, BumplessTriple(output="u1", of="y3")))["u1"]) == {100}


@pytest.mark.parametrize("name", ["offset", "span", "low", "owner", "set_to"])
def test_a_variable_cannot_take_an_inherited_name(name):
    with pytest.raises(TypeError, match=f'inherits "{name}"'):
        type("Memory", (BlockMemory,), {name: declare()})


def test_only_an_heir_that_changes_nothing_is_stated_as_its_parent(lags):
    class Twice(bl.Filter):
        def law(self, signal):
            return 2 * signal(self.of)

    class Named(bl.Filter):
        def label(self):
            return "mine"

    twice = scenario(lags, Twice(output="u1", of="y3", lag=1))
    run = bl.simulate(twice)
    assert run["u1"][-1] == pytest.approx(100)
    for job in (lambda: bl.simulate(run.scenario), lambda: bl.run_study(bl.Study(twice, runs=1))):
        with pytest.raises(bl.InputError, match="the Python class Twice is no kind of block"):
            job()
    assert Named(output="u1", of="y3", lag=1).to_dict()["kind"] == "filter"


def test_an_heir_of_a_loop_is_not_stated_as_one_under_loops(lags):
    class Mine(bl.Loop):
        def describe(self):
            return "my own loop"

    def under_loops(kind):
        structures = {"s": bl.Structure(loops=[kind(cv="y1", mv="u1", kc=1)])}
        return bl.Scenario(plant=lags, duration=1, structure="s", structures=structures)

    run = bl.simulate(under_loops(Mine))
    for job in (lambda: bl.simulate(run.scenario), lambda: bl.run_study(bl.Study(under_loops(Mine), runs=1))):
        with pytest.raises(bl.InputError, match="the Python class Mine is no kind of block"):
            job()
    assert under_loops(bl.Loop).structures["s"].to_dict() == {"loops": [{"cv": "y1", "mv": "u1", "kc": 1}]}
