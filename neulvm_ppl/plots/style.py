"""What all figures share: the canvas, colours, the user's names and saving."""

import io
import itertools
import unicodedata
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.text import Text

from neulvm_ppl.errors import InputError
from neulvm_ppl.runtime.files import PathLike, atomic, check_writable

BAND = (0.05, 0.95)
BAND_ALPHA = 0.28
BLUE = "#0072b2"
RED = "#c8352b"
TRUTH = "0.15"
MISSING = "0.9"
STIMULUS = "#fbeeb0"
_COLOURS = (BLUE, "#d55e00", "#009e73", "#cc79a7", "#b8860b", "#7b52ab", "#3fa7d6", "#8c564b")
_FORMATS = (".png", ".pdf", ".svg")
_DPI = 120
_BANNER = 0.3  # inches


def _installed_fonts() -> list[str]:
    """The upright, regular ones, without Matplotlib's last resort, which has a placeholder for every letter."""
    regular = {font.name for font in fontManager.ttflist if (font.weight, font.style) == (400, "normal")}
    return sorted(name for name in regular if not name.startswith("Last Resort"))


class _Figure(Figure):
    """Unknown to pyplot, so it needs no screen and no closing, and a notebook shows it only as a cell's value."""

    def draw(self, renderer: RendererBase) -> None:
        for text in self.findobj(Text):
            if not text.get_text().lstrip("\N{MINUS SIGN}").isascii():
                # Matplotlib takes each letter from the first of these that has it.
                text.set(fontfamily=["sans-serif", *_installed_fonts()], fontweight="normal")
        super().draw(renderer)

    def _repr_png_(self) -> bytes:
        return png(self)


def new_figure(width: float, height: float, *, failed: bool = False) -> Figure:
    """A canvas of this size in inches. That of a ``failed`` result gets a banner, in the place of its title."""
    figure = _Figure(figsize=(width, height + _BANNER * failed), dpi=_DPI, layout="constrained")
    if failed:
        box = {"facecolor": RED, "linewidth": 0, "pad": 2.5}
        figure.suptitle("NOT CONVERGED: do not rely on this", color="white", size=10, weight="bold", bbox=box)
    return figure


def colour(population: int) -> str:
    return _COLOURS[population % len(_COLOURS)]


def _columns(text: str) -> int:
    return sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in text)


def _start(text: str, columns: int) -> str:
    return text[: sum(total <= columns for total in itertools.accumulate(map(_columns, text)))]


def plain(name: object, limit: int = 24) -> str:
    """A name from the user's files as a label: one line of ``limit`` columns, and never TeX."""
    letters = unicodedata.normalize("NFC", str(name))
    text = "".join(letter if letter.isprintable() else " " for letter in letters)
    if _columns(text) > limit:  # similar names tend to differ at their ends
        text = f"{_start(text, limit // 2)}…{_start(text[::-1], limit // 2 - 1)[::-1]}"
    return text.replace("$", r"\$")


def tidy(*panels: Axes) -> None:
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)


def name_rows(axes: Axes, names: list[str], limit: int) -> None:
    """Rows at 0, 1, ... from the top."""
    axes.set_yticks(range(len(names)), [plain(name, limit) for name in names], fontsize=8)
    axes.set_ylim(max(len(names), 1) - 0.4, -0.6)


def colour_names(axis: Axis, populations: Iterable[int]) -> None:
    for label, population in zip(axis.get_ticklabels(), populations, strict=True):
        label.set_color(colour(population))


def draw_band(axes: Axes, x: np.ndarray, draws: np.ndarray, population: int, alpha: float = BAND_ALPHA) -> None:
    """The middle 90 % of ``draws`` (draw, x)."""
    axes.fill_between(x, *np.quantile(draws, BAND, axis=0), color=colour(population), alpha=alpha, linewidth=0)


def png(figure: Figure) -> bytes:
    """The ``figure`` as the content of a PNG file."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def check_picture(path: PathLike, *, overwrite: bool) -> Path:
    """`check_writable` with ``overwrite``, for a ``path`` that must also name a format."""
    if Path(path).suffix.lower() not in _FORMATS:
        raise InputError(f"{path} names no picture format; end it in {', '.join(_FORMATS)}")
    return check_writable(path, overwrite=overwrite)


def save_figure(figure: Figure, path: PathLike, *, overwrite: bool) -> None:
    """Write the ``figure`` whole or not at all. A file at ``path`` yields only with ``overwrite``."""
    with atomic(check_picture(path, overwrite=overwrite), overwrite=overwrite) as draft:
        figure.savefig(draft)
