"""`stable` and `growth_rate` with several sample periods and with dead times."""

import numpy as np
import pytest

import bumpless as bl
from bumpless import design
from bumpless.design import Transfer, linearise, transfer_plant

pytestmark = pytest.mark.filterwarnings("error")


def single(period=0.1, **transfer):
    return transfer_plant({"y": {"u": Transfer(**transfer)}}, time_unit="s", period=period)


def loops(*each):
    return bl.Structure(loops=each)


def analysed(interval):
    plant = bl.PlantBuilder("analysed", time_unit="s")
    state = plant.state("x", 0, "1")
    plant.derivative(state, (plant.input("u", 0, "1") - state) / 5)
    plant.output("y", state, "1", analyser_period=interval)
    return plant.build(bl.Defaults(period=0.1))


def test_slow_samples_have_the_closed_form_poles():
    """A lag under P control every h, whose output comes `late`: x⁺ = a x + b₀ u + b₁ u⁻."""
    generator, plant = np.random.default_rng(1), single(gain=1, lags=5)
    for _ in range(25):
        every = int(generator.integers(2, 60))
        h, late, kc = every / 10, generator.integers(every + 1) / 10, 10 ** generator.uniform(-0.5, 1.5)
        a, b0 = np.exp(-h / 5), 1 - np.exp((late - h) / 5)
        poles = np.roots([1, kc * b0 - a, kc * (1 - a - b0)])
        timing = {"period": h, "phase": generator.integers(every) / 10, "delay": late or None}
        model = linearise(plant, loops(bl.Loop(cv="y", mv="u", kc=kc, **timing)))
        assert model.growth_rate == pytest.approx(np.log(abs(poles).max()) / h)
        assert model.stable == (abs(poles).max() < 1)


def test_an_analyser_is_a_sample_late():
    """z² − a z + kc (1 − a) leaves the circle at kc = 1/(1 − a)."""
    ultimate = 1 / (1 - np.exp(-3 / 5))
    for share in (0.9999, 1.0001):
        model = linearise(analysed(3), loops(bl.Loop(cv="y", mv="u", kc=share * ultimate)))
        assert model.stable == (share < 1)
        assert abs(model.eigenvalues[0].imag) == pytest.approx(np.arccos(np.exp(-3 / 5) / 2) / 3, rel=1e-3)


def test_a_users_controller_with_a_period_of_its_own():
    for kc in (10.0, 10.1):  # about 1/tanh(0.1) = 10.03
        law = {"step": lambda now: {"u": -now["kc"] * now["y"]}, "parameters": {"kc": kc}}
        block = bl.Controller(name="mine", reads=["y"], writes="u", period=1, **law)
        assert linearise(single(gain=1, lags=5), bl.Structure(blocks=[block])).stable == (kc == 10)


def test_a_slow_loop_does_not_fold_the_frequency_of_a_fast_one():
    plant = transfer_plant(
        {"y": {"u": Transfer(gain=1, lags=(1, 1, 1))}, "z": {"v": Transfer(gain=1, lags=50)}}, time_unit="s"
    )
    fast, slow = bl.Loop(cv="y", mv="u", kc=9), bl.Loop(cv="z", mv="v", kc=1, period=20)
    alone, both = (linearise(plant, each).eigenvalues[0] for each in (loops(fast), loops(fast, slow)))
    assert (both.real, abs(both.imag)) == pytest.approx((alone.real, abs(alone.imag)))


def test_the_growth_is_what_a_run_shows_whatever_the_periods():
    """Two interacting loops, an analyser and dead times that are no whole periods."""
    plant = bl.PlantBuilder("pair", time_unit="s")
    u, v, kick = plant.input("u", 0, "1"), plant.input("v", 0, "1"), plant.disturbance("kick", 0, "1")
    x, w = plant.state("x", 0, "1"), plant.state("w", 0, "1")
    plant.derivative(x, (plant.delayed(u, 0.37) + 0.5 * v + kick - x) / 2)
    plant.derivative(w, (v - 0.7 * plant.delayed(u, 1.2) + kick - w) / 3)
    plant.output("y", x + 0.05 * plant.delayed(v, 0.25), "1")
    plant.output("z", w, "1", analyser_period=0.45)
    plant, generator, verdicts = plant.build(bl.Defaults(period=0.1)), np.random.default_rng(2), set()
    for _ in range(20):
        first, second = (
            {
                "kc": 10 ** generator.uniform(0, 0.8),
                "ti": generator.uniform(2, 9),
                "period": (every := int(generator.integers(1, 13))) / 10,
                "phase": generator.integers(every) / 10,
            }
            for _ in "yz"
        )
        structure = loops(
            bl.Loop(cv="y", mv="u", td=generator.uniform(0.01, 0.2), **first),
            bl.Loop(cv="z", mv="v", delay=generator.integers(1, every + 1) / 10, **second),
        )
        model, pulse = linearise(plant, structure), bl.Disturbance(name="kick", value=1e-40, until=0.3)
        span = 75 / max(abs(model.growth_rate), 0.02)
        run = bl.simulate(
            bl.Scenario(
                plant=plant,
                structure="s",
                structures={"s": structure},
                duration=2 * span,
                disturbances=[pulse],
            )
        )
        size = np.hypot(run["y"], run["z"]) * np.exp(-model.growth_rate * run.time)
        early, late = (size[abs(run.time / span - at) < 0.25].max() for at in (0.75, 1.75))
        lags = (model.growth_rate - model.eigenvalues.real) * span
        rival = max(lags[lags < 10])  # a mode that is nearly as slow may still be the larger one
        assert -rival - 0.05 < np.log(late / early) < 0.05  # of a growth or decay by up to e⁷⁵
        verdicts.add(model.stable)
    assert verdicts == {True, False}


