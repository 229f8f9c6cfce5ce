"""A small system that any loop finds as stable or unstable as a large one.

It has the same modes that last, and the same response. What decays is reduced by balanced truncation (Moore
1981), with the Gramians from the low-rank ADI iteration (Li and White 2002), and is then checked.
"""

import numpy as np
from numpy.typing import NDArray

from bumpless.design.large.modes import (
    Complex,
    Modes,
    Undecided,
    deciding_eigenvalues,
    lasts,
    small_blocks,
)
from bumpless.model.solving.sparse import LARGE, Array, Sparse, as_sparse, resolvent
from bumpless.model.solving.steady import equilibrate

Matrices = tuple[Array, Array, Array]
"""A, B and C."""

_NEGLIGIBLE = 1e-11  # of the largest Hankel singular value
_LEFT_OVER = 1e-13  # of a vector's length, where the iteration ends
_MOST_ERROR = 1e-6  # of a response
_MOST_PORTS = 60
_NEW_COLUMNS = 100  # of a Gramian's factor, after which it is compressed


def reduced(a: Array, b: Array, c: Array, *, neutral: float, highest: float) -> Matrices:
    """A rate below `neutral` counts as zero, and the response must be right up to the frequency `highest`."""
    from scipy.linalg import block_diag

    whole, b, c = balanced(a, b, c)
    between = _reached(whole.T, b) & _reached(whole, c.T)
    # No loop can move the modes of states that do not lie between an input and an output.
    fixed = deciding_eigenvalues(whole[~between][:, ~between], neutral)
    blocks = [[[x.real, x.imag], [-x.imag, x.real]] if x.imag else [[x.real]] for x in fixed if x.imag >= 0]
    a, b, c = _around_integrators(whole[between][:, between], b[between], c[:, between], neutral, highest)
    more = sum(map(len, blocks))
    return block_diag(a, *blocks), np.pad(b, ((0, more), (0, 0))), np.pad(c, ((0, 0), (0, more)))


def balanced(a: Array, b: Array, c: Array) -> tuple[Sparse, Array, Array]:
    """The same system with states of like sizes."""
    from scipy.linalg import matrix_balance

    a, (scale, _) = matrix_balance(a, permute=False, separate=True)
    return as_sparse(a), b / scale[:, None], c * scale


def response(a: Sparse, b: Array, c: Array, s: Complex) -> Complex:
    """C (sI − A)⁻¹ B, by frequency, output and input. It is infinite at a pole."""
    found = np.full((len(s), len(c), b.shape[1]), np.inf, dtype=complex)
    for at, each in enumerate(s):
        try:
            found[at] = c @ resolvent(a, each).solve(b + 0j)
        except RuntimeError:
            continue
    return found


def _reached(links: Sparse, ports: Array) -> NDArray[np.bool_]:
    from scipy.sparse.csgraph import dijkstra

    if not ports.any():
        return np.zeros(len(ports), dtype=bool)
    return np.isfinite(dijkstra(abs(links), indices=np.flatnonzero(ports.any(axis=1)), min_only=True))


def _around_integrators(a: Sparse, b: Array, c: Array, neutral: float, highest: float) -> Matrices:
    """Small groups of states that last stay as they are, since rounding would split integrators in series."""
    kept = np.zeros(len(b), dtype=bool)
    for states, values in small_blocks(a):
        kept[states] = lasts(values, neutral).any()
    bulk, inputs, outputs = ~kept, b.shape[1], len(c)
    if bulk.sum() <= LARGE:
        return a.toarray(), b, c
    into = np.hstack([b[bulk], a[bulk][:, kept].toarray()])
    out_of = np.vstack([c[:, bulk], a[kept][:, bulk].toarray()])
    small, into, out_of = _truncated(a[bulk][:, bulk], into, out_of, neutral, highest)
    return (
        np.block([[small, into[:, inputs:]], [out_of[outputs:], a[kept][:, kept].toarray()]]),
        np.vstack([into[:, :inputs], b[kept]]),
        np.hstack([out_of[:outputs], c[:, kept]]),
    )


def _truncated(a: Sparse, b: Array, c: Array, neutral: float, highest: float) -> Matrices:
    if b.any(axis=0).sum() + c.any(axis=1).sum() > _MOST_PORTS:
        raise Undecided
    modes = Modes(a, neutral)
    lasting, s = modes.lasting, 1j * modes.shifts[modes.shifts <= max(highest, modes.shifts[0])]
    exact = response(a, b, c, s)
    if not np.isfinite(exact).all():
        raise Undecided

    # The rest drives the modes that last, so those are among its outputs.
    excited, shown = modes.rest(b), modes.rest(np.hstack([c.T, a.T @ lasting]))
    rows, columns = equilibrate(abs(response(a, excited, shown.T, s)).max(axis=0))
    reach, sight = _gramian(modes, excited * columns, False), _gramian(modes, shown * rows, True)
    u, sizes, vt = np.linalg.svd(sight.T @ reach, full_matrices=False)
    large = sizes > _NEGLIGIBLE * sizes.max(initial=0)
    right, left = reach @ vt[large].T / sizes[large] ** 0.5, sight @ u[:, large] / sizes[large] ** 0.5
    left = np.linalg.solve(left.T @ right, left.T)
    rest, first = left @ (a @ right), lasting.T @ (a @ np.hstack([lasting, right]))
    small = np.vstack([first, np.hstack([np.zeros((len(rest), lasting.shape[1])), rest])])
    into, out_of = np.vstack([lasting.T @ b, left @ excited]), c @ np.hstack([lasting, right])

    approximate = out_of @ np.linalg.solve(s[:, None, None] * np.eye(len(small)) - small, into)
    if lasts(np.linalg.eigvals(rest), neutral).any() or not _agree(approximate, exact, s.imag):
        raise Undecided
    return small, into, out_of


def _gramian(modes: Modes, vectors: Array, transposed: bool) -> Array:
    """A factor Z of the Gramian Z Zᵀ of the modes that decay."""
    vectors = vectors[:, vectors.any(axis=0)]
    lengths, factor, new = np.linalg.norm(vectors, axis=0), vectors[:, :0], list[Array]()
    while factor.shape[1] <= LARGE:
        vectors, terms = modes.sweep(vectors, transposed=transposed)
        new += terms
        is_done = (np.linalg.norm(vectors, axis=0) <= _LEFT_OVER * lengths).all()
        if is_done or len(new) * len(lengths) > _NEW_COLUMNS:
            wide, new = np.hstack([factor, *new]), []
            _, sizes, directions = np.linalg.svd(np.linalg.qr(wide, mode="r"))
            factor = wide @ directions[: np.count_nonzero(sizes > _LEFT_OVER * sizes.max(initial=0))].T
        if is_done:
            return factor
    raise Undecided


def _agree(approximate: Complex, exact: Complex, omega: Array) -> bool:
    """Each entry is judged by its own peak. That falls with the frequency, lest a slow mode hide the rest."""
    falling = np.minimum(1, omega / omega[:, None])[:, :, None, None]
    sizes = (falling * abs(exact)).max(axis=1)
    rows, columns = equilibrate(sizes[0])
    sizes = np.where(sizes > 0, sizes, _MOST_ERROR**0.5 / np.outer(rows, columns))
    return bool((abs(approximate - exact) <= _MOST_ERROR * sizes).all())
