"""A study's HDF5 file, which can be opened and continued whatever moment its writer died at.

HDF5 cannot be changed in place safely. So an unfinished study is a small HDF5 file that never changes,
with a journal of rows behind it. When the last row is in, a file of plain HDF5 replaces it atomically.
"""

from __future__ import annotations

import io
import json
import os
import struct
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np

from bumpless.model.errors import BumplessError, InputError
from bumpless.model.files import PathLike, atomic_path, check_writable
from bumpless.results import storage
from bumpless.results.study.journal import Extent, Journal
from bumpless.results.study.records import Header, Row, Trajectory
from bumpless.results.study.result import StudyResult

KIND, FORMAT_VERSION = "study", 1
_SUPERBLOCK = struct.Struct("<28xQ")  # of version 2 or 3, up to its end-of-file address
_SECONDS_BETWEEN_SYNCS = 2.0  # the most work that a power cut can cost
_DIFFERENCES = {
    "plant": "plant",
    "runs": "number of runs",
    "cases": "scenario, seed, draws or sweeps",
    "sampling": "sampling",
    "trajectories": "trajectories",
    "recorded": "signals",
    "scored": "metrics",
    "model": "version of Bumpless or of the plant",
}


def load_study_result(path: PathLike) -> StudyResult:
    """The study that `run_study`, or `bumpless study -o`, stored. It may be unfinished, or still running."""
    return _load(path)[0]


def _load(path: PathLike) -> tuple[StudyResult, Journal | None]:
    with storage.reading(path, KIND, FORMAT_VERSION) as file:
        header = Header.from_dict(storage.read_json(file, "header"))
        quantiles = storage.read_array(file, "quantiles")
        if len(quantiles) != header.runs or 8 * header.runs * len(header.cases) > storage.MAX_ARRAY_BYTES:
            raise ValueError("its count of runs is wrong")
        result = StudyResult(header, quantiles, header.plant)
        kept = result.trajectories = _StoredTrajectories(path)
        if "rows" in file:
            contents = storage.read_json(file, "contents")
            for name in contents["columns"]:
                result.stored[name] = storage.read_array(file["rows"], _key(name)).reshape(
                    result.planned_runs
                )
            result.failures = {int(row): text for row, text in contents["failures"].items()}
            kept.places = {int(row): contents["signals"][at] for row, at in contents["trajectories"].items()}
            return result, None
        with Path(path).open("rb") as raw:
            journal = Journal(_hdf5_size(raw))
            for row, extent in journal.entries(raw):
                result.add(row)
                if extent:
                    kept.places[row.number] = extent
        return result, journal


def _key(column: str) -> str:
    return column.replace("%", "%25").replace("/", "%2F")


def _hdf5_size(file: BinaryIO) -> int:
    file.seek(0)
    return int(_SUPERBLOCK.unpack(file.read(_SUPERBLOCK.size))[0])