@pytest.mark.parametrize("periods", [40, 300, 20_000])
def test_a_dead_time_of_any_length_has_its_ultimate_gain(periods):
    """For an integrator it is 2 sin(π/(4n + 2)), per period."""
    plant = single(1, gain=1, integrating=True, dead_time=periods)
    for share in (0.9999, 1.0001):
        kc = share * 2 * np.sin(np.pi / (4 * periods + 2))
        assert linearise(plant, loops(bl.Loop(cv="y", mv="u", kc=kc))).stable == (share < 1)


def resonant(dead_time):
    """Its gain is 5 at 1 rad/s, where a long dead time gives it every phase, and 1 at rest."""
    plant = bl.PlantBuilder("resonant", time_unit="s")
    x, v = plant.state("x", 0, "1"), plant.state("v", 0, "1")
    plant.derivative(x, v)
    plant.derivative(v, plant.delayed(plant.input("u", 0, "1"), dead_time) - x - 0.2 * v)
    plant.output("y", x, "1")
    return plant.build(bl.Defaults(period=0.5))


def test_a_pade_term_never_decides_unannounced():
    gentle, harsh = (loops(bl.Loop(cv="y", mv="u", kc=kc)) for kc in (0.15, 0.25))
    for dead_time in (60, 100, 103, 106):
        assert linearise(resonant(dead_time), gentle).stable
        assert not linearise(resonant(dead_time), harsh).stable
    assert linearise(resonant(5000), gentle).stable
    with pytest.warns(UserWarning, match="10,000 control periods is taken as a Padé term"):
        _ = linearise(resonant(5000), harsh).stable


def test_periods_that_hardly_repeat_are_judged_or_announced():
    plant = transfer_plant(
        {f"y{n}": {f"u{n}": Transfer(gain=1, lags=5)} for n in range(3)}, time_unit="s", period=0.1
    )

    def model(share):
        tuned = {0: (share / np.tanh(0.37), 3.7), 1: (1, 4.1), 2: (1, 4.3)}
        return linearise(
            plant, loops(*(bl.Loop(cv=f"y{n}", mv=f"u{n}", kc=k, period=h) for n, (k, h) in tuned.items()))
        )

    assert (model(0.98).stable, model(1.02).stable) == (True, False)
    with pytest.warns(UserWarning, match="do not repeat"):
        _ = model(1.00001).stable


def test_tune_refuses_a_base_that_its_sampling_makes_unstable():
    plant = transfer_plant(
        {"y": {"u": Transfer(gain=1, lags=5)}, "z": {"v": Transfer(gain=1, lags=5)}},
        time_unit="s",
        period=0.1,
    )
    assert design.tune(plant, "z:v", loops(bl.Loop(cv="y", mv="u", kc=9, period=1))).loops[1].kc > 0
    with pytest.raises(bl.SimulationError, match="no stable PI tuning"):
        design.tune(plant, "z:v", loops(bl.Loop(cv="y", mv="u", kc=11, period=1)))


def test_the_loop_at_a_pade_term_has_the_closed_form_of_a_sampled_lag():
    builder = bl.PlantBuilder("late", time_unit="s")
    valve, state = builder.input("u", 0, "1"), builder.state("x", 0, "1")
    builder.derivative(state, (builder.delayed(valve, 400) - state) / 100)
    builder.output("y", state, "1")
    structure = bl.Structure(loops=[bl.Loop(cv="y", mv="u", kc=0.3)])
    loop = bl.design.linearise(builder.build(bl.Defaults(period=1)), structure)._loop
    z, pole = np.exp(1j * np.array([0.003, 0.01])), np.exp(-0.01)
    gain = 0.3 * (1 - pole) / (z - pole)
    # At these frequencies the Padé term is the dead time to four digits.
    assert loop._at_pade_terms(z)[2].ravel() == pytest.approx(-gain / (1 + gain * z**-400), rel=1e-4)
