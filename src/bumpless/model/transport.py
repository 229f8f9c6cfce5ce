"""Carries a value that holds CasADi expressions to another process, as `multiprocessing` and Dask do.

CasADi pickles each expression by itself, which would part the symbols that they share.
"""

import io
import pickle
from functools import lru_cache
from typing import Any

import casadi as ca


def pack(fields: dict[str, Any]) -> tuple[bytes, str]:
    """The plain part, and all the expressions in one text."""
    expressions: list[ca.SX] = []

    class Pickler(pickle.Pickler):
        def persistent_id(self, value: object) -> int | None:
            if not isinstance(value, ca.SX):
                return None
            expressions.append(value)
            return len(expressions) - 1

    plain, serializer = io.BytesIO(), ca.StringSerializer()
    Pickler(plain).dump(fields)
    serializer.pack(expressions)
    return plain.getvalue(), serializer.encode()


@lru_cache(maxsize=16)  # a worker that gets the same plant for each task then compiles it once
def unpack(kind: type, plain: bytes, serialized: str) -> Any:
    """`kind(**fields)`, from what `pack` gave."""
    expressions = ca.StringDeserializer(serialized).unpack()

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, number: int) -> ca.SX:
            return expressions[number]

    return kind(**Unpickler(io.BytesIO(plain)).load())
