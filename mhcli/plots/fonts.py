"""Fonts for the letters that matplotlib's own lacks, and a note on those that no font has."""

import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from mhcli.text import first_few

_lacking: ContextVar[set[str] | None] = ContextVar("lacking", default=None)


@contextmanager
def noting_boxes(note: Callable[[str], None]) -> Iterator[None]:
    """Give one note on all the letters that the figures saved inside this could not show."""
    lacking: set[str] = set()
    token = _lacking.set(lacking)
    try:
        yield
    finally:
        _lacking.reset(token)
    if lacking:
        note(
            f"no font here has {first_few(sorted(lacking))}, so the plots show boxes for them. Install one, "
            "such as Noto Sans for that script, and delete matplotlib's cache of fonts."
        )


def add_fonts(figure: Figure) -> None:
    for text in figure.findobj(Text):
        if (words := text.get_text()).isascii():
            continue
        own = _letters(font_manager.findfont(text.get_fontproperties()))
        text.set_text("".join(" " if c.isspace() and c != "\n" and ord(c) not in own else c for c in words))
        visible = (c for c in words if not c.isspace() and unicodedata.category(c) != "Cf")
        families = {c: _family_with(c) for c in visible if ord(c) not in own}
        if found := dict.fromkeys(filter(None, families.values())):
            text.set_fontfamily([*text.get_fontfamily(), *found])
        if (lacking := _lacking.get()) is not None and text.get_visible():
            lacking.update(c for c, family in families.items() if family is None)


@cache
def _family_with(letter: str) -> str | None:
    # "Last Resort" has a box for everything.
    fonts = (
        each for each in font_manager.fontManager.ttflist if "lastresort" not in each.name.replace(" ", "").lower()
    )
    ranked = sorted(fonts, key=lambda each: (each.style != "normal", "Sans" not in each.name, each.name, each.fname))
    return next((each.name for each in ranked if ord(letter) in _letters(each.fname)), None)


@cache
def _letters(path: str) -> frozenset[int]:
    with suppress(OSError, RuntimeError):  # removed since matplotlib listed it, or damaged
        return frozenset(font_manager.get_font(path).get_charmap())
    return frozenset()
