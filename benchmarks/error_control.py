"""A study of the exothermic reactor: the error-controlled stepper beside CVODES, at equal accuracy.

The coolant steps by a drawn amount, and the reactor settles, ignites or oscillates. CVODES gets the same
sampled problem in its best form: one compiled CasADi call for each run, with no Python between the periods.
Its tolerance is the loosest, in factors of ten, at which it is as accurate as the stepper.
"""

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp
from timing import timed

import bumpless as bl

PERIOD_MIN, PERIODS, RUNS, CHECKED_RUNS = 0.1, 600, 2048, 16
START = (0.877252946, 324.475443432)  # mol/L and K


def rates(concentration, temperature, coolant, exp=ca.exp):
    """The reactor of Seborg, Edgar, Mellichamp and Doyle, Process Dynamics and Control, example 2.5."""
    reaction = 7.2e10 * exp(-8750 / temperature) * concentration
    heating = 5e4 / 239 * reaction + 5e4 / 23900 * (coolant - temperature)
    return 1 - concentration - reaction, 350 - temperature + heating


def reactor():
    plant = bl.PlantBuilder("reactor", time_unit="min")
    coolant = plant.input("coolant", 300, "K", limits=(250, 350))
    states = plant.state("c", START[0], "mol/L"), plant.state("t", START[1], "K")
    for state, rate in zip(states, rates(*states, coolant), strict=True):
        plant.derivative(state, rate)
    plant.limit(plant.output("temperature", states[1], "K"), "melting", high=900)
    return plant.build(bl.Defaults(period=PERIOD_MIN))


def exact(coolant):
    times = PERIOD_MIN * np.arange(1, PERIODS + 1)
    found = solve_ivp(
        lambda _, x: rates(*x, coolant, np.exp),
        (0, times[-1]),
        START,
        "DOP853",
        times,
        rtol=1e-13,
        atol=1e-16,
    )
    return found.y[1]


def cvodes(tolerance):
    """Restarted at each control instant, as a loop that moves the valves there would have to be."""
    states, coolant = ca.SX.sym("x", 2), ca.SX.sym("coolant")
    problem = {"x": states, "p": coolant, "ode": ca.vertcat(*rates(states[0], states[1], coolant))}
    options = {"reltol": tolerance, "abstol": tolerance * 1e-3, "max_num_steps": 1_000_000}
    solver = ca.integrator("period", "cvodes", problem, 0, PERIOD_MIN, options)
    x, p = ca.MX.sym("x", 2), ca.MX.sym("p")
    run = ca.Function("step", [x, p], [solver(x0=x, p=p)["xf"]]).mapaccum(PERIODS)
    return lambda coolant: run(START, coolant).full()[1]


def main():
    def scenario(coolant):
        step = bl.Manual(loop="coolant", value=coolant, at=0)
        return bl.Scenario(plant=plant, duration=PERIOD_MIN * PERIODS, manual=[step], record_every=PERIOD_MIN)

    plant = reactor()
    study = bl.Study(scenario(300), runs=RUNS, **{"manual.1.value": {"uniform": [295, 310]}})
    seconds, _ = timed(lambda: bl.run_study(study, workers=1), repeats=3)
    coolants = np.linspace(295, 310, CHECKED_RUNS)
    truth = np.array([exact(coolant) for coolant in coolants])
    error = np.abs([bl.simulate(scenario(x))["temperature"][1:] for x in coolants] - truth).max()

    print(f"{'':28}largest error, K   CPU ms a run   times ours")
    print(f"{'Bumpless, a study':28}{error:16.1e}{1e3 * seconds / RUNS:15.2f}{1:13}")
    for tolerance in 10.0 ** -np.arange(6, 14):
        run = cvodes(tolerance)
        theirs, found = timed(lambda run=run: [run(coolant) for coolant in coolants], repeats=3)
        their_error, each = np.abs(found - truth).max(), theirs / CHECKED_RUNS
        label = f"CVODES, rtol {tolerance:.0e}"
        print(f"{label:28}{their_error:16.1e}{1e3 * each:15.2f}{each / (seconds / RUNS):13.0f}")
        if their_error <= error:
            break


if __name__ == "__main__":
    main()
