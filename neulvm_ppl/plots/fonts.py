"""Fonts for the user's names, which may be in any script."""

import warnings
from functools import cache

from anyascii import anyascii
from matplotlib import font_manager
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

_UNASSIGNED = 0x0378  # only a font of placeholders, such as Matplotlib's last resort, claims to have it


@cache
def _letters(file: str) -> frozenset[int]:
    try:
        font = FT2Font(file)
    except (OSError, RuntimeError):
        return frozenset()
    letters = frozenset(font.get_charmap())
    return letters if font.scalable and _UNASSIGNED not in letters else frozenset()


def _is_usual(letter: str) -> bool:
    return letter.isascii() or ord(letter) in _letters(font_manager.findfont(font_manager.FontProperties()))


@cache
def _installed() -> list[font_manager.FontEntry]:
    """Upright fonts of regular weight first. Matplotlib's own list lacks those installed since it was made."""
    manager = font_manager.fontManager
    for file in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        if _letters(file):
            manager.addfont(file)
    return sorted(manager.ttflist, key=lambda font: (font.style != "normal", font.weight != 400, font.name))


@cache
def _font_with(letter: str) -> font_manager.FontEntry | None:
    return next((font for font in _installed() if ord(letter) in _letters(font.fname)), None)


@cache
def _warn_once() -> None:
    warnings.warn(
        "no installed font has all the letters of the names, so the pictures spell some in Latin letters; "
        "install a font for their script, such as one of the Noto family",
        stacklevel=1,
    )


def drawable(letter: str) -> str:
    """``letter`` if some font has it, and otherwise its Latin spelling or its number, with a warning."""
    if _is_usual(letter) or _font_with(letter):
        return letter
    _warn_once()
    return anyascii(letter) or f"<{ord(letter):X}>"


def add_fallback_fonts(text: Text) -> None:
    """Give ``text`` the fonts for those of its letters that the usual one lacks."""
    fonts = [font for letter in text.get_text() if not _is_usual(letter) and (font := _font_with(letter))]
    if fonts:
        text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *(font.name for font in fonts)])))
        text.set_fontweight(fonts[0].weight)  # it may have no bold
