"""Writes TOML as people do: an entry of a list on one line, and a short list on the line of its key.

tomli-w gives every item of a list its own line, and so spreads one rule or loop over many.
"""

import re
from collections.abc import Mapping
from typing import Any

from bumpless.scenarios.scenario import FORMAT_VERSION

_WIDTH = 110
_BARE_KEY = re.compile(r"[A-Za-z0-9_-]+")
_ESCAPES = {'"': '\\"', "\\": "\\\\", "\n": "\\n", "\t": "\\t"}


def definitions_text(content: Mapping[str, Any]) -> str:
    """A file for scenarios to include: its spares and rules, and then a table for each structure."""
    top = {"format_version": FORMAT_VERSION} | {key: x for key, x in content.items() if key != "structures"}
    structures = content.get("structures", {})
    return entries(top) + "".join(structure_table(x, "structures", name) for name, x in structures.items())


def structure_table(structure: Mapping[str, Any], *path: str) -> str:
    """Each loop starts with what it controls and what it moves."""
    loops = [{"cv": loop["cv"], "mv": loop["mv"]} | loop for loop in structure.get("loops", ())]
    return table({**structure, "loops": loops} if loops else structure, *path)


def table(content: Mapping[str, Any], *path: str, listed: bool = False, comment: str = "") -> str:
    """An empty line, any comment, the header and the entries. A `listed` table is one of several."""
    name, remarks = ".".join(map(_key, path)), "".join(f"# {line}\n" for line in comment.splitlines())
    return f"\n{remarks}{f'[[{name}]]' if listed else f'[{name}]'}\n{entries(content)}"


def entries(content: Mapping[str, Any]) -> str:
    """A line or more for each key."""
    return "".join(f"{_key(key)} = {_spread(value)}\n" for key, value in content.items())


def _spread(value: Any) -> str:
    if isinstance(value, str) and "\n" in value:
        if value.endswith("\n") and "'''" not in value and re.sub("[\n\t]", "", value).isprintable():
            return f"'''\n{value}'''"  # so a file within the file can be copied out as it is
        return '"""\n' + "\n".join(map(_escaped, value.split("\n"))) + '"""'
    if not isinstance(value, list | tuple):
        return _inline(value)
    items = [_inline(item) for item in value]
    is_short = sum(map(len, items)) + 2 * len(items) < _WIDTH
    if is_short and (len(items) < 2 or not isinstance(value[0], Mapping)):
        return f"[{', '.join(items)}]"
    return "[\n" + "".join(f"    {item},\n" for item in items) + "]"


def _inline(value: Any) -> str:
    if isinstance(value, str):
        return f'"{_escaped(value)}"'
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return str(value)  # Python and TOML spell inf and nan alike
    if isinstance(value, Mapping):
        pairs = ", ".join(f"{_key(key)} = {_inline(item)}" for key, item in value.items())
        return f"{{ {pairs} }}" if pairs else "{}"
    return f"[{', '.join(map(_inline, value))}]"


def _key(key: str) -> str:
    return key if _BARE_KEY.fullmatch(key) else _inline(key)


def _escaped(text: str) -> str:
    text = re.sub(r'["\\\n\t]', lambda found: _ESCAPES[found[0]], text)
    return text if text.isprintable() else "".join(x if x.isprintable() else f"\\U{ord(x):08X}" for x in text)
