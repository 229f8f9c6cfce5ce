import pytest

import bumpless as bl


@pytest.fixture(scope="session")
def of_formulas():
    """Makes a study of a plant whose outputs are formulas of drawn parameters, each with a high limit."""

    def study(limits, draws, **settings):
        lines = ['time_unit = "s"', "period = 1", "inputs.u = 0", 'states.x = { value = 0, rate = "u - x" }']
        lines += [f"parameters.{name} = 0" for name in draws]
        lines += [f'outputs.y{n} = {{ of = "{x}", trip_high = {limits[x]} }}' for n, x in enumerate(limits)]
        plant = {"name": "formulas", "text": "\n".join(lines)}
        return bl.Study(plant=plant, parameters=draws, **{"duration": 1, "runs": 200} | settings)

    return study


@pytest.fixture(scope="session")
def deadbeat():
    """Makes a study of a loop that copies each of 20 samples of its sensor's noise into the state."""

    def study(limit, **settings):
        text = f"""
            time_unit = "s"
            period = 1
            inputs.u = 0
            states.x = {{ value = 0, rate = "u" }}
            outputs.y = {{ of = "x", trip_high = {limit}, noise = 1 }}
            structures.P.loops = [{{ cv = "y", mv = "u", kc = 1 }}]
        """
        plant = {"name": "deadbeat", "text": text}
        return bl.Study(plant=plant, structure="P", duration=21, **{"runs": 200} | settings)

    return study
