"""Failure tolerance of controllers that invert the steady-state gains (Chang and Yu, 1991).

Output decoupling is K = G⁻¹D and input decoupling K = DG⁻¹, where D is the diagonal of tuning constants and
every loop has integral action. The instability in question is positive feedback at low frequency. A failed
sensor gives zero error, and a failed actuator takes the sensor on the same diagonal place off with it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np

from bumpless.design.measures.gains import Gains
from bumpless.design.measures.integrity import Answer, dic_verdict, root_sum
from bumpless.design.measures.interaction import block_relative_gain, inverse, merit, rga
from bumpless.design.measures.mu import Array
from bumpless.model.errors import InputError, choose
from bumpless.model.spec import as_number

MAX_LOOPS = 10
MAX_LOOPS_FOR_PAIRING = 5
_ZERO = 1e-12


@dataclass(frozen=True)
class Tolerance:
    """Whether every failure leaves a stable system at one tuning, and the failures that do not."""

    tolerant: bool
    unstable: tuple[tuple[str, ...], ...]


@dataclass(frozen=True, eq=False)
class Subsystem:
    """The loops left in service, with their block relative gain Λ and the tests on it."""

    pairs: tuple[tuple[str, str], ...]
    brg: Array
    determinant: float
    rga_diagonal: tuple[float, ...]
    """Of Λ; empty if Λ is singular."""
    root_sum: float | None
    """The sum of the square roots of `rga_diagonal`, for three loops with none of it negative."""
    broken_rules: tuple[str, ...]
    """R1: a relative gain, R2: a diagonal element of Λ, R3: det Λ, or R4: a relative gain of Λ is not
    positive. R5: `root_sum` is not above 1."""
    answer: Answer


@dataclass(frozen=True, eq=False)
class Controllability:
    """Whether every actuator failure leaves a system that is stable at every tuning, and the evidence."""

    pairs: tuple[tuple[str, str], ...]
    answer: Answer
    broken_rules: tuple[str, ...]
    subsystems: tuple[Subsystem, ...]


@dataclass(frozen=True)
class SensorChoice:
    """A sensor that could be taken off, its relative gain with the failed actuator, and the outcome."""

    sensor: str
    relative_gain: float
    stable: bool


def sensor_failure_tolerance(
    gains: Gains, decoupling: str = "output", tuning: Sequence[float] | None = None
) -> Tolerance:
    """Test the eigenvalues of (GK)_II for each set I of sensors left. The default tuning is even."""
    loop_gain = gains.G @ _controller(gains, decoupling, tuning)
    unstable = [kept for kept in _subsets(gains) if not _stable(loop_gain[np.ix_(kept, kept)])]
    return _tolerance(gains.outputs, unstable)


def actuator_failure_tolerance(
    gains: Gains, decoupling: str = "output", tuning: Sequence[float] | None = None
) -> Tolerance:
    """Test the eigenvalues of G_II K_II for each set I of loops left. The default tuning is even."""
    controller = _controller(gains, decoupling, tuning)
    blocks = {kept: np.ix_(kept, kept) for kept in _subsets(gains)}
    unstable = [kept for kept, block in blocks.items() if not _stable(gains.G[block] @ controller[block])]
    return _tolerance(gains.inputs, unstable)


def complete_integral_controllability(gains: Gains, decoupling: str = "output") -> Controllability:
    """Test each subsystem's block relative gain for stability at all tunings. Exact up to four loops."""
    side = "left" if _is_output_decoupling(decoupling) else "right"
    inverse(gains)
    pairs = tuple(zip(gains.outputs, gains.inputs, strict=True))
    subsystems = tuple(
        _subsystem(tuple(pairs[loop] for loop in kept), block_relative_gain(gains, kept, side))
        for kept in _subsets(gains)
    )
    answers = {each.answer for each in subsystems}
    answer: Answer = "no" if "no" in answers else "unknown" if "unknown" in answers else "yes"
    rules = tuple(sorted({rule for each in subsystems for rule in each.broken_rules}))
    return Controllability(pairs, answer, rules, subsystems)


