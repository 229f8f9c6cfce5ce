"""Structures drawn at random, on drawn plants. Set BUMPLESS_DRAWS to try more than the quick few.

Every signal between a loop and the valves is `zero + unit·n`, in units of its own, where n is the net duty
from −1 to 1. Each stage passes on every such duty, so the truth is known without solving anything.
"""

import os
from dataclasses import dataclass

import numpy as np
import pytest

import bumpless as bl
from bumpless.simulation.batch import run_batch
from bumpless.simulation.preparation import prepare

PERIOD, SETTLING = 0.02, 900
DRAWS = int(os.environ.get("BUMPLESS_DRAWS", "4"))
SEEDS = sorted({*range(DRAWS), 29, 215})  # these two switch across a gap
DCS_SEEDS = sorted({*range(DRAWS - 3), 3})  # these two have every kind of block, and a corner at zero


@dataclass
class Signal:
    name: str
    zero: float
    unit: float

    def at(self, duty):
        return self.zero + self.unit * duty

    @property
    def duty(self):
        return f"(({self.name} - {self.zero!r}) / {self.unit!r})"

    def written(self, duty, **more):
        return bl.Formula(output=self.name, formula=f"{self.zero!r} + {self.unit!r} * ({duty})", **more)


class Drawn:
    """A heater and a cooler drive `flow`, and that drives `y`. Both settle at the net duty."""

    def __init__(self, seed, duty=None, dcs=False):
        self.dcs = dcs
        self.random = random = np.random.default_rng(seed)
        self.span = float(10 ** random.uniform(-6, 6))
        self.duty = float(random.choice([0, random.uniform(-0.6, 0.6)], p=[0.2, 0.8]))
        self.duty = self.duty if duty is None else duty
        self.lag = float(random.uniform(3, 8))
        builder = bl.PlantBuilder("drawn", time_unit="s")
        heat, cool = (
            builder.input(name, max(sign * self.duty, 0) * self.span, "kg/s", limits=(0, self.span))
            for name, sign in (("heat", 1), ("cool", -1))
        )
        builder.disturbance("floor", -1, "1")
        flow, y = (builder.state(name, self.duty, "1") for name in ("x1", "x2"))
        builder.derivative(flow, ((heat - cool) / self.span - flow) / float(random.uniform(0.3, 1)))
        builder.derivative(y, (flow - y) / self.lag)
        builder.output("flow", flow, "1")
        for name in ("y", "yb", "yc"):
            builder.output(name, y, "1")
        self.plant = builder.build(bl.Defaults(period=PERIOD))

    def signal(self, name):
        unit = float(10 ** self.random.uniform(-9, 9) * self.random.choice([-1, 1]))
        return Signal(name, unit * float(self.random.choice([0, self.random.uniform(-100, 100)])), unit)

    def loop(self, cv, mv, unit, ti, **more):
        random = self.random
        if random.random() < 0.5:
            more |= {"td": ti * random.uniform(0.02, 0.1), "filter": random.choice([None, 0.1, 0.3])}
        if random.random() < 0.2:
            more |= {"period": 2 * PERIOD, "delay": random.choice([None, "sample"])}
        loop = bl.Loop(cv=cv, mv=mv, kc=unit * random.uniform(0.5, 1), ti=ti, **more)
        return self.with_extras(loop) if self.dcs else loop

    def with_extras(self, loop):
        random = self.random
        factors = {key: random.uniform(0.9, 1.2, 3).tolist() for key in ("kc_factors", "ti_factors")}
        extras = {
            "schedule": {"of": random.choice(["yc", "flow", loop.mv]), "at": [-0.5, 0, 0.4], **factors},
            "setpoint_weight": random.uniform(0.3, 1),
            "derivative_weight": random.uniform(0, 0.2) if loop.td else None,
        }
        loop = loop.replace(**{key: value for key, value in extras.items() if random.random() < 0.7})
        band = {"proportional_band": 100, "action": "direct", "cv_span": (-1, 1), "mv_span": (0, 7)}
        banded = bl.Loop(**{key: x for key, x in loop.to_dict().items() if key != "kc"}, **band)
        return banded.replace(kc=loop.kc) if random.random() < 0.5 else loop

    def structure(self, prefix, curve=None):
        """Its blocks, which control `voted`. `curve` is the valves' characteristic."""
        random, signal = self.random, self.signal(f"{prefix}_out")
        blocks = [bl.Selector(output="voted", pick="median", of=["y", "yb", "yc"])]
        if self.dcs:
            estimate = self.observer(f"{prefix}_estimate")
            blocks = [estimate, blocks[0].replace(of=["y", estimate.output])]
        cv, ti = "voted", self.lag
        if random.random() < 0.4:
            blocks.append(self.loop(cv, "flow.sp", 1, ti))
            cv, ti = "flow", 1
        blocks.append(self.loop(cv, signal.name, signal.unit, ti))
        stages = (self.clip, self.gap, self.floor, self.ratio, self.bound, self.override_loop, self.guard)
        for place in range(random.integers(2 if self.dcs else 4)):
            stage = stages[random.integers(len(stages))]
            more, signal = stage(signal, self.signal(f"{prefix}_stage{'abc'[place]}"))
            blocks += more
        if not self.dcs:
            return blocks + self.split_range(signal, curve)
        stages = (self.lead_lag, self.filter, self.dead_time, self.dead_band, self.curve, self.interlock)
        for stage in random.permutation(stages)[: random.integers(3, 7)]:
            more, signal = stage(signal, self.signal(f"{prefix}_{stage.__name__}"))
            blocks += more
        gap = random.choice([0, 0.04])
        ranges = [
            {"output": valve, "shut_at": signal.at(sign * gap), "open_at": signal.at(sign * (1 + gap))}
            for valve, sign in (("heat", 1), ("cool", -1))
        ]
        return [*blocks, bl.SplitRange(of=signal.name, ranges=ranges)]

    def observer(self, name):
        """It lags the flow as y does, and adds a little of what the valves are ahead of the flow."""
        valves = {"heat": max(self.duty, 0) * self.span, "cool": max(-self.duty, 0) * self.span}
        ahead = {"heat": 0.05 / self.span, "cool": -0.05 / self.span, "flow": -0.05}
        modes = [{"decay": 1 / self.lag, "gains": {"flow": 1 / self.lag}}, {"decay": 1, "gains": ahead}]
        return bl.Observer(
            output=name,
            estimates="y",
            value=self.duty,
            readings={"flow": self.duty},
            valves=valves,
            modes=modes,
        )

    def lead_lag(self, given, made):
        made.zero, lead = given.zero * made.unit / given.unit, self.random.uniform(0.1, 0.4)
        return [
            bl.LeadLag(output=made.name, of=given.name, lead=lead, lag=0.3, gain=made.unit / given.unit)
        ], made

    def passing(self, kind, given, made, **more):
        return [kind(output=made.name, of=given.name, **more)], Signal(made.name, given.zero, given.unit)

    def filter(self, given, made):
        return self.passing(bl.Filter, given, made, lag=self.random.uniform(0, 0.2))

    def dead_time(self, given, made):
        return self.passing(bl.DeadTime, given, made, time=self.random.uniform(0, 0.15))

    def dead_band(self, given, made):
        centre = given.at(self.random.uniform(-0.5, 0.5))
        return self.passing(bl.DeadBand, given, made, width=0.05 * abs(given.unit), centre=centre)

    def interlock(self, given, made):
        return self.passing(bl.Interlock, given, made, when="yc > 2", value=given.zero, on_delay=0.1)

    def curve(self, given, made):
        duties = [(-1.4, -1.4), (-0.3, -0.3 + self.random.uniform(-0.1, 0.1)), (0.4, 0.35), (1.4, 1.4)]
        points = sorted((given.at(x), made.at(y)) for x, y in duties)
        return [bl.Characteriser(output=made.name, of=given.name, points=points)], made

    def clip(self, given, made):
        if self.random.random() < 0.5:
            return [made.written(f"clip({given.duty}, -1.3, 1.3)")], made
        return [made.written(given.duty, limits=sorted((made.at(-1.3), made.at(1.3))))], made

    def gap(self, given, made):
        n, at = given.duty, self.random.uniform(-0.5, 0.5)
        low, high = at - 0.05, at + 0.05
        forms = (f"{n} - clip({n}, {low}, {high})", f"max({n} - {high}, 0) + min({n} - {low}, 0)")
        return [made.written(f"{forms[self.random.integers(2)]} + {at}")], made

    def floor(self, given, made):
        return [made.written(f"max({given.duty}, floor)")], made

    def ratio(self, given, made):
        made.zero = given.zero * made.unit / given.unit
        return [bl.Ratio(output=made.name, ratio=made.unit / given.unit, of=given.name)], made

    def selected(self, given, made, rival, side):
        of = (
            [given.name, rival]
            if rival.endswith("loop") or self.random.random() < 0.5
            else [rival, given.name]
        )
        selector = bl.Selector(output=made.name, pick="low" if side * given.unit > 0 else "high", of=of)
        return selector, Signal(made.name, given.zero, given.unit)

    def bound(self, given, made):
        side = int(self.random.choice([-1, 1]))
        selector, made = self.selected(given, made, f"{made.name}_bound", side)
        return [bl.Formula(output=f"{made.name}_bound", formula=given.at(1.3 * side)), selector], made

    def override_loop(self, given, made):
        """It would keep y within ±1.5, where y never goes. It may reach its selector through a formula."""
        side, rival = int(self.random.choice([-1, 1])), Signal(f"{made.name}_loop", given.zero, given.unit)
        own = self.signal(f"{made.name}_own") if self.random.random() < 0.4 else rival
        blocks = [self.loop("yb", own.name, own.unit, self.lag, setpoint=f"{1.5 * side}")]
        blocks += [] if own is rival else [rival.written(own.duty)]
        selector, made = self.selected(given, made, rival.name, side)
        return [*blocks, selector], made

    def guard(self, given, made):
        passed = {"output": made.name, "of": given.name}
        blocks = (
            bl.RateLimit(**passed, rate=abs(given.unit)),
            bl.Override(**passed, watch="yc", engage=2, release=1.5, value=given.zero),
        )
        return [blocks[self.random.integers(2)]], Signal(made.name, given.zero, given.unit)

    def split_range(self, given, curve):
        gap = self.random.choice([0, 0.04])
        form = curve or ("{}", "clip({}, 0, 1)", "max({}, 0)")[self.random.integers(3)]
        return [
            Signal(valve, 0.0, self.span).written(form.format(f"{sign}{given.duty} - {gap}"))
            for valve, sign in (("heat", ""), ("cool", "-"))
        ]

    def retuned(self, block):
        if isinstance(block, bl.Characteriser):
            return block.replace(points=block.points[:1] + block.points[2:])
        if not isinstance(block, bl.Loop):
            sizes = [key for key in ("lag", "time", "width", "on_delay") if hasattr(block, key)]
            return block.replace(**{key: 2.5 * getattr(block, key) for key in sizes})
        unit = block.kc / 0.75 if block.mv != "flow.sp" else 1
        return self.loop(block.cv, block.mv, unit, block.ti * 1.5, setpoint=block.setpoint)


