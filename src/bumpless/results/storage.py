"""HDF5 files that say what they are, are written whole or not at all, and show any damage.

The root has the attributes `bumpless_kind`, `format_version` and `bumpless_version`. Everything else is
kept in datasets with checksums, and the format that HDF5 1.10 introduced checks its own structure.
"""

from __future__ import annotations

import errno
import io
import json
import numbers
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bumpless import __version__
from bumpless.model.errors import BumplessError, InputError
from bumpless.model.file_kinds import HDF5_SIGNATURE, stamped_kind
from bumpless.model.files import PathLike, cannot_read, is_file, user_path
from bumpless.model.interrupts import postponing_ctrl_c
from bumpless.model.outputs import replacing

if TYPE_CHECKING:
    import h5py

MAX_ARRAY_BYTES = 4 * 2**30
_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5")
_CHUNK_VALUES = 2**16
_REMEDY = "restore it from a copy, or compute it again"


def is_stored(path: PathLike) -> bool:
    """Whether a path is meant as an HDF5 file, by its suffix or its first bytes."""
    if Path(path).suffix.lower() in _SUFFIXES:
        return True
    if not is_file(path):
        return False
    with open_bytes(path) as raw:
        return raw.read(len(HDF5_SIGNATURE)) == HDF5_SIGNATURE


def stored_kind(path: PathLike) -> str:
    """What a Bumpless file holds, such as "run" or "study"."""
    with open_bytes(path) as raw, _opened(raw, path) as file:
        return _kind_of(file, path)


@contextmanager
def creating(path: PathLike, kind: str, version: int) -> Iterator[h5py.File]:
    """A new, stamped file, which replaces `path` only if the block succeeds. The block should be short."""
    with replacing(path, kind) as draft, Draft(draft, "w") as new, new.changing() as file:
        stamp(file, kind, version)
        yield file


def stamp(file: h5py.File, kind: str, version: int) -> None:
    """Make a new file say what it is."""
    set_text(file, "bumpless_kind", kind)
    set_text(file, "bumpless_version", __version__)
    file.attrs["format_version"] = version


class Draft:
    """An HDF5 file that is being written, and that is discarded if anything fails.

    After a write that fails, or that Ctrl-C cuts short, the HDF5 library crashes the process. So it never
    learns of either, and they are raised between its calls.
    """

    def __init__(self, path: Path, mode: str) -> None:
        self._path, self._mode = path, mode

    def __enter__(self) -> Self:
        import h5py

        with ExitStack() as stack:
            self._raw = stack.enter_context(_Unfailing(self._path, "r+"))
            with postponing_ctrl_c():
                self._file = h5py.File(self._raw, self._mode, libver=("v110", "v110"))
                stack.callback(self._close)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        self._stack.close()
        if not failure:
            self._raw.check()

    @contextmanager
    def changing(self) -> Iterator[h5py.File]:
        """The file, for one short step of the work."""
        with postponing_ctrl_c():
            try:
                yield self._file
            finally:
                self._raw.check()

    def _close(self) -> None:
        with postponing_ctrl_c():
            self._file.close()


class _Unfailing(io.FileIO):
    """Keeps the first failed write to itself until `check`, and what it could not write in memory."""

    def __init__(self, path: Path, mode: str) -> None:
        super().__init__(path, mode)
        self._error: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        start, whole = self.tell(), memoryview(data).cast("B")
        rest = whole
        try:
            while rest and not self._error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._error = error.with_traceback(None)  # its frames would keep the library's buffer
        if rest:
            self._unwritten.append((start, bytes(whole)))
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        """The library reads back what it wrote, also while it closes the file."""
        start, view = self.tell(), memoryview(buffer).cast("B")
        count = super().readinto(view) or 0
        view[count:] = bytes(len(view) - count)
        for at, data in self._unwritten:
            low, high = max(start, at), min(start + len(view), at + len(data))
            if low < high:
                view[low - start : high - start] = data[low - at : high - at]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self._error = self._error or error
        return size or 0

    def check(self) -> None:
        if self._error:
            raise self._error


@contextmanager
def open_bytes(path: PathLike) -> Iterator[BinaryIO]:
    """A stored file, open for reading. A failure of the operating system is told apart from damage."""
    target = user_path(path)
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"cannot read {path}: it is not a file; name a stored .h5 file")
        with target.open("rb") as raw:
            yield raw
    except OSError as error:
        raise cannot_read(path, error) from None


@contextmanager
def reading(path: PathLike, kind: str, version: int, raw: BinaryIO | None = None) -> Iterator[h5py.File]:
    """A file of this kind, and of this version or an older one. A failure inside counts as damage.

    `raw` is what `open_bytes` gave, for a caller that needs the bytes of the very same file.
    """
    with ExitStack() as stack:
        file = stack.enter_context(_opened(raw or stack.enter_context(open_bytes(path)), path))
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
def _opened(raw: BinaryIO, path: PathLike) -> Iterator[h5py.File]:
    """Given a path, the HDF5 library would refuse a file that is already open with other settings."""
    import h5py

    head, size = raw.read(len(HDF5_SIGNATURE)), os.fstat(raw.fileno()).st_size
    if len(head) < len(HDF5_SIGNATURE) and HDF5_SIGNATURE.startswith(head):
        raise InputError(f"{path} is {'truncated' if head else 'empty'}; {_REMEDY}")
    if head != HDF5_SIGNATURE and not h5py.is_hdf5(user_path(path)):
        raise InputError(f"{path} is not an HDF5 file; name one that Bumpless stored, with -o or save()")
    try:
        with h5py.File(raw, "r") as file:
            yield file
    except BumplessError:
        raise
    except (
        OSError,
        RuntimeError,
        LookupError,
        ValueError,
        TypeError,
        AttributeError,
        OverflowError,
    ) as error:
        if getattr(error, "errno", None) not in (None, errno.EINVAL):  # that is a seek to a wild address
            raise
        if "already open for write" in str(error):
            raise InputError(
                f"{path} is open for writing in another program; close it there, "
                "or run h5clear -s on it if that program has crashed"
            ) from None
        if "truncated file" in str(error) or size < 64:
            raise InputError(f"{path} is truncated: its end is missing; {_REMEDY}") from None
        raise InputError(f"{path} is damaged ({str(error)[:120]}); {_REMEDY}") from None


def _kind_of(file: h5py.File, path: PathLike) -> str:
    if kind := stamped_kind(file):
        return kind
    raise InputError(f"{path} is an HDF5 file from another program; name one that Bumpless stored")