class _StoredTrajectories(Mapping[int, Trajectory]):
    """Reads one run at a time, so that memory does not grow with their number."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).resolve()
        self.places: dict[int, Extent | list[str]] = {}
        """For each row, its extent in the journal, or the signals of its data set."""
        self.identity = self.path.stat().st_ino

    def __getitem__(self, row: int) -> Trajectory:
        place = self.places[row]
        if not self.path.exists() or self.path.stat().st_ino != self.identity:
            raise InputError(f"{self.path} has been moved or replaced since it was read; load it again")
        if isinstance(place, Extent):
            with self.path.open("rb") as raw:
                return place.read(raw)
        with storage.reading(self.path, KIND, FORMAT_VERSION) as file:
            return dict(zip(place, storage.read_array(file["trajectories"], str(row)), strict=True))

    def __contains__(self, row: object) -> bool:
        return row in self.places

    def __iter__(self) -> Iterator[int]:
        return iter(sorted(self.places))

    def __len__(self) -> int:
        return len(self.places)


class StudyWriter:
    """The one writer of a study's file. Inside its block, `result` has what the file holds."""

    def __init__(self, path: PathLike, empty: StudyResult) -> None:
        self.path, self.result = Path(path), empty

    def __enter__(self) -> Self:
        check_writable(self.path)
        with ExitStack() as stack:
            stack.enter_context(_sole_use(self.path))
            if not self.path.exists() or not self.path.stat().st_size:
                with storage.creating(self.path, KIND, FORMAT_VERSION) as file:
                    storage.write_json(file, "header", self.result.header.to_dict())
                    storage.write_array(file, "quantiles", self.result.quantiles)
            stored, self._journal = _load(self.path)
            self._check_same(stored)
            self.result, self._synced = stored, time.monotonic()
            if self._journal:
                self._file = stack.enter_context(self.path.open("r+b", buffering=0))
                self._file.truncate(self._file.seek(self._journal.end))  # drops an entry that was cut short
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _check_same(self, stored: StudyResult) -> None:
        old, new = (json.loads(json.dumps(each.header.to_dict())) for each in (stored, self.result))
        differences = [words for key, words in _DIFFERENCES.items() if old[key] != new[key]]
        if differences or not np.array_equal(stored.quantiles, self.result.quantiles):
            raise InputError(
                f"{self.path} holds another study, which differs in its {(differences or ['draws'])[0]}; "
                "choose another file, or delete that one"
            )

    def add(self, row: Row) -> None:
        """Store a finished run."""
        assert self._journal
        try:
            if extent := self._journal.append(self._file, row):
                self.result.trajectories.places[row.number] = extent
            self.result.add(row._replace(trajectory={}))
            if time.monotonic() > self._synced + _SECONDS_BETWEEN_SYNCS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            raise BumplessError(
                f"could not write {self.path}: {error.strerror}; it keeps {self.result.finished_runs:,} "
                "finished runs, so make room and repeat the command to complete the rest"
            ) from None

    def finish(self) -> None:
        """Turn the journal into plain HDF5."""
        import h5py

        if not self._journal:
            return
        result, kept = self.result, self.result.trajectories
        self._file.close()
        signals = {row: tuple(kept.places[row].signals) for row in kept}
        lists = {names: index for index, names in enumerate(dict.fromkeys(signals.values()))}
        contents = {
            "columns": list(result.stored),
            "failures": dict(sorted(result.failures.items())),
            "signals": list(lists),
            "trajectories": {row: lists[names] for row, names in signals.items()},
        }
        with atomic_path(self.path) as draft, self.path.open("rb") as old:
            size = _hdf5_size(old)
            old.seek(0)
            draft.write_bytes(old.read(size))
            with _Unfailing(draft, "r+") as new, h5py.File(new, "r+", libver=("v110", "v110")) as file:
                storage.write_json(file, "contents", contents)
                rows, trajectories = (
                    file.create_group("rows", track_order=True),
                    file.create_group("trajectories"),
                )
                for name, values in result.stored.items():
                    storage.write_array(rows, _key(name), values, result.column(name).unit)
                    new.check()
                for row in kept:  # noise does not compress, and trying would take longer than the run did
                    values = np.array(list(kept.places[row].read(old).values()))
                    trajectories.create_dataset(str(row), data=values, chunks=values.shape, fletcher32=True)
                    new.check()
            new.check()
        result.trajectories = _StoredTrajectories(self.path)
        result.trajectories.places = {row: list(names) for row, names in signals.items()}


class _Unfailing(io.FileIO):
    """Keeps a failed write from the HDF5 library, which does not recover from one, until `check`."""

    _error: OSError | None = None

    def write(self, data: Any) -> int:
        unwritten = memoryview(data).cast("B")
        size = len(unwritten)
        with self._deferring():
            while unwritten:
                unwritten = unwritten[super().write(unwritten) :]
        return size

    def truncate(self, size: int | None = None) -> int:
        with self._deferring():
            super().truncate(size)
        return size or 0

    def check(self) -> None:
        if self._error:
            raise self._error

    @contextmanager
    def _deferring(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._error = error


@contextmanager
def _sole_use(path: Path) -> Iterator[None]:
    """A lock that the operating system lifts when its holder dies."""
    import filelock

    marker = path.resolve().with_name(f".{path.resolve().name[:200]}.lock")
    lock = filelock.FileLock(marker, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"{path} is in use by a running study; wait for it, or choose another file"
        ) from None
    except OSError as error:
        raise InputError(f"cannot lock {path}: {error.strerror}; choose another folder") from None
    try:
        yield
    finally:
        with suppress(OSError):
            marker.unlink()
        lock.release()
