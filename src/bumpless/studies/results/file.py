"""A study's HDF5 file, which can be opened and continued whatever moment its writer died at.

HDF5 cannot be changed in place safely. So an unfinished study is a small HDF5 file that never changes,
with a journal of rows behind it. When the last row is in, a file of plain HDF5 replaces it atomically.
"""

import json
import os
import struct
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import BinaryIO, NamedTuple, Self

import numpy as np

from bumpless import __version__
from bumpless.model import file_kinds
from bumpless.model.errors import BumplessError, InputError
from bumpless.model.files import PathLike, is_file, user_path
from bumpless.model.interrupts import stop_if_ctrl_c, temporary
from bumpless.model.outputs import check_output, replacing
from bumpless.results import storage
from bumpless.scenarios.catalogue import load_plant
from bumpless.studies.failures import FAILURES
from bumpless.studies.results.journal import Extent, Journal
from bumpless.studies.results.records import OUTCOME, Header, Row, Trajectory
from bumpless.studies.results.result import StudyResult
from bumpless.studies.results.searches.result import SearchResult

KIND, FORMAT_VERSION = file_kinds.STUDY, 2
_SUPERBLOCK = struct.Struct("<28xQ")  # of version 2 or 3, up to its end-of-file address
_SECONDS_BETWEEN_SYNCS = 2.0  # the most work that a power cut can cost
_DIFFERENCES = {
    "plant": "plant",
    "search": "kind of search, or its options",
    "runs": "number of runs",
    "cases": "scenario, seed, draws or sweeps",
    "sampling": "sampling",
    "trajectories": "trajectories",
    "recorded": "signals",
    "scored": "metrics",
    "precision": "precision",
    "downtime": "downtime",
    "production": "production",
}


def load_study_result(path: PathLike) -> StudyResult | SearchResult:
    """The study that `run_study`, or a search, stored. It may be unfinished, or still running."""
    return _load(path).result


def _version_for(header: Header) -> int:
    """The oldest that can hold it, so that earlier releases open what they can."""
    is_new = header.search or header.precision or header.downtime or header.production
    return 2 if is_new or any(FAILURES in case.scenario for case in header.cases) else 1


class _Stored(NamedTuple):
    result: StudyResult | SearchResult
    journal: Journal | None
    """None once the file is plain HDF5."""
    release: str
    """The version of Bumpless that began it."""


def _load(path: PathLike) -> _Stored:
    # The file is opened once, since a running study may replace it at any moment.
    with storage.open_bytes(path) as raw, storage.reading(path, KIND, FORMAT_VERSION, raw) as file:
        release = np.asarray(file.attrs["bumpless_version"]).astype(str).item()
        header = Header.from_dict(storage.read_json(file, "header"))
        quantiles = storage.read_array(file, "quantiles")
        if len(quantiles) != header.runs or 8 * header.runs * len(header.cases) > storage.MAX_ARRAY_BYTES:
            raise ValueError("its count of runs is wrong")
        plant = load_plant(header.stored_plant) if header.plant_text else header.plant
        result = (SearchResult if header.search else StudyResult)(header, quantiles, plant)
        kept = result.trajectories = _StoredTrajectories(user_path(path), os.fstat(raw.fileno()))
        if "rows" in file:
            contents = storage.read_json(file, "contents")
            if isinstance(result, SearchResult):
                result.conclude(contents["answers"], len(storage.read_array(file["rows"], OUTCOME)))
            for name in contents["columns"]:
                values = storage.read_array(file["rows"], _key(name))
                result.stored[name] = values.reshape(result.planned_runs)
            result.failures = {int(row): text for row, text in contents["failures"].items()}
            kept.places = {int(row): contents["signals"][at] for row, at in contents["trajectories"].items()}
            return _Stored(result, None, release)
        journal = Journal(_hdf5_size(raw))
        for row, extent in journal.entries(raw):
            result.add(row)
            if extent:
                kept.places[row.number] = extent
        return _Stored(result, journal, release)


def _key(column: str) -> str:
    return column.replace("%", "%25").replace("/", "%2F")


def _hdf5_size(file: BinaryIO) -> int:
    file.seek(0)
    return int(_SUPERBLOCK.unpack(file.read(_SUPERBLOCK.size))[0])


class _StoredTrajectories(Mapping[int, Trajectory]):
    """Reads one run at a time, so that memory does not grow with their number."""

    def __init__(self, path: Path, status: os.stat_result) -> None:
        self.path = path.resolve()
        self.places: dict[int, Extent | list[str]] = {}
        """For each row, its extent in the journal, or the signals of its data set."""
        self.identity = status.st_ino

    def __getitem__(self, row: int) -> Trajectory:
        place = self.places[row]
        if not self.path.exists() or self.path.stat().st_ino != self.identity:
            raise InputError(f"{self.path} has been moved or replaced since it was read; load it again")
        if isinstance(place, Extent):
            with storage.open_bytes(self.path) as raw:
                return place.read(raw)
        with storage.reading(self.path, KIND, FORMAT_VERSION) as file:
            return dict(zip(place, storage.read_array(file["trajectories"], str(row)), strict=True))

    def __contains__(self, row: object) -> bool:
        return row in self.places

    def __iter__(self) -> Iterator[int]:
        return iter(sorted(self.places))

    def __len__(self) -> int:
        return len(self.places)


