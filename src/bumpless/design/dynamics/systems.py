"""State-space systems and dead times that are wired together by their signals' names."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from bumpless.design.large import reduction
from bumpless.design.large.modes import Undecided
from bumpless.model.solving.sparse import is_large_and_sparse
from bumpless.model.solving.steady import Array

Complex = NDArray[np.complexfloating]
NEUTRAL = 1e-11  # change in a control period, a thousand times what rounding leaves


@dataclass(frozen=True, eq=False)
class StateSpace:
    """dx/dt = A x + B u and y = C x + D u, in deviations from a steady state."""

    A: Array
    B: Array
    C: Array
    D: Array
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]


@dataclass(frozen=True)
class Delay:
    """`target` is `source` as it was `time` ago."""

    source: str
    target: str
    time: float

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.source,)

    @property
    def outputs(self) -> tuple[str, ...]:
        return (self.target,)


@dataclass(frozen=True)
class Hold(Delay):
    """Samples at phase + n·every, and passes each sample on `late`. On average that is a delay of `time`."""

    every: float
    phase: float
    late: float


@dataclass(frozen=True)
class Stored(Delay):
    """A dead time in a controller, which keeps a sample of each instant and runs straight between them."""


class _Wired(Protocol):
    @property
    def inputs(self) -> tuple[str, ...]: ...

    @property
    def outputs(self) -> tuple[str, ...]: ...


Wired = TypeVar("Wired", bound=_Wired)


def pade(delay: Delay, order: int) -> StateSpace:
    """Padé's approximation of a dead time. With order 0 it passes the signal on at once."""
    if not (order and delay.time):
        return StateSpace(np.eye(0), np.eye(0, 1), np.eye(1, 0), np.eye(1), delay.inputs, delay.outputs)
    # It is q(−x)/q(x) with x = s·time. In companion form x/order keeps the coefficients near 1.
    q = np.array([math.comb(order, k) / math.perm(2 * order, k) * order**k for k in range(order + 1)])
    q, signs, rate = q / q[-1], (-1.0) ** np.arange(order + 1), order / delay.time
    a = np.vstack([np.eye(order)[1:], -q[:-1]])
    b, c = np.eye(order)[:, -1:], (q * (signs - signs[-1]))[None, :-1]
    return StateSpace(rate * a, rate * b, c, signs[None, -1:], delay.inputs, delay.outputs)


def leading_to(parts: Iterable[Wired], outputs: Iterable[str]) -> list[Wired]:
    """The parts on which these outputs depend."""
    writers = {name: part for part in parts for name in part.outputs}
    needed: dict[Wired, None] = {}
    waiting = list(outputs)
    while waiting:
        part = writers.get(waiting.pop())
        if part is not None and part not in needed:
            needed[part] = None
            waiting += part.inputs
    return list(needed)


def connect(
    parts: Sequence[StateSpace | Delay], inputs: Sequence[str], outputs: Sequence[str], pade_order: int = 0
) -> StateSpace:
    """One system from parts that read each other's outputs. A signal that nothing supplies is constant."""
    supplied = {*inputs, *(name for part in parts for name in part.outputs)}
    systems = [
        pade(part, pade_order * (part.source in supplied)) if isinstance(part, Delay) else part
        for part in parts
    ]
    inner = [name for system in systems for name in system.outputs]
    place = {name: at for at, name in enumerate((*inner, *inputs))}
    constant, order = len(place), sum(len(system.A) for system in systems)
    a, b = np.zeros((order, order)), np.zeros((order, constant + 1))
    c, d = np.zeros((len(inner), order)), np.zeros((len(inner), constant + 1))
    first = 0
    for system in systems:
        states = slice(first, first := first + len(system.A))
        rows, columns = [place[x] for x in system.outputs], [place.get(x, constant) for x in system.inputs]
        a[states, states], b[states, columns] = system.A, system.B
        c[rows, states], d[np.ix_(rows, columns)] = system.C, system.D

    # Each signal in terms of the states and the inputs.
    signals = np.zeros((constant + 1, order + len(inputs)))
    signals[len(inner) : constant, order:] = np.eye(len(inputs))
    signals[: len(inner)] = _substituted(d[:, : len(inner)], np.hstack([c, d[:, len(inner) : constant]]))
    rates, shown = b @ signals, signals[[place.get(name, constant) for name in outputs]]
    matrices = a + rates[:, :order], rates[:, order:], shown[:, :order], shown[:, order:]
    return StateSpace(*matrices, tuple(inputs), tuple(outputs))


def _substituted(coupling: Array, direct: Array) -> Array:
    """The x with x = coupling·x + direct. Substitution keeps exact zeros, unless the signals form a cycle."""
    result, power = direct, coupling
    for _ in range(math.ceil(math.log2(len(coupling) + 1)) + 1):
        if not power.any():
            return result
        with np.errstate(over="ignore", invalid="ignore"):
            result, power = result + power @ result, power @ power
    return np.linalg.solve(np.eye(len(coupling)) - coupling, direct)


