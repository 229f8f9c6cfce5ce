import csv
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

import bumpless as bl
from bumpless.bpsim import bioethanol, thermochemistry
from bumpless.bpsim.reformer import REFORMING
from bumpless.bpsim.shift import SHIFT
from bumpless.bpsim.stack import stack_voltage
from bumpless.controllers.library import builtin_structures, resolve_structure
from bumpless.model.plant import symbols

DATA = Path(__file__).parents[1] / "data" / "bps"
with (DATA / "derivatives.csv").open(encoding="utf-8") as file:
    CASES = {row.pop("case"): {key: float(x) for key, x in row.items()} for row in csv.DictReader(file)}
ATOMS = {  # C, H, O, N
    "C2H5OH": (2, 6, 1, 0),
    "CH3CHO": (2, 4, 1, 0),
    "H2O": (0, 2, 1, 0),
    "H2": (0, 2, 0, 0),
    "CO": (1, 0, 1, 0),
    "CO2": (1, 0, 2, 0),
    "CH4": (1, 4, 0, 0),
    "O2": (0, 0, 2, 0),
    "N2": (0, 0, 0, 2),
}


@pytest.fixture(scope="module")
def plant():
    return bioethanol()


def parts(plant):
    return plant.states, plant.inputs, plant.disturbances, plant.parameters


def arguments(plant, values):
    return [[values.get(signal.tag, signal.nominal) for signal in part] for part in parts(plant)]


def evaluate(plant, values):
    """The derivatives as `ddt_<state>`, and the outputs."""
    rates, outputs = plant.equations(*arguments(plant, values))
    names = [f"ddt_{state.tag}" for state in plant.states] + [output.tag for output in plant.outputs]
    return dict(zip(names, rates.nonzeros() + outputs.nonzeros(), strict=True))


def enthalpy(temperature, **flows):
    return float(thermochemistry.Gas.of(thermochemistry.mixture(**flows)).enthalpy(temperature))


def test_the_catalogue_has_it_with_the_papers_signals_first(plant):
    assert bl.load_plant("BPS") is plant
    assert [output.tag for output in plant.outputs[:19]] == [f"y{n}" for n in range(1, 20)]
    assert (len(plant.states), len(plant.inputs), len(plant.disturbances)) == (91, 11, 2)
    assert all(part.unit and part.source.startswith(("assumed", "published")) for part in plant.parameters)


@pytest.mark.parametrize("case", CASES)
def test_derivatives_and_outputs_match_a_second_implementation(plant, case):
    found = evaluate(plant, CASES[case])
    names = [name for name in found if name in CASES[case]]
    assert len(names) == 91 + 19
    np.testing.assert_allclose([found[x] for x in names], [CASES[case][x] for x in names], 1e-8, 1e-8)


@pytest.mark.parametrize("case", CASES)
def test_elements_are_conserved_from_the_feed_to_the_anodes_vent(plant, case):
    at = CASES[case] | evaluate(plant, CASES[case])
    atoms = {species: np.array(counts) for species, counts in ATOMS.items()}
    anode = {species: at[f"anode_n_{species}"] for species in atoms}
    total = sum(anode.values())
    fed = at["u11"] * (at["d1"] * atoms["C2H5OH"] + (1 - at["d1"]) * atoms["H2O"]) + at["u1"] * atoms["H2O"]
    fed += at["u5"] * (atoms["O2"] + 3.76 * atoms["N2"])
    vented = at["y4"] * sum(moles / total * atoms[species] for species, moles in anode.items())
    used = 381 * at["d2"] / (2 * 96485) * min(1, anode["H2"] / total / 0.002) * atoms["H2"]
    holdups = [state.tag for state in plant.states if "_n_" in state.tag]
    stored = sum(at[f"ddt_{tag}"] * atoms[tag.partition("_n_")[2]] for tag in holdups)
    np.testing.assert_allclose(stored, fed - vented - used, atol=1e-12)


@pytest.mark.parametrize("case", [case for case in CASES if case != "burner_short_of_O2"])
def test_energy_is_conserved_over_beds_coolers_and_furnace(plant, case):
    at = CASES[case] | evaluate(plant, CASES[case])
    stored = 1000 * sum(at[f"ddt_{part}_T"] for part in ("burner", "jacket1", "jacket2", "jacket3", "heater"))
    for bed, cells, capacity in (("esr", 3, 15000), ("hts", 1, 20000), ("lts", 2, 5000), ("prox", 2, 3000)):
        for cell in (f"{bed}{n + 1}" for n in range(cells)):
            gained = {species: at.get(f"ddt_{cell}_n_{species}", 0) for species in ATOMS}
            stored += capacity * at[f"ddt_{cell}_T"] + enthalpy(at[f"{cell}_T"], **gained)

    def drawn(volume, flow):
        moles = {species: at[f"{volume}_n_{species}"] for species in ATOMS}
        return {species: flow * x / sum(moles.values()) for species, x in moles.items()}

    off_gas, fuel = drawn("anode", at["y4"]), at["u3"] + at["u11"]
    liquids = -277.6e3 * at["d1"] * fuel - 285.83e3 * ((1 - at["d1"]) * fuel + at["u1"])
    air = enthalpy(298.15, O2=1, N2=3.76) * (at["u4"] + at["u5"])
    burner = {"C2H5OH": at["d1"] * at["u3"], "H2O": (1 - at["d1"]) * at["u3"]}
    burner |= {"O2": at["u4"], "N2": 3.76 * at["u4"]}
    c, h, o, n = sum((off_gas[x] + burner.get(x, 0)) * np.array(counts) for x, counts in ATOMS.items())
    exhaust = enthalpy(at["y2"], CO2=c, H2O=h / 2, O2=(o - 2 * c - h / 2) / 2, N2=n / 2)
    to_stack = enthalpy(at["y8"], **drawn("prox2", at["u10"])) - enthalpy(353.15, **off_gas)
    cooling = 1.5 * (at["prox1_T"] + at["prox2_T"] - 2 * 353.15)
    assert stored == pytest.approx(liquids + air - exhaust - to_stack - cooling, abs=1e-5)  # W, of 1e5


