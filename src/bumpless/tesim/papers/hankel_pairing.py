"""Alvarez and Espinosa (2012): relative gains, Hankel weights and pairings of their systems SI and SII."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bumpless import design
from bumpless.papers.records import Curve, Plot
from bumpless.papers.worksheet import Worksheet, loops
from bumpless.tesim.hankel_systems import hankel_system

_SAMPLE_TIME, _ROUNDS = "1 h", 4
_FREQUENCIES = np.logspace(-3, 1, 120)  # rad/h
_OUTPUTS, _INPUTS = ([f"{letter}{n}" for n in range(1, 6)] for letter in "yu")


def compute(sheet: Worksheet) -> None:
    systems = {name: hankel_system(name) for name in ("SI", "SII")}
    models = {name: model for name, (model, _) in systems.items()}
    sheet.compare("orders", lambda name, _: len(models[name].state_space(pade_order=0).A))
    _relative_gains(sheet, models["SI"], models["SII"])
    found = {
        name: design.hankel_pairing(model, _SAMPLE_TIME, scales=ranges)
        for name, (model, ranges) in systems.items()
    }
    sheet.compare("energy", lambda name, _: 100 * found[name].stages[0].energy)
    _weights(sheet, "table-3", *systems["SI"])
    _weights(sheet, "table-4", *systems["SII"])

    def partner(name: str, output: str) -> str:
        model = models[name]
        moved = dict(found[name].pairs).get(model.outputs[_OUTPUTS.index(output)])
        return _INPUTS[model.inputs.index(moved)] if moved else "none"

    sheet.compare("pairings", partner)


def _relative_gains(sheet: Worksheet, outer: design.LinearModel, flows: design.LinearModel) -> None:
    gains = design.Gains(outer.steady_gains(), outputs=_OUTPUTS, inputs=_INPUTS)
    steady, second = design.rga(gains), design.rga(outer.response(_FREQUENCIES))[:, 1, 1]
    sheet.compare("rga-si", lambda y, u: steady[_OUTPUTS.index(y), _INPUTS.index(u)])
    answers: dict[str, str | bool] = {
        "pairing of SI": loops(design.best_pairings(gains, screen="none", method="assignment")[0].pairs),
        "relative gains of SII are I": np.allclose(design.rga(flows.steady_gains()), np.eye(len(_INPUTS))),
        "that of y2:u2 drifts from 1": bool(abs(second[-1] - 1) > abs(steady[1, 1] - 1)),
    }
    curves = [
        Curve("real part", _FREQUENCIES, second.real),
        Curve("distance from 1", _FREQUENCIES, abs(second - 1)),
    ]
    plot = Plot("Figure 4: the relative gain of y2:u2 in SI", "frequency, rad/h", curves, logarithmic_x=True)
    sheet.compare("rga-pairings", lambda row, _: answers[row], [plot])


def _weights(sheet: Worksheet, key: str, model: design.LinearModel, ranges: Mapping[str, float]) -> None:
    """Each round's weights, for the signals that the paper still has in that round."""
    printed, ours = sheet.published(key), {}
    for count in range(1, _ROUNDS + 1):
        of_outputs, of_inputs = f"round {count} y", f"round {count} u"
        left = {str(at + 1): at for at in range(len(model.inputs)) if (of_outputs, str(at + 1)) in printed}
        inputs, outputs = (
            tuple(names[at] for at in left.values()) for names in (model.inputs, model.outputs)
        )
        scales = {name: ranges[name] for name in inputs + outputs}
        smaller = replace(model, inputs=inputs, outputs=outputs)
        stage = design.hankel_pairing(smaller, _SAMPLE_TIME, scales=scales).stages[0]
        ours[of_outputs] = {column: stage.output_weights[model.outputs[at]] for column, at in left.items()}
        ours[of_inputs] = {column: stage.input_weights[model.inputs[at]] for column, at in left.items()}
    sheet.compare(key, lambda row, column: ours[row][column])