@pytest.mark.parametrize(("seed", "dcs"), [*((x, False) for x in SEEDS), *((x, True) for x in DCS_SEEDS)])
def test_a_drawn_structure_rests_reaches_its_set_point_and_switches_smoothly(seed, dcs):
    drawn = Drawn(seed, dcs=dcs)
    first, goal = drawn.structure("one"), float(drawn.random.uniform(-0.6, 0.6))
    blocks = {"first": first, "second": drawn.structure("two"), "retuned": list(map(drawn.retuned, first))}
    structures = {name: bl.Structure(blocks=each) for name, each in blocks.items()}
    base = bl.Scenario(plant=drawn.plant, structure="first", structures=structures, duration=SETTLING)
    step = [bl.SetPoint(signal="voted", value=goal)]
    too_far = bl.SetPoint(signal="voted", value=1.2 * drawn.random.choice([-1, 1]), until=20 * SETTLING)
    floor = bl.Disturbance(name="floor", value=goal - 0.15)  # the gaps after it add up to 0.14
    settled = base.replace(setpoints=step, duration=SETTLING + 20, record_every=PERIOD)
    moving = settled.replace(duration=6, switch_ramp=50)
    by_hand = [bl.Manual(loop=valve, at=1, until=3) for valve in ("heat", "cool")]
    scenarios = {
        "rest": base.replace(duration=20, record_every=PERIOD),
        "floor": base.replace(setpoints=step, disturbances=[floor], record_every=1),
        "wound": base.replace(setpoints=[*step, too_far], duration=21 * SETTLING, record_every=100),
        "settled": settled.replace(reconfigure=[bl.Reconfigure(at=SETTLING, to="second")]),
        "second": moving.replace(reconfigure=[bl.Reconfigure(at=3, to="second")]),
        "retuned": moving.replace(reconfigure=[bl.Reconfigure(at=3, to="retuned")]),
        "manual": moving.replace(manual=by_hand),
        "lost": moving.replace(faults=[bl.Fault(kind="sensor_loss", target="y", value=-9, at=1, until=3)]),
    }
    finished = dict(
        zip(scenarios, run_batch(list(map(prepare, scenarios.values())), recorded=None), strict=True)
    )
    runs = {name: run.columns for name, run in finished.items()}
    valves = {name: np.array([run["heat"], run["cool"]]) / drawn.span for name, run in runs.items()}

    assert not finished["rest"].events
    assert np.abs(valves["rest"].T - np.maximum([drawn.duty, -drawn.duty], 0)).max() < 1e-7
    # An error e crosses a gap of 0.1 in 0.1·ti/(kc·e), so one this small may still be on its way.
    for name in ("floor", "wound", "settled"):
        assert runs[name]["y"][-1] == pytest.approx(goal, abs=0.1 * 8 / (0.5 * SETTLING)), name
    # With no ramp to hide behind, the new loops must start from outputs that fit the valves.
    assert np.ptp(valves["settled"][:, round(SETTLING / PERIOD) - 1 :], axis=1).max() < 1e-4
    for name in ("second", "retuned", "manual", "lost"):
        steps, switch = np.abs(np.diff(valves[name])).max(axis=0), round(3 / PERIOD) - 1
        assert steps[switch] < 1e-9 or name in ("retuned", "lost"), name
        assert steps[switch:].max() < 0.02, name