def test_the_stored_nominal_point_is_solved_for_again(plant):
    """From a guess 5 % off, with the five stabilised outputs at their design values."""
    x, u = symbols(plant.states), symbols(plant.inputs[6:])
    _, inputs, loads, parameters = arguments(plant, {})
    rates, y = plant.equations(x, ca.vertcat(*inputs[:6], u), loads, parameters)
    targets = [1.6, 1.5, 1.4, 1.3, 381 * 60 / (2 * 96485 * 0.9)]
    residual, unknowns = ca.vertcat(rates, y[14:19] - ca.DM(targets)), ca.vertcat(x, u)
    newton = ca.Function("newton", [unknowns], [residual, ca.jacobian(residual, unknowns)])
    stored = np.array([part.nominal for part in (*plant.states, *plant.inputs[6:])])
    point = stored * np.random.default_rng(1).uniform(1.049, 1.051, stored.size)
    for _ in range(40):
        value, slope = (matrix.full() for matrix in newton(point))
        point -= np.clip(np.linalg.solve(slope, value.ravel()), -0.2 * point, 0.2 * point)
    np.testing.assert_allclose(point, stored, rtol=1e-8)


def test_jacobians_are_finite_at_shut_valves_and_at_the_ends_of_every_range(plant):
    variables = [symbols(part) for part in parts(plant)]
    everything = ca.vertcat(*plant.equations(*variables))
    slopes = ca.Function("slopes", variables, [everything, ca.jacobian(everything, ca.vertcat(*variables))])
    ranged = (*plant.inputs, *plant.disturbances)
    points = [{part.tag: end} for part in ranged for end in (part.low, part.high)]
    points += [{valve.tag: 0.0} for valve in plant.inputs]
    points += [{part.tag: getattr(part, end) for part in ranged} for end in ("low", "high")]
    points.append({valve.tag: 0.0 for valve in plant.inputs})
    for start in ("nominal", "anode_no_outflow", "anode_starved"):
        for point in points:
            results = slopes(*arguments(plant, CASES[start] | point))
            assert all(result.is_regular() for result in results), (start, point)


def test_the_large_gains_have_the_papers_signs(plant):
    own, published = bl.design.plant_gains(plant), bl.design.load_gains(DATA / "published_gains.csv")
    assert (own.outputs, own.inputs + own.disturbances) == (published.outputs, published.inputs)
    ours, theirs = np.hstack([own.G, own.D]), published.G
    large = np.abs(theirs) >= 0.25
    misses = np.argwhere(large & (np.sign(ours) != np.sign(theirs)))
    assert large.sum() == 33
    assert [(own.outputs[i], published.inputs[j]) for i, j in misses] == [("y2", "d2")]


@pytest.mark.parametrize(
    ("reaction", "kelvin", "constant"),
    [
        (SHIFT, 500, 137.7),
        (SHIFT, 700, 9.433),
        (SHIFT, 960, 1.711),
        (REFORMING, 800, 0.03175),
        (REFORMING, 960, 8.583),
    ],
    ids=lambda value: "" if isinstance(value, thermochemistry.Gas) else None,
)
def test_equilibrium_constants(reaction, kelvin, constant):
    assert float(thermochemistry.equilibrium_constant(reaction, kelvin)) == pytest.approx(constant, rel=5e-4)


def test_the_polarisation_curve():
    builder, current = bl.PlantBuilder("stack", time_unit="s"), ca.SX.sym("current")
    voltage = stack_voltage(builder, current, hydrogen=1.5, oxygen=0.2, cathode=2.0)
    builder.output("cell", ca.substitute(voltage, current, builder.input("amperes", 0, "A")) / 381, "V")
    stack = builder.build(bl.Defaults(period=1))
    curve = [evaluate(stack, {"amperes": 280 * density})["cell"] for density in (0, 0.1, 0.2, 0.5, 1)]
    assert curve == pytest.approx([0.9506, 0.8114, 0.7500, 0.6737, 0.5644], abs=5e-5)


def test_design_on_the_models_own_gains_is_as_the_manual_says(plant):
    gains = bl.design.plant_gains(plant, disturbances="d2")
    core = {("y1", "u3"), ("y10", "u4"), ("y13", "u6")}
    for loops in range(3, 7):
        best = bl.design.nominal_structures(gains, loops, require="y10,y13", screen="eigenvalues", top=1)
        assert set(best.candidates[0].pairs) == core.union(
            [("y2", "u2"), ("y8", "u5"), ("y4", "u1")][: loops - 3]
        )
    for name, structure in builtin_structures(plant).items():
        if name != "stabilising":
            loops = [loop for loop in resolve_structure(plant, name) if loop.mv in gains.inputs]
            assert bl.design.analyze(gains, [(loop.cv, loop.mv) for loop in loops]).dic == "yes", structure
