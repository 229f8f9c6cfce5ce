"""Writes a data set as its runs arrive, so that it need never fit in memory."""

import csv
import io
import json
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bumpless import __version__
from bumpless.datasets.braatz import as_braatz_text
from bumpless.datasets.samples import NORMAL, Contents, LabelledRun, label_columns
from bumpless.model.errors import InputError, choose, import_extra
from bumpless.model.file_kinds import DATA_SET
from bumpless.model.files import PathLike, user_path
from bumpless.model.outputs import check_output, filling_folder, is_empty, replacing
from bumpless.results.records import LABEL_COLUMNS
from bumpless.results.storage import Draft, set_text, stamp, write_json
from bumpless.results.wording import spreadsheet_text

FORMAT_VERSION = 1
BRAATZ = "braatz"
Batches = Iterable[Sequence[LabelledRun]]
_CHUNK_ROWS = 2048


def _csv_line(*cells: object) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(
        spreadsheet_text(x) if isinstance(x, str) else x for x in cells
    )
    return line.getvalue()


def _write_csv(path: Path, contents: Contents, batches: Batches) -> None:
    with replacing(path, DATA_SET) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        file.write(_csv_line(*LABEL_COLUMNS, *contents.units))
        for run in (run for batch in batches for run in batch):
            rows = np.column_stack([np.arange(1, len(run.time) + 1), run.time, run.values])
            before = _csv_line(contents.cases[run.case], run.run)[:-1].replace("%", "%%")
            for each in run.segments:
                marks = _csv_line(each.label, each.label != NORMAL, run.trip is not None, each.shutdown)
                line = f"{before},%d,%.12g,{marks[:-1].replace('%', '%%')}{',%.9g' * len(contents.units)}\n"
                file.writelines(line % tuple(row) for row in rows[each.start : each.stop].tolist())


def _write_parquet(path: Path, contents: Contents, batches: Batches) -> None:
    arrow, parquet = import_extra("pyarrow", "parquet"), import_extra("pyarrow.parquet", "parquet")
    about = {"format_version": FORMAT_VERSION, "bumpless_version": __version__, "study": contents.study}
    about["units"] = {"time": contents.time_unit, **contents.units}
    text, whole, mark = arrow.dictionary(arrow.int32(), arrow.string()), arrow.int32(), arrow.bool_()
    real = arrow.float64()
    types = [text, whole, whole, real, text, mark, mark, mark] + [real] * len(contents.units)
    fields = list(zip((*LABEL_COLUMNS, *contents.units), types, strict=True))
    schema, codes = arrow.schema(fields, {"bumpless": json.dumps(about)}), {NORMAL: 0}
    with (
        replacing(path, DATA_SET) as draft,
        draft.open("wb") as file,
        parquet.ParquetWriter(file, schema, use_dictionary=list(LABEL_COLUMNS)) as writer,
    ):
        for batch in batches:
            columns = label_columns(batch, codes)
            for name, texts in (("case", contents.cases), ("label", codes)):
                columns[name] = arrow.DictionaryArray.from_arrays(columns[name], list(texts))
            signals = np.hstack([run.values.T for run in batch])
            writer.write_table(arrow.table([*columns.values(), *signals], schema=schema))


def _write_hdf5(path: Path, contents: Contents, batches: Batches) -> None:
    import h5py

    codes = {NORMAL: 0}
    with replacing(path, DATA_SET) as draft, Draft(draft, "w") as new:
        with new.changing() as file:
            stamp(file, DATA_SET, FORMAT_VERSION)
            set_text(file, "time_unit", contents.time_unit)
            write_json(file, "study", contents.study)
        for batch in batches:
            arrays = label_columns(batch, codes) | {"values": np.vstack([run.values for run in batch])}
            with new.changing() as file:
                for name, array in arrays.items():
                    if name not in file:
                        row = array.shape[1:]
                        sizes = {"shape": (0, *row), "maxshape": (None, *row), "chunks": (_CHUNK_ROWS, *row)}
                        file.create_dataset(name, dtype=array.dtype, fletcher32=True, **sizes)
                    file[name].resize(len(file[name]) + len(array), axis=0)
                    file[name][-len(array) :] = array
        names = {"cases": contents.cases, "labels": codes, "signals": contents.units}
        with new.changing() as file:
            for name, texts in (names | {"units": list(contents.units.values())}).items():
                file.create_dataset(name, data=list(texts), dtype=h5py.string_dtype())


def _write_braatz(folder: Path, contents: Contents, batches: Batches) -> None:
    stems = [re.sub(r"[^A-Za-z0-9]+", "_", case).strip("_")[:80] for case in contents.cases]
    if not all(stems) or len({stem.lower() for stem in stems}) < len(stems):
        stems = [f"case{number}_{stem}".rstrip("_") for number, stem in enumerate(stems, start=1)]
    index = [_csv_line("file", "case", "run", "first_row", "last_row", *LABEL_COLUMNS[4:])]
    with filling_folder(folder) as draft:
        for run in (run for batch in batches for run in batch):
            name = stems[run.case] + (f"_run{run.run}" if contents.runs > 1 else "") + ".dat"
            (draft / name).write_text(as_braatz_text(run.values), encoding="ascii", newline="")
            for each in run.segments:
                marks = each.label, each.label != NORMAL, run.trip is not None, each.shutdown
                index.append(
                    _csv_line(name, contents.cases[run.case], run.run, each.start + 1, each.stop, *marks)
                )
        (draft / "labels.csv").write_text("".join(index), encoding="utf-8", newline="")


@dataclass(frozen=True)
class Format:
    name: str
    suffixes: tuple[str, ...]
    bytes_per_value: int
    write: Callable[[Path, Contents, Batches], None]


FORMATS = {
    each.name: each
    for each in (
        Format("csv", (".csv",), 12, _write_csv),
        Format("parquet", (".parquet", ".pq"), 8, _write_parquet),
        Format("hdf5", (".h5", ".hdf5"), 8, _write_hdf5),
        Format(BRAATZ, (), 16, _write_braatz),
    )
}


def format_for(path: PathLike, name: str | None) -> Format:
    """The named format, or that of the suffix, once it is known that `path` can be written in it."""
    target = user_path(path)
    implied = next((each for each in FORMATS.values() if target.suffix.lower() in each.suffixes), None)
    chosen = implied if name is None else FORMATS[choose("format", name, FORMATS)]
    if chosen is None:
        raise InputError(
            f"the format of {path} is unclear; end it in .csv, .parquet or .h5, or choose the format "
            f'"{BRAATZ}" for a folder of .dat files'
        )
    if implied not in (None, chosen):
        raise InputError(f"{path} is not a name for the format {chosen.name}; change one of the two")
    if chosen.name == "parquet":
        import_extra("pyarrow", "parquet")
    if chosen.name == BRAATZ and target.exists():
        if not target.is_dir() or not is_empty(target):
            raise InputError(f"{path} is in use; name a new or empty folder for the .dat files")
        target = target / "labels.csv"
    check_output(target, DATA_SET)
    return chosen
