"""Tables of numbers in CSV files, as spreadsheets and people really save them."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, zip_longest
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bumpless.model.errors import InputError, at_place
from bumpless.model.files import PathLike, read_text

MAX_CELLS = 2_000_000
_SEPARATORS = ("\t", ";", ",", "|", " ")  # a tie goes to the first: a comma may also mark decimals
_SAMPLE_ROWS = 60
_PLAIN_CHARACTERS = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2012\u2010\u2011\uff0d", "-")
    | dict.fromkeys("\xa0\u202f\u2009", " ")
    | dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff", "")
    | {"\u2019": "'"}
)
_NUMBER_LIKE = re.compile(
    r"[+-]? ?[.,]?\d[\d.,' ]*(e[+-]?\d+)? ?%?|[+-]?(nan|inf)|n/?a|null|#[\w/]+[!?]?|-", re.I
)
_NUMBER = re.compile(r"([+-]?) ?([\d.,' ]+)((?:e[+-]?\d+)?)", re.I | re.A)
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_EITHER_WAY = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
_UNIT = re.compile(r"[(\[].*[)\]]|")


@dataclass(frozen=True, eq=False)
class CsvNumbers:
    """Finite numbers with the names of their columns, and of their rows if these have any."""

    columns: tuple[str, ...]
    rows: tuple[str, ...]
    values: NDArray[np.float64]


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_table(path: PathLike, *, row_labels: bool) -> CsvNumbers:
    """The numbers in a CSV file, whatever its encoding, separator and decimal mark.

    Titles, comments and empty rows and columns are passed over. With `row_labels` the first column names
    the rows and a header is required; without, a missing header gives "column 1", "column 2" and so on,
    and a row of bracketed units below the header joins the names, as in "time (s)".
    """
    text = read_text(path).translate(_PLAIN_CHARACTERS)
    with at_place(path):
        separator = _separator(text)
        rows = _without_empty_columns(_filled_rows(text, separator))
        columns, body = _header_and_body(rows, row_labels)
        first = int(row_labels)
        for line, cells in body:
            if row_labels and not cells[0]:
                raise InputError(f"line {line} has no name in its first cell; name the row")
            if len(cells) > first + len(columns):
                raise InputError(
                    f"line {line} has {len(cells) - first} values for {len(columns)} named columns; "
                    "name every column, and separate cells by semicolons if commas mark decimals"
                )
            cells += [""] * (first + len(columns) - len(cells))
        labels = tuple(_label(cells[0]) for _, cells in body) if row_labels else ()
        return CsvNumbers(columns, labels, _values(body, first, columns, separator))


def _rows(text: str, separator: str) -> Iterator[_Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for record in reader:
            cells = [cell.strip() for cell in record]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield _Row(reader.line_num, cells)
    except csv.Error:
        raise InputError(f"line {reader.line_num} has an endless cell; close its quotation mark") from None


def _separator(text: str) -> str:
    def fit(separator: str) -> tuple[int, int]:
        sample = [cells for _, cells in islice(_rows(text[:100_000], separator), _SAMPLE_ROWS)]
        numeric = [[bool(_NUMBER_LIKE.fullmatch(cell)) for cell in cells[1:] if cell] for cells in sample]
        return sum(all(row) for row in numeric if row), sum(map(any, numeric))

    return max(_SEPARATORS, key=fit)


def _filled_rows(text: str, separator: str) -> list[_Row]:
    rows, count = [], 0
    for row in _rows(text, separator):
        count += len(row.cells)
        if count > MAX_CELLS:
            raise InputError(f"it has more than the limit of {MAX_CELLS:,} cells; keep fewer rows")
        rows.append(row)
    if not rows:
        raise InputError("it is empty; it needs a header and rows of numbers")
    return rows


def _without_empty_columns(rows: list[_Row]) -> list[_Row]:
    used = sorted({index for _, cells in rows if len(cells) > 1 for index, cell in enumerate(cells) if cell})
    if not used or len(used) == used[-1] + 1:
        return rows
    return [
        _Row(line, [cells[index] for index in used if index < len(cells)] if len(cells) > 1 else cells)
        for line, cells in rows
    ]


def _is_comment(row: _Row) -> bool:
    return row.cells[0].startswith("#") and not re.fullmatch(r"#[A-Z/0]+[!?]?", row.cells[0])


def _holds_numbers(row: _Row, row_labels: bool) -> bool:
    numeric = [bool(_NUMBER_LIKE.fullmatch(cell)) for cell in row.cells[row_labels:] if cell]
    return any(numeric) and 2 * sum(numeric) >= len(numeric)


def _header_and_body(rows: list[_Row], row_labels: bool) -> tuple[tuple[str, ...], list[_Row]]:
    start = _first_row_of_numbers(rows, row_labels)
    width = Counter(len(row.cells) for row in rows[start:] if not _is_comment(row)).most_common(1)[0][0]
    above = [row for row in rows[:start] if len(row.cells) == 1 or not _holds_units(row, row_labels)]
    header = _header(above, width)
    body = [row for row in above if header and row.line > header.line] + rows[start:]
    for row in filter(_is_comment, body if row_labels else ()):
        if len(row.cells) == width and _holds_numbers(row, row_labels):
            raise InputError(
                f'line {row.line} holds numbers but starts with "#"; rename the row, or delete it'
            )
    body = [row for row in body if not _is_comment(row) and not (header and row.cells == header.cells)]
    if header is None:
        if row_labels:
            raise InputError(f"there is no header above line {rows[start].line}; add a row of column names")
        return tuple(f"column {number + 1}" for number in range(width)), body
    if row_labels and all(_NUMBER_LIKE.fullmatch(row.cells[0]) for row in body):
        raise InputError(f"line {rows[start].line} starts with a number; add a first column of row names")
    cells = [header.cells[0].lstrip("# "), *header.cells[1:]]
    if _is_comment(header) and not cells[0] and len(cells) > width:
        del cells[0]
    # R, and tables aligned with spaces, leave out the corner cell.
    has_corner = row_labels and not (len(cells) == width - 1 and _in_one_series(*cells[:2]))
    names = tuple(map(_label, cells[has_corner:]))
    units = [row.cells for row in rows[:start] if row.line > header.line and _holds_units(row, row_labels)]
    if units and not row_labels:
        names = tuple(f"{name} {unit}".strip() for name, unit in zip_longest(names, units[0], fillvalue=""))
    if "" in names:
        place = names.index("") + 1 + row_labels
        raise InputError(f"line {header.line}: column {place} has no name; name it, or delete the column")
    return names, body


def _first_row_of_numbers(rows: list[_Row], row_labels: bool) -> int:
    for index, row in enumerate(rows):
        if _holds_numbers(row, row_labels) and not _is_comment(row):
            following = rows[min(index + 1, len(rows) - 1)]
            # A title with a year in it stands above a wider row of words.
            if _holds_numbers(following, row_labels) or len(following.cells) <= len(row.cells):
                return index
    example = '"y1,0.5,-2"' if row_labels else '"0,1.5"'
    raise InputError(f"it has no row of numbers; below the header, write rows such as {example}")


def _holds_units(row: _Row, row_labels: bool) -> bool:
    return all(_UNIT.fullmatch(cell) for cell in row.cells[row_labels:])


def _header(above: list[_Row], width: int) -> _Row | None:
    """The last row that is as wide as the numbers, or else the last with several cells."""
    above = [row for row in above if not _is_comment(row)] or above[-1:]
    wide = [row for row in above if len(row.cells) >= width]
    if len(wide) > 1 and wide[-2].line + 1 == wide[-1].line:
        raise InputError(
            f"lines {wide[-2].line} and {wide[-1].line} both look like the header; "
            "keep one, or put an empty line below a title"
        )
    return next(reversed(wide or [row for row in above if len(row.cells) > 1]), None)


def _in_one_series(first: str, second: str) -> bool:
    """Whether two names differ only in their numbers, as u1 and u2 do."""
    return re.sub(r"\d+", "0", first) == re.sub(r"\d+", "0", second)


def _label(cell: str) -> str:
    return " ".join(cell.removeprefix("'").split())


def as_cell(text: str) -> str:
    """`text` for a CSV cell, such that no spreadsheet takes it for a formula. `read_table` undoes it."""
    return "'" + text if text.startswith(("=", "+", "-", "@", "#", "'", "\t", "\r")) else text


def _values(body: list[_Row], first: int, columns: tuple[str, ...], separator: str) -> NDArray[np.float64]:
    marks = _decimal_marks({cell for _, cells in body for cell in cells[first:]}, separator)
    values = np.empty((len(body), len(columns)))
    for index, (line, cells) in enumerate(body):
        for column, cell in enumerate(cells[first:]):
            try:
                values[index, column] = _number(cell, marks)
            except InputError as error:
                row = f' (row "{cells[0]}")' if first else ""
                raise InputError(f'line {line}{row}, column "{columns[column]}": {error}') from None
    return values


def _decimal_marks(cells: set[str], separator: str) -> dict[str, bool]:
    """Whether a point and a comma mark decimals or thousands, as far as the file itself shows."""
    decimal, thousands = set(), set()
    for cell in cells:
        match = _NUMBER.fullmatch(cell)
        if match is None or (_EITHER_WAY.fullmatch(match[2]) and not match[3]):
            continue
        if not match[3] and (grouped := _GROUPED.fullmatch(match[2])):
            thousands.add(grouped[1])
            decimal.add(grouped[2])
        else:
            decimal.update(mark for mark in ".," if mark in match[2])
    if not decimal & {".", ","}:
        decimal.add("," if separator == ";" else ".")
    marks = {mark: True for mark in decimal - thousands if mark}
    return marks | dict.fromkeys(thousands - decimal, False)


def _number(cell: str, marks: dict[str, bool]) -> float:
    if not cell:
        raise InputError("the cell is empty; write its value, or 0")
    unreadable = InputError(f'"{cell:.40}" is not a finite number; write one such as -0.25 or 1.5e-3')
    match = _NUMBER.fullmatch(cell)
    if match is None:
        raise unreadable
    sign, digits, exponent = match.groups()
    if not exponent and (grouped := _GROUPED.fullmatch(digits)):
        mark = grouped[1]
        if _EITHER_WAY.fullmatch(digits) and mark not in marks:
            raise InputError(
                f'the "{mark}" in "{cell}" may mark decimals or thousands; '
                f"write {cell}0 or {cell.replace(mark, '')}"
            )
        if not (_EITHER_WAY.fullmatch(digits) and marks[mark]):
            digits = digits.replace(mark, "")
    try:
        number = float(sign + digits.replace(",", ".") + exponent)
    except ValueError:
        raise unreadable from None
    if not math.isfinite(number):
        raise unreadable
    return number
