"""What commands print. Text is always shown as it is, never read as markup."""

from __future__ import annotations

import json
import math
import numbers
import os
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from typing import TYPE_CHECKING, Any

from bumpless.results.wording import cell_text

if TYPE_CHECKING:
    from rich.console import Console

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_SIMPLE_CELL = re.compile(r"[ -~¡-¬®-ſΑ-ω‐-…⁰-₉←-⋿]*(?<! )")  # Latin, Greek and mathematical signs
_WIDTH_OF_A_PIPE = 200  # so that a row stays on one line for grep
_QUIET_SECONDS = 1.0  # a job that ends sooner shows no progress
_SECONDS_TO_FIRST_LOG_LINE, _SECONDS_BETWEEN_LOG_LINES = 3.0, 10.0


def printable(text: str) -> str:
    """`text` without the characters that would steer a terminal."""
    return _CONTROL_CHARACTERS.sub("\N{REPLACEMENT CHARACTER}", text)


def say(text: str = "", style: str = "") -> None:
    """A line on standard output, in a Rich style such as "bold red"."""
    if _is_unstyled():
        print(printable(text))
    else:
        _console().print(printable(text), style=style or None, soft_wrap=True)


def note(text: str) -> None:
    """A line on standard error, where it does not disturb `--json`."""
    print(printable(text), file=sys.stderr)


def print_json(content: Mapping[str, Any]) -> None:
    """One JSON object on standard output. Arrays become lists, and what is not finite becomes null."""
    print(json.dumps(_plain(content), indent=2, allow_nan=False))


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], *, title: str = "", digits: int = 4
) -> None:
    """A table after an empty line, or nothing if it has no rows.

    A cell is a text, a number, None for a blank, or a pair (cell, Rich style). Columns of numbers are
    aligned on the right. A header of empty texts is left out.
    """
    cells = [[cell if isinstance(cell, tuple) else (cell, "") for cell in row] for row in rows]
    if not cells:
        return
    numeric = [any(isinstance(value, numbers.Real) for value, _ in x) for x in zip(*cells, strict=True)]
    texts = [[(printable(cell_text(value, digits)), style) for value, style in row] for row in cells]
    header = list(map(printable, header))
    say()
    if title:
        say(title, "bold")
    lines = (_is_unstyled() and _padded(header, texts, numeric)) or _rendered(header, texts, numeric)
    print("\n".join(line.rstrip() for line in lines))


def _rendered(header: list[str], rows: list[list[tuple[str, str]]], numeric: list[bool]) -> list[str]:
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, header_style="dim", show_header=any(header), padding=(0, 0, 0, 2))
    for heading, is_numeric in zip(header, numeric, strict=True):
        table.add_column(Text(heading), justify="right" if is_numeric else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(text, style) for text, style in row))
    console = _console()
    with console.capture() as captured:
        console.print(table)
    return captured.get().splitlines()


def _padded(header: list[str], rows: list[list[tuple[str, str]]], numeric: list[bool]) -> list[str] | None:
    """What `_rendered` gives without styles, unless a cell must be folded or has unusual characters."""
    lines = [header] * any(header) + [[text for text, _ in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    is_simple = all(_SIMPLE_CELL.fullmatch(text) for line in lines for text in line)
    if not is_simple or not all(widths) or sum(widths) + 2 * len(widths) > _WIDTH_OF_A_PIPE:
        return None
    formats = [f"{'>' if right else '<'}{width}" for right, width in zip(numeric, widths, strict=True)]
    return ["".join(f"  {text:{form}}" for text, form in zip(line, formats, strict=True)) for line in lines]


def _is_unstyled() -> bool:
    """Whether output goes to a file or a pipe. It then needs no Rich, which takes a tenth of a short run."""
    return not (sys.stdout.isatty() or os.environ.keys() & {"FORCE_COLOR", "TTY_COMPATIBLE"})


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Yields a function to call with the fraction done. A long job shows it on standard error."""
    first: tuple[float, float] | None = None  # the pace counts from here, since compiling comes before
    due = time.monotonic() + (_QUIET_SECONDS if sys.stderr.isatty() else _SECONDS_TO_FIRST_LOG_LINE)
    bar = None

    def report(fraction: float) -> None:
        nonlocal first, due, bar
        now = time.monotonic()
        first = first or (now, fraction)
        if now < due:
            return
        if not sys.stderr.isatty():
            if first[1] < fraction < 1:
                left = timedelta(seconds=math.ceil((now - first[0]) * (1 - fraction) / (fraction - first[1])))
                note(f"{label}: {100 * fraction:.0f} %, about {left} left")
                due = now + _SECONDS_BETWEEN_LOG_LINES
            return
        if bar is None:
            bar = stack.enter_context(_bar(label))
        bar.update(bar.task_ids[0], completed=fraction)

    with ExitStack() as stack:
        yield report


def _bar(label: str) -> Any:
    from rich import progress

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        console=_console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    bar.add_task(printable(label), total=1.0)
    return bar


def _console(stderr: bool = False) -> Console:
    from rich.console import Console

    width = None if (sys.stderr if stderr else sys.stdout).isatty() else _WIDTH_OF_A_PIPE
    return Console(stderr=stderr, width=width, markup=False, emoji=False, highlight=False)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
