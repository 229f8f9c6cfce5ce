"""Reading TOML files, with a remedy for the usual mistakes."""

import itertools
import re
import tomllib
from contextlib import suppress
from typing import Any

from bumpless.model.errors import InputError
from bumpless.model.files import PathLike, read_text

_HEADER = re.compile(r"^[^\S\n]*\[.*\][^\S\n]*(#.*)?$", re.MULTILINE)
_MISTAKES = (
    (r"^```", "remove the lines of backticks that came with the copied text"),
    (r"[“”„‘’]", "use straight quotes (\"), not a word processor's"),
    (r"=\s*[-+]?\d+,\d", "write numbers with a decimal point"),
    (r"=\s*\N{MINUS SIGN}", "write a minus as a plain hyphen (-)"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"=\s*[-+]?[\d.]+\s*[a-zA-Z%]", 'put a value with a unit in quotes, as in "10 h"'),
    (r"=\s*[-+]?\.\d|=\s*[-+]?\d+\.(?!\d)", "write a digit on both sides of a decimal point"),
    (r'"[^"]*\\', "write paths with forward slashes"),
    (r"=\s*(?!true|false)[A-Za-z]", 'put text in quotes, as in "NC5"'),
    (r"^\s*\[\w+\]\s*$", "start each entry of a list with double brackets, as in [[faults]]"),
    (r"^\s*[\w.]+\s*:", "write key = value"),
)


def read_toml(path: PathLike, *, skip: str = "") -> dict[str, Any]:
    """The content of a TOML file in any usual encoding."""
    return parse_toml(read_text(path), path, skip=skip)


def parse_toml(text: str, path: PathLike, *, skip: str = "") -> dict[str, Any]:
    """The content of the text of a TOML file.

    Parsing is slow, so tables whose names start with the pattern `skip` may be left out, unread.
    """
    if skip and (shorter := _without_tables(text, skip)) != text:
        with suppress(ValueError, RecursionError):  # only the whole text gives an error its line number
            return _parse(shorter)
    try:
        return _parse(text)
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"at line (\d+)", str(error))
        lines = text.rstrip("\n").split("\n")
        line = lines[min(int(found[1]), len(lines)) - 1 if found else -1].strip()
        fitting = (remedy for mistake, remedy in _MISTAKES if re.search(mistake, line))
        remedy = next(fitting, "correct the TOML there")
        raise InputError(f"{path}: {error}: {line!r:.100}; {remedy}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: a value is nested too deeply or is too long; simplify it") from None


def _without_tables(text: str, start: str) -> str:
    """Only up to the first text of several lines, within which any line may look like a header."""
    end = min((at for quotes in ('"""', "'''") if (at := text.find(quotes)) >= 0), default=len(text))
    starts = [header.start() for header in _HEADER.finditer(text, 0, end)]
    unwanted = re.compile(rf"\[\[?{start}")
    pieces = itertools.pairwise([0, *starts, len(text)])
    return "".join(text[a:b] for a, b in pieces if b > end or not unwanted.match(text, a))


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:  # text pasted from a web page or a document has invisible characters
        return tomllib.loads(re.sub("[\u00a0\u2009\u202f]", " ", re.sub("[\u200b\ufeff]", "", text)))
