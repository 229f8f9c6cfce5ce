"""What may and may not keep a plant from rest, and the advice that a plant file gets."""

import pytest

import bumpless as bl
from bumpless import design

HEAD = 'time_unit = "min"\nperiod = 0.1\ninputs.u = { value = 50, limits = [0, 100] }\n'
LAG = 'parameters.K = 1\nstates.x = { value = 50, rate = "K * u - x" }\noutputs.y = { of = "x" }\n'
PI = bl.Loop(cv="y", mv="q", kc=1, ti=1)


@pytest.fixture
def plant_of(tmp_path):
    def load(text, head=HEAD):
        (tmp_path / "plant.toml").write_text(head + text)
        return bl.load_plant(tmp_path / "plant.toml")

    return load


def steadily(plant, gain, *blocks):
    structures, parameters = {"s": bl.Structure(blocks=blocks)}, {"K": gain}
    settings = {"structure": "s", "structures": structures, "start": "steady", "duration": 1}
    return bl.simulate(bl.Scenario(plant=plant, parameters=parameters, **settings))


@pytest.mark.filterwarnings("ignore:.* frozen at t = 2")
@pytest.mark.parametrize("steady", ["[steady]", '[steady]\nhold = ["t"]'])
def test_a_clock_and_a_totaliser_need_not_rest(plant_of, steady):
    counters = 'states.t = { value = 2, rate = "1" }\nstates.total = { value = 0, rate = "x" }\n'
    plant = plant_of(counters + LAG.replace("- x", "- x + t") + steady)
    assert [plant.operating_point()[tag] for tag in ("t", "total", "x")] == pytest.approx([2, 0, 52])
    model = design.linearise(plant, parameters={"K": 2})
    assert (model.point["t"], model.point["x"]) == pytest.approx((2, 102))
    assert model.eigenvalues == pytest.approx([-1]) and model.steady_gains()[0, 0] == pytest.approx(2)
    structures = {"s": design.tune(plant, "y:u")}
    campaign = bl.Campaign(plant=plant, structure="s", structures=structures, seeds=1, faults=[])
    assert bl.validate(campaign, workers=1).passed


def test_a_washout_is_not_taken_for_the_operating_point(plant_of):
    plant = plant_of(
        'states.X = { value = 1, rate = "(0.6 * S / (0.2 + S) - u / 100) * X" }\n'
        'states.S = { value = 5, rate = "u / 100 * (10 - S) - 1.2 * S / (0.2 + S) * X" }\n'
        'outputs.y = { of = "X" }\n[steady]'
    )
    assert [plant.operating_point()[tag] for tag in "SX"] == pytest.approx([1, 4.5])  # growth = dilution
    with pytest.warns(UserWarning, match="rests at x = 50, far from its stated value, and is unstable"):
        plant_of('states.x = { value = 5, rate = "x - u" }\noutputs.y = { of = "x" }\n[steady]')


def test_a_steady_start_names_the_block_in_its_way(plant_of):
    plant = plant_of(LAG)
    curve = bl.Characteriser(output="u", of="q", points=[(0, 0), (50, 20), (100, 100)])
    with pytest.raises(bl.InputError, match="needs u = 125, beyond the end of its curve"):
        steadily(plant, 0.4, PI, curve)
    latch = bl.Override(output="u", of="q", watch="q", engage=60, release=55, value=0)
    with pytest.raises(bl.InputError, match=r"override of u would latch .* q is 62\.5 and engage is 60"):
        steadily(plant, 0.8, PI, latch)


def test_linearise_warns_of_an_override_in_force(plant_of):
    blocks = [
        PI,
        bl.Formula(output="most", formula=60),
        bl.Selector(output="u", pick="low", of=["q", "most"]),
    ]
    with pytest.warns(UserWarning, match="most overrides q at the steady state"):
        design.linearise(plant_of(LAG), bl.Structure(blocks=blocks), parameters={"K": 0.8})


@pytest.mark.parametrize("start", [0, 50])
def test_a_position_in_another_unit_cannot_stick(plant_of, start):
    def stuck(factor):
        head = HEAD.replace("value = 50,", f'value = {start}, position = "s",')
        stem = f'states.s = {{ value = {start * factor}, rate = "{factor} * u - s" }}\noutputs.s = {{}}'
        faults = [bl.Fault(kind="stuck", target="u")]
        return bl.simulate(bl.Scenario(plant=plant_of(stem, head), duration=1, faults=faults))["u"][-1]

    assert stuck(1) == start
    with pytest.raises(bl.InputError, match="write that state in the unit of u"):
        stuck(0.01)


def test_a_run_advises_only_functions_that_a_file_has(plant_of):
    plant = plant_of(LAG.replace("K * u - x", "sqrt(u - 25) - x / 10"))
    with pytest.raises(bl.SimulationError, match=r"as in max\(x, 1e-12\)"):
        bl.simulate(bl.Scenario(plant=plant, duration=1, manual=[bl.Manual(loop="u", value=0)]))
