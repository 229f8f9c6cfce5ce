"""Mistakes in a new kind of block are refused, and none gives wrong numbers."""

import math

import casadi as ca
import pytest

import bumpless as bl
from bumpless.controllers.block import Block
from bumpless.controllers.dcs.compensators import Compensator, CompensatorMemory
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
    ],
)
def test_a_broken_rule_is_named(lags, kind, message):
    with pytest.raises(TypeError, match=message):
        bl.simulate(scenario(lags, kind(output="u1", of="y3")))


def test_a_first_block_whose_number_is_the_placeholder_does_not_excuse_the_next(lags):
    class Again(Cap):
        pass

    bl.simulate(scenario(lags, Again(output="u1", of="y3", top=1)))
    with pytest.raises(TypeError, match="write _value"):
        bl.simulate(scenario(lags, Again(output="u1", of="y3", top=60)))


def test_a_law_written_with_math_is_refused(lags):
    with pytest.raises(TypeError, match="not those of math"):
        bl.simulate(scenario(lags, Squashed(output="u1", of="y3")))


def test_a_new_signal_needs_initialise(lags):
    with pytest.raises(TypeError, match="needs initialise"):
        bl.simulate(scenario(lags, BumplessTriple(output="q", of="y3"), bl.Formula(output="u1", formula="q")))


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
