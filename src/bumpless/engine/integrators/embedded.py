"""Two steps that estimate their own error: an explicit one, and a linearly implicit one for stiff plants."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import casadi as ca

from bumpless.engine.integrators.dynamics import Dynamics, Stage
from bumpless.engine.integrators.sparse_lu import SparseLU, StoredLU
from bumpless.model.operations import ROUNDING

# Dormand and Prince (1980), of order 5 with an estimate of order 4. The last stage is at the new states.
_EXPLICIT_POINTS = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_EXPLICIT_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
_ROUNDINGS_IN_A_STAGE = 32  # about the sum of the weights' sizes
_EXPLICIT_BETWEEN = (
    -12715105075 / 11282082432,
    0,
    87487479700 / 32700410799,
    -10690763975 / 1880347072,
    701980252875 / 199316789632,
    -1453857185 / 822651844,
    69997945 / 29380423,
)

# RODAS of Hairer and Wanner (1996), of order 4 with an estimate of order 3; both are L-stable.
# (I/γh − J)·uᵢ = f(x + Σ aᵢⱼ·uⱼ) + Σ cᵢⱼ·uⱼ/h, and the last u is both the last correction and the error.
_GAMMA = 0.25
_FIFTH_POINT = (1.221224509226641, 6.019134481288629, 12.53708332932085, -0.6878860361058950)
_IMPLICIT_POINTS = (
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH_POINT,
    (*_FIFTH_POINT, 1),
)
_IMPLICIT_COUPLING = (
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
)
_IMPLICIT_BETWEEN = (
    (10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662),
    (-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872),
)
_IMPLICIT_STAGES = len(_IMPLICIT_POINTS) + 1


class Attempt(NamedTuple):
    """A step that may yet be rejected. Its columns are temporaries."""

    states: ca.SX
    error: ca.SX
    terms: ca.SX
    """How far the terms of each rate would move its state if none cancelled; rounding grows with it."""
    stages: list[Stage]
    stiffness: ca.SX
    """The step times the fastest rate of decay that it met; 0 if the method does not mind."""
    move_to: Callable[[float], None]
    """Sets `Dynamics.trial` at a share of the step, by a continuous extension, which has one order less."""


def explicit_step(dynamics: Dynamics, first: Stage, step: ca.SX, new: ca.SX) -> Attempt:
    """`new` are the variables for the states at its end."""
    program, stages = dynamics.program, [first]
    for number, weights in enumerate(_EXPLICIT_POINTS, start=1):
        with program.each(dynamics.trial, dynamics.states, *(x.rates for x in stages)) as (trial, x, *slopes):
            program.assign(trial, x + step * _weighted(weights, slopes))
        stages.append(dynamics.at_trial(number))
    program.copy(new, dynamics.trial)

    rates, errors, terms = [stage.rates for stage in stages], dynamics.per_state(), dynamics.per_state()
    sizes = program.table([abs(state.nominal) or 1.0 for state in dynamics.plant.states])
    apart, change = program.let(0), program.let(0)  # between the last two stages, both at the step's end
    with program.each(errors, terms, dynamics.terms(), sizes, *rates) as (error, moved, term, size, *slopes):
        last, before = (_weighted(x, slopes[: len(x)]) for x in (_EXPLICIT_POINTS[-1], _EXPLICIT_POINTS[-2]))
        program.assign([error, moved], [step * _weighted(_EXPLICIT_ERROR, slopes), step * term])
        # The rounding of a large state would drown a small one that is stiff.
        counts = ca.fabs(last - before) > _ROUNDINGS_IN_A_STAGE * ROUNDING * term
        program.assign(apart, apart + ca.if_else(counts, ((last - before) / size) ** 2, 0))
        program.assign(change, change + ca.if_else(counts, ((slopes[-1] - slopes[-2]) / size) ** 2, 0))

    def move_to(share: float) -> None:
        with program.each(dynamics.trial, dynamics.states, *rates) as (trial, x, *slopes):
            move = _weighted(_EXPLICIT_POINTS[-1], slopes[:-1])
            bend = slopes[0] - move
            rest = move - slopes[-1] - bend + (1 - share) * _weighted(_EXPLICIT_BETWEEN, slopes)
            program.assign(trial, x + step * share * (move + (1 - share) * (bend + share * rest)))

    return Attempt(new, errors, terms, stages, ca.sqrt(change / apart), move_to)


def factorise(dynamics: Dynamics, step: ca.SX) -> StoredLU:
    """For `implicit_step`. Raises InputError if the factors are too large to compile."""
    factors = SparseLU(dynamics.differentiable_rates, dynamics.states, 1 / (_GAMMA * step))
    return StoredLU(dynamics.program, factors, solutions=_IMPLICIT_STAGES + 1)


def implicit_step(dynamics: Dynamics, first: Stage, step: ca.SX, new: ca.SX, factors: StoredLU) -> Attempt:
    program, states, stages = dynamics.program, dynamics.states, [first]
    dynamics.prepare_jacobian()
    factors.factorise()
    program.copy(factors.right_side, first.rates)
    corrections = [factors.solve()]
    for number, (weights, coupling) in enumerate(zip(_IMPLICIT_POINTS, _IMPLICIT_COUPLING, strict=True), 1):
        with program.each(dynamics.trial, states, *corrections) as (trial, x, *earlier):
            program.assign(trial, x + _weighted(weights, earlier))
        stages.append(dynamics.at_trial(number))
        with program.each(factors.right_side, stages[-1].rates, *corrections) as (side, rate, *earlier):
            program.assign(side, rate + _weighted(coupling, earlier) / step)
        corrections.append(factors.solve())
    program.copy(factors.right_side, dynamics.terms())
    terms = factors.solve()
    with program.each(new, terms, dynamics.trial, corrections[-1]) as (end, term, trial, last):
        program.assign([end, term], [trial + last, ca.fabs(term) / _GAMMA])

    def move_to(share: float) -> None:
        slopes = dynamics.per_state()
        with program.each(dynamics.trial, slopes, states, new, *corrections[:-1]) as elements:
            trial, slope, x, end, *earlier = elements
            bend, rest = (_weighted(weights, earlier) for weights in _IMPLICIT_BETWEEN)
            program.assign(trial, x + share * (end - x + (1 - share) * (bend + share * rest)))
            program.assign(slope, (end - x + (1 - 2 * share) * bend + share * (2 - 3 * share) * rest) / step)
        # Nothing controls that cubic's error in a fast state, and a recycle would amplify it with each pass.
        rates = dynamics.at_trial(_IMPLICIT_STAGES).rates
        with program.each(factors.right_side, rates, slopes) as (side, rate, slope):
            program.assign(side, rate - slope)
        with program.each(dynamics.trial, factors.solve()) as (trial, correction):
            program.assign(trial, trial + correction)

    return Attempt(new, corrections[-1], terms, stages, ca.SX(0), move_to)


def _weighted(weights: Sequence[float], columns: Sequence[ca.SX]) -> ca.SX:
    return sum(weight * each for weight, each in zip(weights, columns, strict=True) if weight)
