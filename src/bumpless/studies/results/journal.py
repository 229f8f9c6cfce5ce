"""Rows appended one by one, each with a checksum, so that a write which is cut short loses no other.

An entry is three lengths and a CRC-32, a JSON object, the row's numbers, and those of its trajectory.
"""

import json
import math
import os
import struct
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from bumpless.studies.results.records import Row, Trajectory

_START = struct.Struct("<QQQI")
_NUMBER = np.dtype("<f8")


class Extent(NamedTuple):
    """Where a trajectory lies in the file."""

    offset: int
    size: int
    signals: list[str]

    def read(self, file: BinaryIO) -> Trajectory:
        file.seek(self.offset)
        values = np.frombuffer(file.read(self.size), _NUMBER).reshape(len(self.signals), -1)
        return dict(zip(self.signals, values, strict=True))


class Journal:
    """Reads the entries from `end` on, and then appends. Names are written only when they change."""

    def __init__(self, end: int) -> None:
        self.end = end
        """Where the last whole entry ends."""
        self._names: dict[str, Any] = {"columns": [], "signals": []}

    def entries(self, file: BinaryIO) -> Iterator[tuple[Row, Extent | None]]:
        """Each whole entry's row, without its trajectory, and where that lies."""
        length = os.fstat(file.fileno()).st_size
        file.seek(self.end)
        while len(start := file.read(_START.size)) == _START.size:
            *sizes, checksum = _START.unpack(start)
            if not sizes[0] or self.end + _START.size + sum(sizes) > length:
                return
            parts = [file.read(size) for size in sizes]
            if zlib.crc32(b"".join(parts)) != checksum:
                return
            facts = json.loads(parts[0])
            self._names |= facts.get("names", {})
            values = dict(zip(self._names["columns"], np.frombuffer(parts[1], _NUMBER).tolist(), strict=True))
            yield Row(facts["row"], values, facts["failure"], {}), self._passed(sizes)

    def append(self, file: BinaryIO, row: Row) -> Extent | None:
        """Hand a row to the operating system, which keeps it even if this process is killed."""
        known = dict.fromkeys(self._names["columns"], math.nan) | dict(row.values)
        names = {"columns": list(known), "signals": list(row.trajectory) or self._names["signals"]}
        changed = {key: value for key, value in names.items() if value != self._names[key]}
        facts: dict[str, Any] = {"row": row.number, "failure": row.failure}
        parts = [json.dumps(facts | ({"names": changed} if changed else {})).encode()]
        parts += [np.array(list(part.values()), _NUMBER).tobytes() for part in (known, row.trajectory)]
        sizes = [len(part) for part in parts]
        body = b"".join(parts)
        unwritten = memoryview(_START.pack(*sizes, zlib.crc32(body)) + body)
        while unwritten:  # an unbuffered write may take only a part
            unwritten = unwritten[file.write(unwritten) :]
        self._names |= changed
        return self._passed(sizes)

    def _passed(self, sizes: list[int]) -> Extent | None:
        self.end += _START.size + sum(sizes)
        return Extent(self.end - sizes[2], sizes[2], self._names["signals"]) if sizes[2] else None
