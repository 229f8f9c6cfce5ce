"""Tells from its content whether a file holds something that would be costly to lose."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from bumpless.model.claims import kind_read
from bumpless.model.errors import InputError
from bumpless.model.files import MAX_TEXT_BYTES, decode_text
from bumpless.model.toml import parse_toml

RUN, STUDY, DATA_SET, VALIDATION, PLAN = "run", "study", "data set", "validation", "plan"
SCENARIO, STRUCTURES, PCA_MODEL = "scenario, study or campaign to run", "set of structures", "PCA model"
SERIES, GAINS, PLANT_SOURCE = "time series", "gain matrix", "plant's code or data"
TABLE, PICTURE, REPORT = "table", "picture", "report"
"""These are made again from a stored result in a moment, so any output may replace them."""
BULK_OF_A_PLAN = r"evidence\."
"""The tables that only the reader of a whole plan needs."""
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_HEAD_BYTES = 4096
_STARTS_LIKE_TOML = re.compile(rb"""[\s\x80-\xff]*(#|\[|[\w."'-]+\s*=)""")
_TOML_KEYS = {
    "evidence": PLAN,
    "loadings": PCA_MODEL,
    "plant": SCENARIO,
    "time_unit": PLANT_SOURCE,
    "structures": STRUCTURES,
    "reconfigure": STRUCTURES,
    "spares": STRUCTURES,
    "diagnosers": STRUCTURES,
}


def kind_at(path: Path) -> str | None:
    """The kind of an existing file, or None if any output may replace it."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
        if head.startswith(HDF5_SIGNATURE):
            return _hdf5_kind(file, head)
        if head.startswith((b"PAR1", b"case,run,sample,time,label,")):
            return DATA_SET
        if re.match(rb'\s*\{\s*"kind":\s*"validation"', head):
            return VALIDATION
        if head and path.suffix.lower() == ".py":
            return PLANT_SOURCE
        if _STARTS_LIKE_TOML.match(head.replace(b"\0", b"")):  # the zeros are those of UTF-16
            keys = {key.lower() for key in _toml_in(head + file.read(MAX_TEXT_BYTES), path)}
            for key in filter(keys.__contains__, _TOML_KEYS):
                return _TOML_KEYS[key]
    return kind_read(path)


def stamped_kind(file: Any) -> str | None:
    """The kind that an open HDF5 file states, or None if another program wrote it."""
    if "bumpless_kind" not in list(file.attrs):
        return None
    kind = file.attrs["bumpless_kind"]
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _hdf5_kind(raw: BinaryIO, head: bytes) -> str | None:
    import h5py

    with suppress(Exception), h5py.File(raw, "r") as file:
        return stamped_kind(file) or "result of another program"
    # It is damaged, or open for writing elsewhere. The stamp is near the start, as plain text.
    stamp = re.search(rb"bumpless_kind.{1,40}?(run|study|data set)", head, re.DOTALL)
    return stamp[1].decode() if stamp else None


def _toml_in(data: bytes, path: Path) -> dict[str, Any]:
    try:
        return parse_toml(decode_text(data, path), path, skip=BULK_OF_A_PLAN)
    except InputError:
        return {}
