"""Random numbers as a pure function of (seed, run, source, counter), computed inside the kernel.

A stream is the SplitMix64 sequence (Steele, Lea and Flood, 2014), entered at a place that a hash of
the seed, the run and the source's name decides. No stream has state, so none can disturb another.
"""

import hashlib
import math
import struct
from functools import cache

import numpy as np

from bumpless.engine.compiler.elementary import MANTISSA_BITS, WHOLE, bits_of, polynomial, split_exponent
from bumpless.engine.compiler.graph import Graph, Node

_INCREMENT = 0x9E3779B97F4A7C15
_MIXING = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
_TAIL_BITS = 32  # normal numbers end near 6.4 standard deviations


def stream_key(seed: int, run: int) -> float:
    """The value of `Program.key` for a run: 62 random bits, which never spell a NaN."""
    return float(struct.unpack("<d", struct.pack("<Q", _hash(f"{seed} {run}") >> 2))[0])


def _hash(text: str) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")


def _between_2_and_4(graph: Graph, key: Node, source: str, counter: Node) -> Node:
    count = graph("bits", graph("add", counter, WHOLE))
    state = graph("integer_add", graph("integer_mul", count, graph.integer(_INCREMENT)), graph("bits", key))
    state = graph("integer_add", state, graph.integer(_hash(source)))
    for shift, multiplier in _MIXING:  # SplitMix64's last shift would change only bits that do not matter
        state = graph("bit_xor", state, graph("shift_right", state, graph.integer(shift)))
        state = graph("integer_mul", state, graph.integer(multiplier))
    mantissa = graph("shift_right", state, graph.integer(64 - MANTISSA_BITS))
    return graph("from_bits", graph("bit_or", mantissa, graph.integer(bits_of(2.0))))


def uniform(graph: Graph, key: Node, source: str, counter: Node) -> Node:
    """Uniform on 0…1."""
    return graph("fma", _between_2_and_4(graph, key, source, counter), 0.5, -1.0)


def normal(graph: Graph, key: Node, source: str, counter: Node) -> Node:
    """Standard normal, by the inverse distribution function, which it follows within 0.02 % to 5 σ.

    With x uniform on ±1 the quantile is x times a smooth function of log(1 − x²) (Giles, 2011).
    """
    x = graph("sub", _between_2_and_4(graph, key, source, counter), 3.0)
    exponent, mantissa = split_exponent(graph, graph("fma", graph("neg", x), x, 1 + 2.0**-_TAIL_BITS))
    log2_terms, quantile_terms = _fitted_terms()
    log2 = graph("add", exponent, polynomial(graph, mantissa, log2_terms))
    return graph("mul", x, polynomial(graph, log2, quantile_terms))


@cache
def _fitted_terms() -> tuple[list[float], list[float]]:
    from statistics import NormalDist  # here, since a cached kernel needs neither

    from numpy.polynomial import Chebyshev, Polynomial

    def quantile_over_x(log2: float) -> float:
        x = math.sqrt(1 - 2**log2)
        return NormalDist().inv_cdf((1 + x) / 2) / x

    fits = (
        Chebyshev.interpolate(np.log2, 4, domain=[math.sqrt(0.5), math.sqrt(2)]),
        Chebyshev.interpolate(np.vectorize(quantile_over_x), 10, domain=[-_TAIL_BITS, 0]),
    )
    log2_terms, quantile_terms = (fit.convert(kind=Polynomial).coef.tolist() for fit in fits)
    return log2_terms, quantile_terms
