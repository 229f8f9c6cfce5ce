"""The signs that the Niederlinski index and the relative gains should have when the plant is unstable.

The rules are those of Hovd and Skogestad (1994). They are necessary if each loop is to be stable by itself,
and the others without it. An unstable pole turns the sign of every minor of G(0) that holds it.
"""

from typing import NamedTuple, Self

import numpy as np

from bumpless.design.measures.gains import Gains, listed
from bumpless.design.measures.mu import Array


class PolePattern(NamedTuple):
    """For a stack of square matrices: by matrix, row or column, and unstable pole."""

    shown: Array
    """Whether the row's output shows the pole."""
    excited: Array
    """Whether the column's input excites it."""
    held: Array
    """By matrix, row, column and pole, whether that loop may hold it."""

    @classmethod
    def of(cls, gains: Gains, rows: Array | None = None, columns: Array | None = None) -> Self:
        """For these selections of rows and columns; by default for the whole."""
        poles = gains.unstable_poles
        shown = np.array([[name in pole.outputs for pole in poles] for name in gains.outputs], dtype=bool)
        excited = np.array([[name in pole.inputs for pole in poles] for name in gains.inputs], dtype=bool)
        held = np.zeros((len(shown), len(excited), len(poles)), dtype=bool)
        for row, column, at in np.ndindex(held.shape) if poles else ():
            held[row, column, at] = poles[at].may_be_held_by(gains.outputs[row], gains.inputs[column])
        if rows is None or columns is None:
            return cls(shown[None], excited[None], held[None])
        return cls(shown[rows], excited[columns], held[rows[:, :, None], columns[:, None]])

    @property
    def in_entries(self) -> Array:
        return self.shown[:, :, None] & self.excited[:, None]

    def relative_gain_signs(self) -> Array:
        """Of each entry: (−1) to the power of its poles, and those of the other loops, less the whole's."""
        rows, columns = (side.sum(axis=1, keepdims=True) - side > 0 for side in (self.shown, self.excited))
        count = self.in_entries.sum(axis=3) + (rows[:, :, None] & columns[:, None]).sum(axis=3)
        return (-1) ** ((count - self._in_whole()[:, None, None]) % 2)

    def niederlinski_signs(self, owner: Array, columns: Array) -> Array:
        """Of each pairing: (−1) to the power of the paired entries' poles less the whole's."""
        return (-1) ** ((self.in_loops(owner, columns).sum(axis=(1, 2)) - self._in_whole()[owner]) % 2)

    def in_loops(self, owner: Array, columns: Array) -> Array:
        """By pairing, loop and pole, whether the loop both shows and excites it."""
        return self.shown[owner] & self.excited[owner[:, None], columns]

    def holds_every_pole(self, owner: Array, columns: Array) -> Array:
        """Which pairings have a loop for each."""
        held = self.held[owner[:, None], np.arange(columns.shape[1]), columns]
        return np.all(held.any(axis=1), axis=1)

    def may_stand_alone(self, relative: Array) -> Array:
        """Which entries hold each pole that they have, and have the right sign of relative gain."""
        return np.all(self.held == self.in_entries, axis=3) & (relative * self.relative_gain_signs() > 0)

    def _in_whole(self) -> Array:
        return (self.shown.any(axis=1) & self.excited.any(axis=1)).sum(axis=1)


def wanted_signs(square: Gains) -> tuple[Array, int]:
    """Those of the diagonal's relative gains, and of its Niederlinski index. For a stable plant all are 1."""
    pattern, diagonal = PolePattern.of(square), np.arange(len(square.outputs))[None]
    index = pattern.niederlinski_signs(np.zeros(1, dtype=int), diagonal)[0]
    return pattern.relative_gain_signs()[0].diagonal(), int(index)


def sign_problems(square: Gains, relative: Array) -> list[str]:
    """In words, what the signs hold against the diagonal pairing, given its relative gain array."""
    if not square.stable and not square.unstable_poles:
        return []
    loops = list(zip(square.outputs, square.inputs, strict=True))
    unheld = [
        f"no loop of the pairing is fit to hold the unstable pole at {pole.value.real:.3g} by itself"
        for pole in square.unstable_poles
        if not any(pole.may_be_held_by(*loop) for loop in loops)
    ]
    if unheld or vital_loops(square):
        return list(dict.fromkeys(unheld))
    signs, index = wanted_signs(square)
    problems = []
    if (wrong := np.flatnonzero(relative.diagonal() * signs < -1e-9)).size:
        which = listed([f"{':'.join(loops[at])} ({relative[at, at]:.3g})" for at in wrong])
        what = "is negative" if square.stable else "has the wrong sign for a plant with these unstable poles"
        problems.append(
            f"the relative gain of {which} {what}, so the plant goes unstable when some loop is in manual or "
            "its valve is at a limit; prefer another pairing"
        )
    diagonal = square.G.diagonal()
    if not square.stable and diagonal.all() and np.linalg.slogdet(square.G / diagonal).sign != index:
        problems.append(
            f"with these unstable poles the Niederlinski index should be {sign_name(index)}, and it is not, "
            "so the loops cannot all be stable both by themselves and together"
        )
    return problems


def vital_loops(square: Gains) -> list[str]:
    """Those that hold a pole which another loop has too, but cannot hold. The sign rules are then moot."""
    loops = list(zip(square.outputs, square.inputs, strict=True))
    vital = (
        ":".join(loop)
        for pole in square.unstable_poles
        if any(pole.is_seen_by(*loop) and not pole.may_be_held_by(*loop) for loop in loops)
        for loop in loops
        if pole.may_be_held_by(*loop)
    )
    return list(dict.fromkeys(vital))


def sign_name(sign: int) -> str:
    return "positive" if sign > 0 else "negative"
