import math

import numpy as np
import pytest

import bumpless as bl


def build(*, lag=1.0, tags=("U_In", "TC1"), start=1.0, sensor=None, limit=None, **defaults):
    """One lag, or with no `lag` a plant without states. It has no noise and no limits unless asked."""
    plant = bl.PlantBuilder("Odd one", time_unit="s")
    value = plant.input(tags[0], 1, "") + (load := plant.disturbance("Load", 0, ""))
    if lag:
        state = plant.state("X", start, "")
        plant.derivative(state, (value - state) / lag)
        value = state
    reading = plant.output(tags[1], value, "", **sensor or {})
    plant.total("per_load", reading, "", per=plant.output("load_meter", load, ""))
    if limit:
        plant.limit(reading, "too far", **limit)
    return plant.build(bl.Defaults(**{"period": 0.1} | defaults))


def loaded(plant, **settings):
    return bl.Scenario(plant=plant, duration=2, disturbances=[{"name": "LOAD", "value": 1}], **settings)


@pytest.mark.parametrize("integrator", ["native", "cvodes", "scipy"])
def test_a_plant_without_states_runs_under_every_integrator(integrator):
    assert bl.simulate(loaded(build(lag=None), integrator=integrator))["tc1"][-1] == 2


def test_a_stiff_plant_needs_no_remedy():
    for scenario in (
        loaded(build(lag=1e-7)),
        loaded(build(lag=1e-7), integrator="cvodes"),
        loaded(build(lag=1e-7, stepper="Rosenbrock")),
    ):
        assert bl.simulate(scenario)["TC1"][-1] == pytest.approx(2)


@pytest.mark.parametrize("tags", [("U_In", "TC1"), ("in", "lambda"), ("ΔP", "\N{MICRO SIGN}1")])
def test_any_tag_can_stand_in_a_formula(tags):
    law = bl.Formula(output=tags[0].lower(), formula=f"2 - {tags[1].upper()}")
    run = bl.simulate(loaded(build(tags=tags), structure="law", structures={"law": {"blocks": [law]}}))
    np.testing.assert_allclose(run[tags[0]], 2 - run[tags[1]])


def test_a_ratio_total_with_a_zero_divisor_is_undefined_in_a_study_as_in_a_run():
    scenario = loaded(build(lag=None))
    result = bl.run_study(bl.Study(scenario, runs=1, **{"disturbances.1.value": {"each": [0, 1]}}))
    np.testing.assert_allclose(result.numbers("per_load"), [math.nan, 2], equal_nan=True)
    assert set(result.to_pandas()["outcome"]) == {"completed"}


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        ({"stepper": "rk45"}, 'stepper: unknown choice "rk45"'),
        ({"released_valves": "return"}, "choose from nominal, hold"),
        ({"period": 0}, "period: it must be above zero"),
        ({"switch_ramp": "2 fortnights"}, "switch_ramp: .*time unit"),
        ({"start": math.nan}, 'the value of "X" must be a finite number'),
        ({"sensor": {"analyser_period": 0}}, "leave it out for a continuous sensor"),
        ({"sensor": {"noise": "1 %"}}, 'the noise of "TC1" must be a finite number'),
        ({"sensor": {"noise": -1}}, "cannot be negative"),
        ({"sensor": {"scale": 0}}, "must be above zero"),
        ({"limit": {"low": 3, "high": 0}}, "needs low below high"),
        ({"limit": {"high": math.nan}}, "needs low below high"),
    ],
)
def test_a_slip_is_refused_where_it_is_declared(slip, message):
    with pytest.raises(bl.InputError, match=message):
        build(**slip)
