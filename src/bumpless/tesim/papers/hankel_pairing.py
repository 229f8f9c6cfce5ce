"""Alvarez and Espinosa (2012): relative gains, Hankel weights and pairings of their systems SI and SII."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cache

import numpy as np

from bumpless.design.dynamics.linear import LinearModel
from bumpless.design.measures.gains import Gains
from bumpless.design.measures.interaction import rga
from bumpless.design.structures.hankel import HankelStage, hankel_pairing
from bumpless.design.structures.pairing import best_pairings
from bumpless.papers.records import Curve, Plot
from bumpless.papers.worksheet import Worksheet, loops
from bumpless.tesim.hankel_systems import hankel_system

_SAMPLE_TIME = "1 h"
_FREQUENCIES = np.logspace(-3, 1, 120)  # rad/h
_OUTPUTS, _INPUTS = ([f"{letter}{n}" for n in range(1, 6)] for letter in "yu")


def compute(sheet: Worksheet) -> None:
    systems = {name: hankel_system(name) for name in ("SI", "SII")}
    models = {name: model for name, (model, _) in systems.items()}
    sheet.compare("orders", lambda name, _: len(models[name].state_space(pade_order=0).A))
    _relative_gains(sheet, models["SI"], models["SII"])
    found = {
        name: hankel_pairing(model, _SAMPLE_TIME, scales=ranges) for name, (model, ranges) in systems.items()
    }
    sheet.compare("energy", lambda name, _: 100 * found[name].stages[0].energy)
    _weights(sheet, "table-3", *systems["SI"])
    _weights(sheet, "table-4", *systems["SII"])

    def partner(name: str, output: str) -> str:
        model = models[name]
        moved = dict(found[name].pairs).get(model.outputs[_OUTPUTS.index(output)])
        return _INPUTS[model.inputs.index(moved)] if moved else "none"

    sheet.compare("pairings", partner)


def _relative_gains(sheet: Worksheet, outer: LinearModel, flows: LinearModel) -> None:
    gains = Gains(outer.steady_gains(), outputs=_OUTPUTS, inputs=_INPUTS)
    steady, second = rga(gains), rga(outer.response(_FREQUENCIES))[:, 1, 1]
    sheet.compare("rga-si", lambda y, u: steady[_OUTPUTS.index(y), _INPUTS.index(u)])
    answers: dict[str, str | bool] = {
        "pairing of SI": loops(best_pairings(gains, screen="none", method="assignment")[0].pairs),
        "relative gains of SII are I": np.allclose(rga(flows.steady_gains()), np.eye(len(_INPUTS))),
        "that of y2:u2 drifts from 1": bool(abs(second[-1] - 1) > abs(steady[1, 1] - 1)),
    }
    curves = [
        Curve("real part", _FREQUENCIES, second.real),
        Curve("distance from 1", _FREQUENCIES, abs(second - 1)),
    ]
    plot = Plot("Figure 4: the relative gain of y2:u2 in SI", "frequency, rad/h", curves, logarithmic_x=True)
    sheet.compare("rga-pairings", lambda row, _: answers[row], [plot])


def _weights(sheet: Worksheet, key: str, model: LinearModel, ranges: Mapping[str, float]) -> None:
    printed = sheet.published(key)

    @cache
    def stage(numbers: tuple[int, ...]) -> HankelStage:
        inputs, outputs = (tuple(names[n - 1] for n in numbers) for names in (model.inputs, model.outputs))
        scales = {name: ranges[name] for name in inputs + outputs}
        return hankel_pairing(
            replace(model, inputs=inputs, outputs=outputs), _SAMPLE_TIME, scales=scales
        ).stages[0]

    def weight(row: str, number: str) -> float:
        left = stage(tuple(int(column) for other, column in printed if other == row))
        if row.endswith("y"):
            return left.output_weights[model.outputs[int(number) - 1]]
        return left.input_weights[model.inputs[int(number) - 1]]

    sheet.compare(key, weight)