def tolerant_pairings(gains: Gains, decoupling: str = "output") -> tuple[Controllability, ...]:
    """Each way to match sensors with actuators that the pairing rules leave; the proven ones first."""
    relative, count = rga(gains), len(inverse(gains))
    if count > MAX_LOOPS_FOR_PAIRING:
        raise InputError(
            f"the pairing rules take at most {MAX_LOOPS_FOR_PAIRING} loops; test pairings one by one"
        )
    tested = [
        complete_integral_controllability(gains.select(inputs=[gains.inputs[j] for j in order]), decoupling)
        for order in permutations(range(count))
        if (relative[range(count), order] > _ZERO).all()
    ]
    return tuple(each for answer in ("yes", "unknown") for each in tested if each.answer == answer)


def sensor_to_take_off(
    gains: Gains, actuator: str, decoupling: str = "output", tuning: Sequence[float] | None = None
) -> tuple[SensorChoice, ...]:
    """Every sensor that could go out of service with a failed actuator, the best choice first.

    A relative gain that is not positive rules a sensor out at any tuning. Stable choices lead, in order of
    their normalised relative gain.
    """
    controller = _controller(gains, decoupling, tuning)
    failed = gains.inputs.index(gains.name(actuator, "input"))
    relative, choices = rga(gains)[:, failed], []
    for row in np.argsort(-merit(relative), kind="stable"):
        plant = np.delete(np.delete(gains.G, row, axis=0), failed, axis=1)
        left = np.delete(np.delete(controller, failed, axis=0), row, axis=1)
        stable = bool(relative[row] > _ZERO) and _stable(plant @ left)
        choices.append(SensorChoice(gains.outputs[row], float(relative[row]), stable))
    return tuple(sorted(choices, key=lambda choice: not choice.stable))


def _is_output_decoupling(decoupling: str) -> bool:
    return choose("decoupling", decoupling, ("output", "input")) == "output"


def _controller(gains: Gains, decoupling: str, tuning: Sequence[float] | None) -> Array:
    inverted = inverse(gains)
    constants = np.ones(len(inverted)) if tuning is None else np.array([as_number(each) for each in tuning])
    if len(constants) != len(inverted) or (constants <= 0).any():
        raise InputError(f"the tuning needs {len(inverted)} positive numbers, one for each loop")
    constants /= constants.max()
    return inverted * constants if _is_output_decoupling(decoupling) else constants[:, None] * inverted


def _subsets(gains: Gains) -> Iterator[tuple[int, ...]]:
    count = len(gains.outputs)
    if count > MAX_LOOPS:
        raise InputError(
            f"every combination of failures can be tested for at most {MAX_LOOPS} loops; take fewer"
        )
    return (kept for size in range(1, count) for kept in combinations(range(count), size))


def _stable(loop_gain: Array) -> bool:
    return bool((np.linalg.eigvals(loop_gain).real > _ZERO).all())


def _tolerance(names: tuple[str, ...], unstable: list[tuple[int, ...]]) -> Tolerance:
    failures = [tuple(name for place, name in enumerate(names) if place not in kept) for kept in unstable]
    return Tolerance(not failures, tuple(sorted(failures, key=len)))


def _subsystem(pairs: tuple[tuple[str, str], ...], brg: Array) -> Subsystem:
    size, determinant = len(pairs), float(np.linalg.det(brg))
    relative = np.diag(brg) * np.diag(np.linalg.inv(brg)) if abs(determinant) > _ZERO else np.empty(0)
    roots = float(root_sum(brg)) if len(relative) == 3 and (relative >= 0).all() else None
    broken = {
        "R1" if size == 1 else "R2": (np.diag(brg) <= _ZERO).any(),
        "R3": size > 1 and determinant <= _ZERO,
        "R4": (relative <= _ZERO).any(),
        "R5": roots is not None and roots <= 1,
    }
    rules = tuple(rule for rule, is_broken in broken.items() if is_broken)
    answer = "no" if rules else dic_verdict(brg).answer
    return Subsystem(pairs, brg, determinant, tuple(relative.tolist()), roots, rules, answer)