def reduced(system: StateSpace, period: float) -> StateSpace:
    """For a large system, a small one that is as stable under any sampled loop. Otherwise the system itself.

    Of its eigenvalues, only those that do not decay are sure to be the system's.
    """
    if is_large_and_sparse(system.A):
        with suppress(Undecided):
            a, b, c = reduction.reduced(
                system.A, system.B, system.C, neutral=NEUTRAL / period, highest=4 * np.pi / period
            )
            return replace(system, A=a, B=b, C=c)
    return system


def bilinear(system: StateSpace, period: float) -> StateSpace:
    """Tustin's continuous equivalent of a sampled system whose rates are (next − present)/period.

    With the period negated it is the way back.
    """
    m = np.linalg.inv(np.eye(len(system.A)) + system.A * period / 2)
    b = m @ system.B
    return replace(system, A=m @ system.A, B=b, C=system.C @ m, D=system.D - period / 2 * system.C @ b)


def stepwise(system: StateSpace, period: float) -> StateSpace:
    """A sampled system whose rates are (next − present)/period, in the form x⁺ = A x + B u."""
    return replace(system, A=np.eye(len(system.A)) + period * system.A, B=period * system.B)


def sampled(system: StateSpace, period: float, lateness: Array | None = None) -> StateSpace:
    """The system between a hold and a sampler, with rates that are (next − present)/period.

    Outputs are read just before the inputs change, so a direct effect shows one period later. `lateness`
    is, for each input, the share of the period that passes before its new value arrives.
    """
    from scipy.linalg import expm, matrix_balance

    a, (scale, _) = matrix_balance(system.A, permute=False, separate=True) if len(system.A) else _NO_STATES
    order, b = len(a), system.B / scale[:, None]
    lateness = np.zeros(len(system.inputs)) if lateness is None else lateness

    def effect(share: float) -> Array:
        """Of a constant rate that acts for this last share of the period."""
        block = np.block([[a * period, np.eye(order)], [np.zeros((order, 2 * order))]])
        return expm(share * block)[:order, order:]

    mean = effect(1.0)
    whole, new = mean @ b, mean @ b
    for late in np.unique(lateness[lateness > 0]):
        new[:, lateness == late] = effect(1 - late) @ b[:, lateness == late]
    kept = np.flatnonzero(system.D.any(axis=0) | (lateness > 0))  # the inputs whose last value matters
    forgetting = [np.zeros((len(kept), order)), -np.eye(len(kept)) / period]
    return replace(
        system,
        A=np.block([[mean @ a, (whole - new)[:, kept]], forgetting]),
        B=np.vstack([new, np.eye(len(system.inputs))[kept] / period]),
        C=np.hstack([system.C * scale, system.D[:, kept]]),
        D=np.zeros_like(system.D),
    )


_NO_STATES = np.zeros((0, 0)), (np.ones(0), None)


def frequency_response(
    parts: Sequence[StateSpace | Delay],
    inputs: Sequence[str],
    outputs: Sequence[str],
    frequencies: Array | Complex,
) -> Complex:
    """The response of connected parts with their dead times exact, by frequency, output and input."""
    parts = leading_to(parts, outputs)
    supplied = {*inputs, *(name for part in parts for name in part.outputs)}
    delays = [part for part in parts if isinstance(part, Delay) and part.time and part.source in supplied]
    rational = connect(
        [part for part in parts if part not in delays],
        [*(delay.target for delay in delays), *inputs],
        [*(delay.source for delay in delays), *outputs],
    )
    s, count = 1j * frequencies, len(delays)
    whole = rational_response(rational, s)
    whole[:, :, :count] *= np.exp(-s[:, None, None] * np.array([delay.time for delay in delays]))
    sources = np.linalg.solve(np.eye(count) - whole[:, :count, :count], whole[:, :count, count:])
    return whole[:, count:, count:] + whole[:, count:, :count] @ sources


def loop_gain(responses: Complex) -> Array:
    """At each frequency, a bound on the loop gain that holds whatever the signals' units and phases."""
    return np.asarray(abs(np.linalg.eigvals(abs(responses))).max(axis=1))


def rational_response(system: StateSpace, s: Complex) -> Complex:
    """C (sI − A)⁻¹ B + D. One Schur form serves every frequency, which then costs a back-substitution."""
    from scipy.linalg import matrix_balance, rsf2csf, schur

    order, width = system.B.shape
    if not order:
        return np.tile(system.D.astype(complex), (len(s), 1, 1))
    if is_large_and_sparse(system.A):
        return reduction.response(*reduction.balanced(system.A, system.B, system.C), s) + system.D
    a, (scale, _) = matrix_balance(system.A, permute=False, separate=True)
    triangle, basis = rsf2csf(*schur(a))
    b, each_s = np.tile(basis.conj().T @ (system.B / scale[:, None]), len(s)), np.repeat(s, width)
    for row in reversed(range(order)):
        b[row] = (b[row] + triangle[row, row + 1 :] @ b[row + 1 :]) / (each_s - triangle[row, row])
    return ((system.C * scale) @ basis @ b).reshape(-1, len(s), width).transpose(1, 0, 2) + system.D
