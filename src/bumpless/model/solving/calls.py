"""Calls a CasADi function on NumPy's own memory, which is many times as quick as the usual call."""

import threading
from collections.abc import Sequence
from typing import cast

import casadi as ca
import numpy as np
from numpy.typing import NDArray


class QuickCall:
    """For a function of one dense vector with one result. Only one thread at a time may call it."""

    def __init__(self, function: ca.Function) -> None:
        pattern = function.sparsity_out(0)
        self._shape, self._places = pattern.shape, tuple(np.array(x, int) for x in pattern.get_triplet())
        self._given, self._entries = np.zeros(function.nnz_in(0)), np.zeros(pattern.nnz())
        self._buffer, self._evaluate = function.buffer()
        self._buffer.set_arg(0, self._given.data)
        self._buffer.set_res(0, self._entries.data)

    def __call__(self, given: Sequence[float] | NDArray[np.floating]) -> NDArray[np.float64]:
        self._given[:] = given
        self._evaluate()
        result = np.zeros(self._shape)
        result[self._places] = self._entries
        return result


def quick_call(function: ca.Function) -> QuickCall:
    """This thread's own, kept on the function so that both go together."""
    own = vars(function).setdefault("quick", threading.local())
    if not hasattr(own, "call"):
        own.call = QuickCall(function)
    return cast(QuickCall, own.call)
