"""Finds installed fonts for the characters that a picture's own font lacks."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def add_fallback_fonts(figure: Figure) -> str:
    """Give each text the further fonts that it needs. Returns the characters that no font has."""
    from matplotlib.font_manager import findfont
    from matplotlib.text import Text

    lacking: dict[str, None] = {}
    for text in figure.findobj(Text):
        if text.get_text().isascii():
            continue
        own = _characters_of(findfont(text.get_fontproperties()))
        needed = {x: _family_with(x) for x in text.get_text() if ord(x) not in own and x.isprintable()}
        text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *filter(None, needed.values())])))
        lacking |= {character: None for character, family in needed.items() if not family}
    return "".join(lacking)


@contextmanager
def without_glyph_warnings() -> Iterator[None]:
    """Matplotlib warns once for each missing character."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


@cache
def _family_with(character: str) -> str | None:
    from matplotlib.font_manager import fontManager

    upright = [font for font in fontManager.ttflist if font.style == "normal"]
    for font in sorted(upright, key=lambda font: (font.weight != 400, "Sans" not in font.name, font.name)):
        only_boxes = font.name.replace(" ", "").lstrip(".").startswith("LastResort")
        if not only_boxes and ord(character) in _characters_of(font.fname):
            return font.name
    return None


@cache
def _characters_of(font_file: str) -> frozenset[int]:
    from matplotlib.ft2font import FT2Font

    try:
        return frozenset(FT2Font(font_file).get_charmap())
    except (OSError, RuntimeError):  # Matplotlib's list outlives the fonts on it
        return frozenset()
