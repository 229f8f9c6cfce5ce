import casadi as ca
import pytest

import bumpless as bl


@pytest.fixture(scope="session")
def evaporator():
    """Newell and Lee's, at the published point, where the level drifts a little."""
    plant = bl.PlantBuilder("evaporator", time_unit="min")
    f2, p100, f200 = (
        plant.input(tag, x, "1", limits=(0, 2 * x)) for tag, x in (("F2", 2), ("P100", 194.7), ("F200", 208))
    )
    feed = plant.disturbance("F1", 10, "kg/min", switched_on=10.2)
    level, x, p = (plant.state(tag, x, "1") for tag, x in (("L2", 1), ("X2", 25), ("P2", 50.5)))
    boiling = 0.5616 * p + 0.3126 * x + 48.43
    vapour = (0.16 * (feed + 50) * (0.1538 * p100 + 90 - boiling) - 0.07 * feed * (boiling - 40)) / 38.5
    condensate = 6.84 * (0.507 * p + 30) / (1 + 6.84 / (0.14 * f200)) / 38.5
    for state, rate, tag in (
        (level, (feed - vapour - f2) / 20, "level"),
        (x, (5 * feed - f2 * x) / 20, "conc"),
        (p, (vapour - condensate) / 4, "pressure"),
    ):
        plant.derivative(state, rate)
        plant.output(tag, state, "1")
    return plant.build(bl.Defaults(period=0.1), at_rest=False)


@pytest.fixture(scope="session")
def reactor():
    """The textbook exothermic tank at its middle steady state, with a jacket that lags behind its coolant."""
    plant = bl.PlantBuilder("reactor", time_unit="min")
    coolant = plant.input("coolant", 300, "K", limits=(250, 350))
    feed = plant.disturbance("feed", 350, "K", switched_on=351)
    transfer = plant.parameter("transfer", 5e4 / 23900, "1/min")
    c, t, jacket = (plant.state(tag, x, "1") for tag, x in (("c", 0.5), ("bulk", 350), ("jacket", 300)))
    rate = 7.2e10 * ca.exp(-8750 / t) * c
    plant.derivative(c, 1 - c - rate)
    plant.derivative(t, feed - t + 5e4 / 239 * rate + transfer * (jacket - t))
    plant.derivative(jacket, (coolant - jacket) / plant.parameter("lag", 0.1, "min"))
    for tag, state in (("T", t), ("Tj", jacket), ("CA", c)):
        plant.output(tag, state, "1")
    plant.steady(hold=["bulk"], free=["coolant"])
    return plant.build(bl.Defaults(period=0.005))