class LastStepError(BumplessError):
    """Every run is stored, but the file could not be rewritten as plain HDF5."""

    def __init__(self, message: str, result: StudyResult | SearchResult | None = None) -> None:
        super().__init__(message)
        self.result = result


class StudyWriter:
    """The one writer of a study's file. Inside its block, `result` has what the file holds."""

    def __init__(self, path: Path, empty: StudyResult | SearchResult) -> None:
        self.path, self.result = path, empty
        self._journal: Journal | None = None
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        if self._is_begun():
            stored = _load(self.path)
            self._check_same(stored)
            if not stored.journal or stored.result.header.model != self.result.header.model:
                self.result = stored.result  # it is finished, and is only read
                return self
        with ExitStack() as stack:
            if not self._is_begun():
                check_output(self.path, KIND)
            stack.enter_context(_sole_use(self.path))
            check_output(self.path, KIND)
            if not self._is_begun():
                with storage.creating(self.path, KIND, _version_for(self.result.header)) as file:
                    storage.write_json(file, "header", self.result.header.to_dict())
                    storage.write_array(file, "quantiles", self.result.quantiles)
            stored = _load(self.path)  # another writer may have had it until the lock was taken
            self._check_same(stored)
            self.result, self._journal, self._synced = stored.result, stored.journal, time.monotonic()
            if self._journal:
                self._file = stack.enter_context(self.path.open("r+b", buffering=0))
                self._file.truncate(self._file.seek(self._journal.end))  # drops an entry that was cut short
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _is_begun(self) -> bool:
        return is_file(self.path) and self.path.stat().st_size > 0

    def _check_same(self, stored: _Stored) -> None:
        """Refuse another study, and an unfinished one whose remaining runs would have other numbers."""
        kept = stored.result
        old, new = (json.loads(json.dumps(each.header.to_dict())) for each in (kept, self.result))
        differences = [words for key, words in _DIFFERENCES.items() if old.get(key) != new.get(key)]
        if differences or not np.array_equal(kept.quantiles, self.result.quantiles):
            raise InputError(
                f"{self.path} holds another study, which differs in its {(differences or ['draws'])[0]}; "
                "choose another file, or delete that one"
            )
        if old["model"] == new["model"]:
            return
        same_release = stored.release == __version__
        origin = (
            "with other equations or settings in the plant, its library or a detector function"
            if same_release
            else f"by Bumpless {stored.release}, whose numbers may differ from those of {__version__}"
        )
        if not kept.is_complete:
            planned = "" if kept.header.search else f"{kept.planned_runs:,} "
            raise InputError(
                f"{self.path} holds {kept.finished_runs:,} of this study's {planned}runs, "
                f"computed {origin}, so new runs cannot be mixed with them. It is untouched, and still "
                "opens; choose another file to run the study afresh"
                + ("" if same_release else f", or complete it with version {stored.release}")
            )
        if same_release:
            raise InputError(
                f"{self.path} holds another study, computed {origin}; choose another file, or delete that one"
            )
        # Fingerprints of different releases cannot be compared, so the plant may or may not be the same.
        warnings.warn(
            f"nothing was run: {self.path} holds this study, finished {origin}; to compute it again, "
            "as you must if the plant has changed, choose another file",
            stacklevel=5,
        )

    def add(self, row: Row) -> None:
        """Store a finished run."""
        assert self._journal
        stop_if_ctrl_c()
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
        try:
            if self._journal:
                self._rewrite()
        except BumplessError as error:
            raise LastStepError(
                f"{error}. It keeps all {self.result.finished_runs:,} runs and opens; "
                "repeat the command to turn it into plain HDF5",
                self.result,
            ) from None

    def _rewrite(self) -> None:
        result, kept = self.result, self.result.trajectories
        self._file.close()
        signals = {row: tuple(kept.places[row].signals) for row in kept}
        lists = {names: index for index, names in enumerate(dict.fromkeys(signals.values()))}
        contents: dict[str, object] = {
            "columns": list(result.stored),
            "failures": dict(sorted(result.failures.items())),
            "signals": list(lists),
            "trajectories": {row: lists[names] for row, names in signals.items()},
        }
        if isinstance(result, SearchResult):
            contents["answers"] = [asdict(answer) for answer in result.answers]
        with replacing(self.path, KIND) as draft, self.path.open("rb") as old:
            size = _hdf5_size(old)
            old.seek(0)
            draft.write_bytes(old.read(size))
            with storage.Draft(draft, "r+") as new:
                with new.changing() as file:
                    storage.write_json(file, "contents", contents)
                    file.create_group("rows", track_order=True)
                    file.create_group("trajectories")
                for name, values in result.stored.items():
                    with new.changing() as file:
                        storage.write_array(file["rows"], _key(name), values, result.column(name).unit)
                for row in kept:  # noise does not compress, and trying would take longer than the run did
                    values = np.array(list(kept.places[row].read(old).values()))
                    with new.changing() as file:
                        name = f"trajectories/{row}"
                        file.create_dataset(name, data=values, chunks=values.shape, fletcher32=True)
        result.trajectories = _StoredTrajectories(self.path, self.path.stat())
        result.trajectories.places = {row: list(names) for row, names in signals.items()}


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
        with temporary(marker):
            yield
    finally:
        lock.release()
