import numpy as np
import pytest

import bumpless as bl
from bumpless import design


def ramp(gain, **more):
    return {"gain": gain, "integrating": True, **more}


def lag(gain):
    return {"gain": gain, "lags": 3}


@pytest.mark.parametrize(
    "matrix",
    [
        [[ramp(1), ramp(2, dead_time=1)], [lag(3), lag(-1)]],
        [[ramp(1), ramp(2)], [ramp(3), ramp(-1, lags=2)]],
        [[ramp(1), lag(2)], [ramp(2), lag(-3)]],  # one valve fills both
        [[ramp(1, integrating=2), ramp(2, integrating=2)], [ramp(3), ramp(1)]],
    ],
)
def test_relative_gains_are_the_limits_of_those_at_low_frequency(matrix):
    rows = {f"y{i}": {f"u{j}": entry for j, entry in enumerate(row)} for i, row in enumerate(matrix)}
    plant = design.transfer_plant(rows, time_unit="s")
    limit = design.rga(design.linearise(plant).response(1e-6)[0]).real
    assert design.analyze(design.plant_gains(plant)).rga == pytest.approx(limit, abs=1e-5)


def test_a_valve_that_does_not_reach_a_level_has_a_slope_of_exactly_zero(tmp_path):
    (path := tmp_path / "tanks.toml").write_text("""
time_unit = "min"
period = 0.1
inputs = { a = { value = 0 }, b = { value = 0 } }
disturbances.f = { value = 0 }
outputs = { h1 = { of = "H1" }, h2 = { of = "H2" }, y = { of = "Y" } }
transfers.H1.f = { gain = 0.1, integrating = true, dead_time = 0.5 }
transfers.H1.a = { gain = -0.1, integrating = true, lags = [0.2] }
transfers.H2.a = { gain = 0.1, integrating = true, dead_time = 2 }
transfers.H2.b = { gain = -0.1, integrating = true }
transfers.Y.H1 = { gain = 2, lags = [3], dead_time = 1 }
""")
    slopes = design.plant_gains(bl.load_plant(path)).G
    assert slopes == pytest.approx(np.array([[-0.1, 0], [0.1, -0.1], [-0.2, 0]]), rel=1e-4, abs=0)


def test_deviations_are_those_with_the_level_loop_closed(evaporator):
    gains = design.plant_gains(evaporator)
    assert gains.integrating == {"level": 1}
    closed = design.plant_gains(evaporator, bl.Structure(loops=[bl.Loop(cv="level", mv="F2", kc=-5, ti=20)]))
    # The two steady states differ by the drift of the published point.
    whole, rest = design.analyze(gains, "level:F2,pressure:F200"), design.analyze(closed, "pressure:F200")
    assert whole.ssd == pytest.approx(rest.ssd, rel=1e-3)
    textbook = design.analyze(gains, "level:F2,conc:P100,pressure:F200")
    assert textbook.rga[1:, 1:] == pytest.approx(design.rga(closed), rel=1e-3)
    assert "acts only through" in textbook.notes[0]
    assert textbook.dic == "no" and not any(textbook.screens.values())
    found = design.search_structures(gains, 1, screen="none", top=None)
    assert [each.pairs[0][0] == "level" for each in found.candidates[:4]] == [True] * 3 + [False]
    assert "can ramp for ever" in found.notes[-1]


def test_a_large_trim_is_pointed_out():
    builder = bl.PlantBuilder("tank", time_unit="s")
    level = builder.state("h", 1, "m")
    builder.derivative(level, builder.parameter("inflow", 1, "1") - builder.input("u", 1, "1") ** 2)
    builder.output("y", level, "m")
    with pytest.warns(UserWarning, match="u = 2;"):
        gains = design.plant_gains(builder.build(bl.Defaults(period=1)), parameters={"inflow": 4})
    assert gains.G.item() == pytest.approx(-4)


def unstable_plant(a, b, c):
    return design.plant_gains(design.state_space_plant(a, b, c, time_unit="s"))


@pytest.mark.parametrize(("shared", "sign"), [(True, -1), (False, 1)])
def test_loops_that_are_stable_alone_and_together_have_the_signs(shared, sign):
    random, a = np.random.default_rng(1), np.diag([0.3, -0.2, -1, -2])
    b, c, kc = (random.normal(size=(20_000, *shape)) for shape in ((4, 2), (2, 4), (1, 2)))
    c[:, 1, 0] *= shared

    def is_stable(loops):
        pushed, seen = (3 * b * kc)[:, :, loops], c[:, loops]
        closed = np.block([[a - pushed @ seen, pushed / 20], [-seen, 0 * seen @ pushed]])
        modes = np.linalg.eigvals(closed).real
        return (modes > 0).sum(axis=1) == (loops == [1] and not shared)

    chosen = np.flatnonzero(is_stable([0]) & is_stable([1]) & is_stable([0, 1]))[:8]
    assert len(chosen) == 8
    for at in chosen:
        gains = unstable_plant(a, b[at], c[at])
        found = design.analyze(gains)
        assert np.sign(found.niederlinski) == sign
        if found.niederlinski_sign is None:  # a loop is stable alone with next to no margin
            continue
        assert np.sign(found.niederlinski) == found.niederlinski_sign == sign
        assert tuple(np.sign(found.rga.diagonal())) == found.relative_gain_signs
        assert design.best_pairings(gains)


