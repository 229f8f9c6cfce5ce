import numpy as np
import pytest

import bumpless as bl

PI = bl.Loop(cv="y", mv="wish", kc=0.3, ti=2, setpoint=2)
SCHEDULE = {"of": "wish", "at": [0, 9], "kc_factors": [1, 2]}
PASSED_ON = bl.Formula(output="u", formula="wish")
STRUCTURES = {
    "compensators": [
        bl.Filter(output="seen", of="y", lag=1),
        PI.replace(cv="seen"),
        bl.LeadLag(output="led", of="wish", lead=1, lag=2, gain=3),
        bl.DeadTime(output="u", of="led", time=0.75),
    ],
    "loop": [PI.replace(td=0.1, setpoint_weight=0.2, derivative_weight=0.5, schedule=SCHEDULE), PASSED_ON],
    "curves": [
        PI,
        bl.DeadBand(output="gapped", of="wish", width=1, centre=1),
        bl.Characteriser(output="u", of="gapped", points=[(0, 0), (1, 1), (2, 9)]),
    ],
    "gap": [bl.DeadBand(output="seen", of="y", width=0.5, centre=1), PI.replace(cv="seen"), PASSED_ON],
    "inside": [
        bl.DeadBand(output="seen", of="y", width=9, centre=0.3),
        bl.Formula(output="u", formula="4 - 0.8 * (seen - 0.3)"),
    ],
    "interlock": [PI, bl.Interlock(output="u", of="wish", when="y > 3", value=0)],
}


@pytest.fixture(scope="module")
def plant():
    builder = bl.PlantBuilder("gain", time_unit="s")
    u, k, x = builder.input("u", 1, "1"), builder.parameter("k", 1, "1"), builder.state("x", 1, "1")
    builder.derivative(x, k * u - x)
    builder.output("y", x, "1")
    return builder.build(bl.Defaults(period=0.1))


@pytest.mark.parametrize("name", STRUCTURES)
def test_each_block_rests_at_another_steady_state(plant, scenario, name):
    run = bl.simulate(scenario(STRUCTURES[name], plant=plant, start="steady", parameters={"k": 0.5}))
    np.testing.assert_allclose(run["u"], 4.5 if name == "gap" else 4, atol=1e-7)  # the solver's tolerance
    assert not run.events


@pytest.mark.parametrize(("most", "warns"), [(3, True), (5, False)])
@pytest.mark.parametrize("by_a_loop", [True, False])
def test_an_override_that_would_take_over_is_reported(plant, scenario, most, warns, by_a_loop):
    loop = PI.replace(mv="cap", setpoint=str(most / 2))
    cap = loop if by_a_loop else bl.Formula(output="cap", formula=str(most))
    blocks = [PI, cap, bl.Selector(output="u", pick="low", of=["wish", "cap"])]
    run = bl.simulate(scenario(blocks, plant=plant, start="steady", parameters={"k": 0.5}))
    assert any("cap overrides wish" in event.text for event in run.events) == warns
    assert (abs(run["y"][-1] - 2) > 0.1) == warns
