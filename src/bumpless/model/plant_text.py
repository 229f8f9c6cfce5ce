"""The text of a plant file, which a plant made from it carries along, and the line of each of its keys."""

import re
import tomllib
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from bumpless.model.toml import parse_toml

_PIECE = re.compile(
    r'''"""(?:\\.|[^\\])*?"{3,5}|\'\'\'.*?'{3,5}|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#[^\n]*|[\[\]{}=\n]''',
    re.DOTALL,
)


@dataclass(frozen=True)
class PlantText:
    name: str
    """The plant's name, unless the text states one."""
    text: str = field(repr=False)
    origin: str = field(compare=False)
    """What an error calls it: its path, if it has one."""

    @cached_property
    def content(self) -> dict[str, Any]:
        return parse_toml(self.text, self.origin)

    def table(self, name: str) -> dict[str, Any]:
        """One of its top tables, whose names ignore letter case; empty if it is not there."""
        return next((table for key, table in self.content.items() if key.lower() == name), {})

    def line(self, *keys: str) -> int:
        """That of a key such as ("states", "level"), or else of the nearest table around it; 0 if none."""
        paths = ((keys[0].lower(), *keys[1:length]) for length in range(len(keys), 0, -1))
        return next((self._lines[path] for path in paths if path in self._lines), 0)

    def place(self, *keys: str) -> str:
        """Such as "heater.toml, line 18, states.bulk.rate"."""
        line = self.line(*keys)
        return ", ".join(filter(None, (self.origin, f"line {line}" if line else "", ".".join(keys))))

    @cached_property
    def _lines(self) -> dict[tuple[str, ...], int]:
        """tomllib keeps no positions, so the keys are found again, outside strings and brackets."""
        lines: dict[tuple[str, ...], int] = {}
        table: tuple[str, ...] = ()
        line, start, depth, in_value = 1, 0, 0, False
        for piece in _PIECE.finditer(self.text + "\n"):
            mark = piece[0]
            path: tuple[str, ...] = ()
            depth += (mark in ("[", "{")) - (mark in ("]", "}"))
            if mark == "=" and not in_value:
                in_value, path = True, table + _keys_of(self.text[start : piece.end()] + "0")
            elif mark == "\n" and not depth:
                if not in_value and (header := _keys_of(self.text[start : piece.start()])):
                    path = table = header
                start, in_value = piece.end(), False
            for length in range(1, len(path) + 1):
                lines.setdefault((path[0].lower(), *path[1:length]), line)
            line += mark.count("\n")
        return lines


def _keys_of(statement: str) -> tuple[str, ...]:
    keys: list[str] = []
    with suppress(tomllib.TOMLDecodeError):
        inside: Any = tomllib.loads(statement.strip())
        while isinstance(inside, dict) and inside:
            [(key, inside)] = inside.items()
            keys.append(key)
    return tuple(keys)