def test_the_search_follows_the_signs_and_holds_the_pole():
    gains = unstable_plant(np.diag([0.5, -1]), [[1, 1], [0.2, 0.6]], [[1, 1], [1, 1.5]])
    assert design.rga(gains)[0, 0] == pytest.approx(1.98 / (1.98 - 2.38))  # G(0) = −[[1.8, 1.4], [1.7, 1.1]]
    right, wrong = design.analyze(gains), design.analyze(gains, "y1:u2,y2:u1")
    assert (right.niederlinski_sign, right.relative_gain_signs) == (-1, (-1, -1))
    assert "wrong sign" in wrong.notes[1]
    assert wrong.mu < right.mu
    assert design.search_structures(gains, 2).candidates[0].pairs == right.pairs
    assert [each.pairs for each in design.best_pairings(gains)] == [right.pairs]
    apart = unstable_plant(np.diag([0.5, -1]), [[1, 0], [1, 1]], np.eye(2))
    assert [each.pairs for each in design.search_structures(apart, 1).candidates] == [(("y1", "u1"),)]


def test_a_reactor_is_paired_so_that_a_loop_can_hold_it():
    reactor = bl.load_plant("jacketed-reactor")
    gains = design.plant_gains(reactor, "none", outputs="T,CA", inputs="Tc,q")
    best = design.search_structures(gains, 2).candidates[0].pairs
    assert best == (("T", "Tc"), ("CA", "q"))
    assert "only T:Tc can hold" in design.analyze(gains, best).notes[1]
    assert design.linearise(reactor, design.tune(reactor, best, "none")).stable


def test_column_a_has_its_published_relative_gain_with_its_levels_open():
    gains = design.plant_gains(bl.load_plant("column-a"), "none", outputs="xD,xB,MD,MB", inputs="LT,VB,D,B")
    assert gains.integrating == {"MD": 1, "MB": 1}
    assert design.rga(gains).diagonal() == pytest.approx([35.9, 35.9, 1, 1], abs=0.05)


def test_a_load_that_ramps_leaves_the_valves_their_gains():
    rows = {
        "y1": {"u1": lag(2), "u2": lag(-1), "d": ramp(0.01), "e": lag(4)},
        "y2": {"u1": lag(0.8), "u2": lag(1.5)},
        "filled": {"u1": ramp(3), "d": ramp(0.5, integrating=2), "e": ramp(7)},
        "unreached": {"d": ramp(0.2)},
    }
    gains = design.plant_gains(design.transfer_plant(rows, time_unit="s", disturbances="d,e"))
    late = gains.horizon
    np.testing.assert_allclose(gains.G, [[2, -1], [0.8, 1.5], [3, 0], [0, 0]])
    np.testing.assert_allclose(gains.D, [[0.01 * late, 4], [0, 0], [0.5 * late, 7], [0.2, 0]])
    assert gains.integrating == {"filled": 1, "unreached": 1}
    assert gains.load_ramps == (("y1", "d"), ("filled", "d"))
    found = design.analyze(gains.select("y1,y2"), "y2:u2")
    assert found.ssd == pytest.approx((0.01 * late) ** 2) and "in d makes y1 ramp" in found.notes[-1]
    assert not design.analyze(gains.select("y1,y2", disturbances="e")).notes


def test_a_valve_that_only_shifts_a_level_keeps_its_gain():
    rows = {
        "level": {"shift": lag(2), "drain": ramp(0.1), "load": lag(5)},
        "flow": {"shift": lag(1), "drain": lag(4)},
    }
    gains = design.plant_gains(design.transfer_plant(rows, time_unit="min", disturbances="load"))
    alone = gains.paired("level:shift")
    assert (alone.G.item(), alone.D.item(), alone.integrating) == (pytest.approx(2), pytest.approx(5), {})
    assert gains.paired("level:drain").integrating == {"level": 1}
    found = design.analyze(gains, "level:shift")
    # A set point moves the valve by 1/2, the load by 5/2, and the flow follows the valve.
    assert (found.ssd, found.min_singular_value) == pytest.approx((0.5**2 + 2.5**2, 2))
    assert design.rga(gains) == pytest.approx(np.array([[0, 1], [1, 0]]), abs=1e-4)

    del rows["flow"]["shift"]  # now the flow needs the drain, and the level is left with the other valve
    gains = design.plant_gains(design.transfer_plant(rows, time_unit="min", disturbances="load"))
    assert design.rga(gains) == pytest.approx(np.eye(2))
    [best] = design.search_structures(gains, 2).candidates
    assert set(best.pairs) == {("level", "shift"), ("flow", "drain")}
