"""A small model predictive controller that takes over NC5's set points, through the stepping interface.

NC5 alone comes within a few kPa of the pressure limit after idv1. This controller predicts with the step
responses of the linearised closed loop (dynamic matrix control), and trades production for pressure.
"""

import numpy as np
from scipy import linalg, optimize

import bumpless as bl

INTERVAL_H = 0.1
HORIZON = 30  # intervals that it looks ahead
SIGNALS = ("xmeas7", "xmeas17")  # reactor pressure in kPa, and production in m³/h
TOLERATED_ERROR = np.array([50, 1.0])
TOLERATED_MOVE = np.array([20, 0.05])
SETPOINT_RANGE = np.array([150, 2.0])


def step_responses(plant, count):
    """[interval][output][set point], by exact discretisation of the linear model."""
    setpoints = [f"{signal}.sp" for signal in SIGNALS]
    model = bl.design.linearise(plant, "NC5", inputs=setpoints, outputs=SIGNALS).state_space()
    size = len(model.A)
    advance = linalg.expm(np.block([[model.A, model.B], [np.zeros((2, size + 2))]]) * INTERVAL_H)
    state, responses = np.vstack([np.zeros((size, 2)), np.eye(2)]), []
    for _ in range(count):
        state = advance @ state
        responses.append(np.hstack([model.C, model.D]) @ state)
    return np.array(responses)


class PredictiveController:
    def __init__(self, plant):
        self.target = np.array([plant.operating_point()[signal] for signal in SIGNALS])
        self.responses = step_responses(plant, 10 * HORIZON)
        self.offsets = np.zeros(2)
        self.expected = np.zeros((len(self.responses), 2))  # what past moves will still bring about

    def moves(self, readings):
        """The one move that is best over the horizon, if the unexplained error stays as it is."""
        unexplained = np.array([readings[signal] for signal in SIGNALS]) - self.target - self.expected[0]
        self.expected = np.vstack([self.expected[1:], self.expected[-1:]])
        errors = (self.expected[:HORIZON] + unexplained) / TOLERATED_ERROR
        effects = self.responses[:HORIZON] / TOLERATED_ERROR[:, None]
        move = optimize.lsq_linear(
            np.vstack([effects.reshape(-1, 2), np.diag(1 / TOLERATED_MOVE)]),
            np.concatenate([-errors.ravel(), [0, 0]]),
            bounds=(-SETPOINT_RANGE - self.offsets, SETPOINT_RANGE - self.offsets),
        ).x
        self.offsets += move
        self.expected += self.responses @ move
        return {
            f"{signal}.sp": value for signal, value in zip(SIGNALS, self.target + self.offsets, strict=True)
        }


def main():
    upset = bl.Disturbance(name="idv1", at="2 h")
    scenario = bl.Scenario(plant="te", structure="NC5", duration="30 h", disturbances=[upset])
    stepper, controller = bl.Stepper(scenario, interval=INTERVAL_H), PredictiveController(bl.load_plant("te"))
    while not stepper.done:
        stepper.step(controller.moves(stepper.readings))

    for name, run in (("NC5 alone", bl.simulate(scenario)), ("with MPC", stepper.result())):
        peak, production = run["xmeas7.true"].max(), run.mean("xmeas17")
        print(f"{name:10} {run.outcome}; peak {peak:.0f} kPa, mean production {production:.2f} m³/h")


if __name__ == "__main__":
    main()
