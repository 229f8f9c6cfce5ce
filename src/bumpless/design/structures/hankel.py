"""Pairing by the singular value decomposition of the Hankel matrix (Alvarez and Espinosa, 2012)."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bumpless.design.dynamics.linear import LinearModel
from bumpless.design.dynamics.systems import sampled, stepwise
from bumpless.model.errors import InputError, at_place, choose
from bumpless.model.solving.steady import Array
from bumpless.model.spec import as_number
from bumpless.model.units import parse_time

MAX_HANKEL_SIZE = 3000
_TIE = 1e-6  # weights this close differ by rounding alone


@dataclass(frozen=True)
class HankelStage:
    """One round: the weights of the signals that are left, and the heaviest two, which are paired."""

    output_weights: dict[str, float]
    input_weights: dict[str, float]
    energy: float
    """The share of the sum of squared singular values that the retained ones hold."""
    pair: tuple[str, str]
    """(output, input). Among signals that tie, the two with the strongest response between them."""


@dataclass(frozen=True)
class HankelPairing:
    """The result of `hankel_pairing`."""

    stages: tuple[HankelStage, ...]

    @property
    def pairs(self) -> tuple[tuple[str, str], ...]:
        """(output, input), in the order in which they were chosen."""
        return tuple(stage.pair for stage in self.stages)


def hankel_pairing(
    model: LinearModel,
    sample_time: float | str,
    *,
    scales: Mapping[str, float] | None = None,
    singular_values: int = 5,
    samples: int | None = None,
) -> HankelPairing:
    """Pair the input with most effect and the output most affected, strike both out, and repeat.

    With H = U Σ Vᵀ, an output's weight is √(Σₗ σₗ² Σₚ U²ₚₗ) over its rows p of U, and an input's is the same
    from V. It stops once no input that is left moves an output that is left. The result depends on the
    scales, and means little if the loops' speeds differ widely.

    Parameters
    ----------
    model
        A stable model from `linearise`.
    sample_time
        The interval of the impulse response in H.
    scales
        By signal, the change that counts as 1; by default the plant's scale, or else 1.
    singular_values
        How many of the largest are retained.
    samples
        The number of block rows and columns of H; by default the model's order, dead times aside.
    """
    interval = parse_time(sample_time, model.plant.time_unit)
    if not interval:
        raise InputError(f'sample_time must be above zero, such as "1 {model.plant.time_unit}"')
    if not model.stable:
        raise InputError("the Hankel method needs a stable model; linearise with stabilising loops closed")
    count = max(len(model.state_space(pade_order=0).A), 1) if samples is None else samples
    most = MAX_HANKEL_SIZE // max(len(model.inputs), len(model.outputs))
    if count not in range(1, most + 1):
        raise InputError(
            f"samples is {count}; for this many signals it must be a whole number from 1 to {most}"
        )
    if singular_values not in range(1, MAX_HANKEL_SIZE + 1):
        raise InputError(f"singular_values must be a whole number from 1 up, not {singular_values!r}")

    sizes = model.scales | _checked(scales or {}, model)
    y, u = (np.array([sizes.get(name, 1.0) for name in names]) for names in (model.outputs, model.inputs))
    impulses = _impulse_response(model, interval, 2 * int(count) - 1) * u / y[:, None]
    blocks = impulses[np.add.outer(*[np.arange(int(count))] * 2)].transpose(0, 2, 1, 3)
    outputs, inputs, stages = list(model.outputs), list(model.inputs), []
    if not blocks.any():
        raise InputError(f"none of {', '.join(inputs)} moves {', '.join(outputs)}; choose other signals")
    while blocks.any():
        stages.append(_stage(blocks, outputs, inputs, int(singular_values)))
        row, column = outputs.index(stages[-1].pair[0]), inputs.index(stages[-1].pair[1])
        blocks = np.delete(np.delete(blocks, row, axis=1), column, axis=3)
        del outputs[row], inputs[column]
    return HankelPairing(tuple(stages))


def _checked(scales: Mapping[str, float], model: LinearModel) -> dict[str, float]:
    with at_place("scales"):
        given = {choose("signal", x, model.outputs + model.inputs): as_number(y) for x, y in scales.items()}
        for name, scale in given.items():
            if scale <= 0:
                raise InputError(f"that of {name} is {scale:g}; give the positive change that counts as 1")
    return given


def _impulse_response(model: LinearModel, interval: float, length: int) -> Array:
    """CB, CAB, CA²B, … of the model behind a hold."""
    system = stepwise(sampled(model.state_space(), interval), interval)
    impulses, state = [], system.B
    for _ in range(length):
        impulses.append(system.C @ state)
        state = system.A @ state
    return np.array(impulses)


def _stage(blocks: Array, outputs: list[str], inputs: list[str], retained: int) -> HankelStage:
    count = len(blocks)
    left, sizes, right = np.linalg.svd(blocks.reshape(count * len(outputs), -1), full_matrices=False)

    def weights(vectors: Array) -> Array:
        squares = (vectors[:, :retained] * sizes[:retained]) ** 2
        return np.sqrt(squares.sum(axis=1).reshape(count, -1).sum(axis=0))

    of_outputs, of_inputs = weights(left), weights(right.T)
    heaviest = np.outer(*(each >= (1 - _TIE) * each.max() for each in (of_outputs, of_inputs)))
    responses = np.where(heaviest, (blocks**2).sum(axis=(0, 2)), -1)
    row, column = np.unravel_index(responses.argmax(), responses.shape)
    return HankelStage(
        output_weights=dict(zip(outputs, of_outputs.tolist(), strict=True)),
        input_weights=dict(zip(inputs, of_inputs.tolist(), strict=True)),
        energy=float((sizes[:retained] ** 2).sum() / (sizes**2).sum()),
        pair=(outputs[row], inputs[column]),
    )
