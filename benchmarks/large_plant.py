"""A plant of 2,002 states."""

import casadi as ca

import bumpless as bl


def tubular_reactor(cells=1000):
    """An exothermic reaction in a cooled tube with dispersion: two states a cell, a jacket and a valve."""
    plant = bl.PlantBuilder("tube", time_unit="min")
    feed = plant.input("feed", 1.0, "m/min", limits=(0.2, 2), scale=0.2)
    coolant = plant.input("coolant", 50, "%", limits=(0, 100), scale=10)
    inlet = plant.disturbance("inlet", 1.0, "mol/L", switched_on=1.1, scale=0.1)
    c, t = plant.states("c", [0.5] * cells, "mol/L"), plant.states("t", [330.0] * cells, "K")
    jacket, opening = plant.state("jacket", 320, "K"), plant.state("opening", 50, "%")

    def carried(x, entering):
        """By flow and dispersion, along 1 m."""
        before, after = ca.vertcat(entering, x[:-1]), ca.vertcat(x[1:], x[-1])
        return feed * cells * (before - x) + 0.002 * cells**2 * (before - 2 * x + after)

    reaction = 1.5 * ca.exp(4000 * (1 / 330 - 1 / t)) * c
    plant.derivative(c, carried(c, inlet) - reaction)
    plant.derivative(t, carried(t, 325) + 40 * reaction + 3 * (jacket - t))
    plant.derivative(jacket, 0.6 * (ca.sum1(t) / cells - jacket) + 0.006 * opening * (300 - jacket))
    plant.derivative(opening, (coolant - opening) / 0.1)
    plant.output("outlet", c[-1], "mol/L", noise=0.001, scale=0.05)
    plant.limit(plant.output("hot_spot", t[cells // 3], "K", noise=0.05, scale=2), "runaway", high=400)
    plant.steady()
    return plant.build(bl.Defaults(period="1 s"))


def under_control(plant):
    """Half an hour with the hot spot held by the coolant, and the outlet by the feed."""
    loops = [
        bl.Loop(cv="hot_spot", mv="coolant", kc=-3, ti=3),
        bl.Loop(cv="outlet", mv="feed", kc=0.3, ti=1),
    ]
    structures = {"both": bl.Structure(loops=loops)}
    upset = bl.Disturbance(name="inlet", at="5 min")
    return bl.Scenario(
        plant=plant, structure="both", structures=structures, duration="30 min", disturbances=[upset]
    )
