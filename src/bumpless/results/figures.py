"""What all pictures share: their look, their file formats and how they are written."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bumpless.model import file_kinds
from bumpless.model.errors import InputError
from bumpless.model.files import PathLike
from bumpless.model.outputs import replacing
from bumpless.results.glyphs import add_fallback_fonts, without_glyph_warnings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICTURE_FORMATS = ("png", "svg", "pdf", "eps", "jpg", "jpeg", "tif", "tiff", "webp")
# Okabe and Ito's colours, which colour-blind readers can tell apart
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
INK, FAINT_INK, DANGER = "#24292F", "#6E7781", "#B3261E"
_DOTS_PER_INCH = 130
_STYLE: Any = {
    "text.parse_math": False,  # "$/h" is a unit, and names are the user's
    "text.usetex": False,
    "font.size": 9.5,
    "text.color": INK,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.edgecolor": "#AFB8C1",
    "axes.labelcolor": FAINT_INK,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#EEF1F4",
    "xtick.color": FAINT_INK,
    "ytick.color": FAINT_INK,
    "legend.frameon": False,
}


@contextmanager
def styled_figure(width_inches: float, height_inches: float, **options: Any) -> Iterator[Figure]:
    """A figure to fill inside the block, where texts stay plain text. It needs no screen and no pyplot."""
    import matplotlib

    with matplotlib.rc_context(_STYLE), without_glyph_warnings():
        yield _figure_class()(figsize=(width_inches, height_inches), dpi=_DOTS_PER_INCH, **options)


@contextmanager
def preparing_to_draw(wanted: bool) -> Iterator[None]:
    """Import Matplotlib meanwhile. Compiling and simulating leave the interpreter free for that."""
    with ExitStack() as stack:
        if wanted:
            from concurrent.futures import ThreadPoolExecutor

            with suppress(RuntimeError):  # a sandbox may allow no thread
                stack.enter_context(ThreadPoolExecutor(1)).submit(_figure_class)
        yield


def picture_format(path: PathLike) -> str:
    """The format that a path's suffix names."""
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in PICTURE_FORMATS:
        raise InputError(f"cannot tell a picture format from {path}; end it in .png, .svg or .pdf")
    return suffix


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a picture atomically, in the format of the path's suffix."""
    chosen = picture_format(path)
    with replacing(path, file_kinds.PICTURE) as draft:
        figure.savefig(draft, format=chosen)


@cache
def _figure_class() -> type[Figure]:
    from matplotlib import rcParams
    from matplotlib.artist import allow_rasterization
    from matplotlib.figure import Figure

    class NotebookFigure(Figure):
        """A figure that a notebook shows, and that finds fonts for its texts."""

        _lacking = ""

        @allow_rasterization
        def draw(self, renderer: Any) -> None:
            browser_draws_text = rcParams["svg.fonttype"] == "none"
            lacking = "" if browser_draws_text else add_fallback_fonts(self)
            if lacking and lacking != self._lacking:
                self._lacking = lacking
                warnings.warn(
                    f'no installed font has the characters "{lacking[:20]}", so the picture shows boxes '
                    "for them; install a font that has them, or make a report, which the browser draws",
                    stacklevel=2,
                )
            with without_glyph_warnings():
                super().draw(renderer)

        def get_tightbbox(self, *arguments: Any, **options: Any) -> Any:
            with without_glyph_warnings():
                return super().get_tightbbox(*arguments, **options)

        def _repr_png_(self) -> bytes:
            """Notebooks show a plain Figure only once pyplot is in use."""
            picture = io.BytesIO()
            self.savefig(picture, format="png")
            return picture.getvalue()

    return NotebookFigure