@pytest.mark.parametrize(
    ("seed", "dcs"), [*((x, False) for x in range(DRAWS)), *((x, True) for x in DCS_SEEDS)]
)
def test_a_drawn_structure_acts_at_once_from_a_fully_open_valve(seed, dcs):
    drawn = Drawn(seed, duty=1.0, dcs=dcs)
    curves = (None, "max({}, 0)^2", "clip(max({}, 0)^3, 0, 1)")
    structures = {
        name: bl.Structure(blocks=drawn.structure(name, curves[(seed + at) % 3]))
        for at, name in enumerate(("one", "two"))
    }
    step = [bl.SetPoint(signal="voted", value=0.8, at=2)]
    base = bl.Scenario(
        plant=drawn.plant, structure="one", structures=structures, duration=3, record_every=PERIOD
    ).replace(setpoints=step)
    scenarios = [base, base.replace(reconfigure=[bl.Reconfigure(at=1, to="two")])]
    for run in run_batch(list(map(prepare, scenarios)), recorded=None):
        heat = run.columns["heat"] / drawn.span
        assert not [event for event in run.events if event.kind == "warning" and "IAE" not in event.text]
        assert np.abs(heat[: round(2 / PERIOD)] - 1).max() < 1e-7
        assert heat[-1] < 0.96  # the step times the least gains of a cascade is 0.05
