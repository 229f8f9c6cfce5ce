"""HDF5 files that say what they are, are written whole or not at all, and show any damage.

The root has the attributes `bumpless_kind`, `format_version` and `bumpless_version`. Everything else is
kept in datasets with checksums, and the format that HDF5 1.10 introduced checks its own structure.
"""

from __future__ import annotations

import io
import json
import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bumpless import __version__
from bumpless.model.errors import BumplessError, InputError
from bumpless.model.files import PathLike, atomic_path

if TYPE_CHECKING:
    import h5py

MAX_ARRAY_BYTES = 4 * 2**30
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5")
_CHUNK_VALUES = 2**16
_REMEDY = "restore it from a copy, or compute it again"


def is_stored(path: PathLike) -> bool:
    """Whether a path is meant as an HDF5 file, by its suffix or its first bytes."""
    try:
        return Path(path).suffix.lower() in _SUFFIXES or (Path(path).is_file() and _head(path) == _SIGNATURE)
    except OSError:
        return False


def stored_kind(path: PathLike) -> str:
    """What a Bumpless file holds, such as "run" or "study"."""
    with _opened(path) as file:
        return _kind_of(file, path)


@contextmanager
def creating(path: PathLike, kind: str, version: int) -> Iterator[h5py.File]:
    """A new, stamped file, which replaces `path` only if the block succeeds."""
    import h5py

    # Built in memory: the HDF5 library does not recover from a full disk.
    image = io.BytesIO()
    with atomic_path(path) as draft:
        with h5py.File(image, "w", libver=("v110", "v110")) as file:
            set_text(file, "bumpless_kind", kind)
            set_text(file, "bumpless_version", __version__)
            file.attrs["format_version"] = version
            yield file
        draft.write_bytes(image.getbuffer())


@contextmanager
def reading(path: PathLike, kind: str, version: int) -> Iterator[h5py.File]:
    """A file of this kind, and of this version or an older one. A failure inside counts as damage."""
    with _opened(path) as file:
        found = _kind_of(file, path)
        if found != kind:
            raise InputError(f"{path} holds a {found}, not a {kind}; name a stored {kind}")
        stated = file.attrs["format_version"]
        if not isinstance(stated, numbers.Integral) or int(stated) < 1:
            raise ValueError(f"its format version is {stated}")
        if int(stated) > version:
            raise InputError(
                f"{path} has the newer format version {stated}, and this Bumpless reads up to {version}; "
                "upgrade Bumpless"
            )
        yield file


def set_text(node: h5py.HLObject, name: str, text: str) -> None:
    """A short text as an attribute. Its length is fixed, since HDF5 has no checksum for other texts."""
    import h5py

    data = text.encode()
    node.attrs.create(name, data, dtype=h5py.string_dtype(length=max(1, len(data))))


def write_array(group: h5py.Group, name: str, values: ArrayLike, unit: str | None = None) -> None:
    """An array of numbers, compressed and with a checksum."""
    values = np.asarray(values)
    options: dict[str, Any] = {}
    if values.size:
        rows = min(len(values), max(1, _CHUNK_VALUES // values[0].size))
        options = {"chunks": (rows, *values.shape[1:]), "fletcher32": True, "shuffle": True}
        options |= {"compression": "gzip", "compression_opts": 1}
    dataset = group.create_dataset(name, data=values, **options)
    if unit is not None:
        set_text(dataset, "unit", unit)


def read_array(group: h5py.Group, name: str) -> NDArray[Any]:
    """What `write_array` wrote."""
    import h5py

    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise ValueError(f'"{name}" is missing')
    dataset = group[name]
    if dataset.external or dataset.is_virtual:
        raise ValueError(f'"{name}" points to another file')
    if dataset.nbytes > MAX_ARRAY_BYTES:
        raise ValueError(f'"{name}" is past the limit of {MAX_ARRAY_BYTES // 2**30} GiB for an array')
    return np.asarray(dataset[()])


def write_json(group: h5py.Group, name: str, content: object) -> None:
    """Plain data as an array of the UTF-8 bytes of its JSON."""
    write_array(group, name, np.frombuffer(json.dumps(content).encode(), np.uint8))


def read_json(group: h5py.Group, name: str) -> Any:
    """What `write_json` wrote."""
    return json.loads(read_array(group, name).tobytes())


@contextmanager
def _opened(path: PathLike) -> Iterator[h5py.File]:
    import h5py

    try:
        if Path(path).exists() and not Path(path).is_file():
            raise InputError(f"cannot read {path}: it is not a file; name a stored .h5 file")
        head = _head(path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    if len(head) < len(_SIGNATURE) and _SIGNATURE.startswith(head):
        raise InputError(f"{path} is {'truncated' if head else 'empty'}; {_REMEDY}")
    if head != _SIGNATURE and not h5py.is_hdf5(path):
        raise InputError(f"{path} is not an HDF5 file; name one that Bumpless stored, with -o or save()")
    try:
        with h5py.File(path, "r", locking=False) as file:  # no writer ever changes a file in place
            yield file
    except BumplessError:
        raise
    except (OSError, RuntimeError, LookupError, ValueError, TypeError, AttributeError) as error:
        if "truncated file" in str(error) or Path(path).stat().st_size < 64:
            raise InputError(f"{path} is truncated: its end is missing; {_REMEDY}") from None
        raise InputError(f"{path} is damaged ({str(error)[:120]}); {_REMEDY}") from None


def _head(path: PathLike) -> bytes:
    with Path(path).open("rb") as file:
        return file.read(len(_SIGNATURE))


def _kind_of(file: h5py.File, path: PathLike) -> str:
    if "bumpless_kind" not in list(file.attrs):
        raise InputError(f"{path} is an HDF5 file from another program; name one that Bumpless stored")
    kind = file.attrs["bumpless_kind"]
    return kind.decode() if isinstance(kind, bytes) else str(kind)
