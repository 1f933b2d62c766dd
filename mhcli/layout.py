"""Tables for people to read: in a terminal, and in a notebook."""

import math
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from mhcli.text import plain, printable

_STYLES = {"bold": 1, "dim": 2, "red": 31, "green": 32, "yellow": 33, "cyan": 36}
GAP = 2
UNDEFINED = "-"
# The powers of ten between which digits are written out in full; and the same, beside a number that lies further out.
_IN_FULL, _MODERATE = (-7, 11), (-4, 4)


def alike(estimates: Sequence[tuple[float, float]]) -> list[str]:
    """Values with their errors, for one table. If any needs an exponent, all that are large or small get one."""
    texts = [to_error(*each) for each in estimates]
    return [to_error(*each, _MODERATE) for each in estimates] if any("e" in text for text in texts) else texts


def to_error(value: float, error: float, in_full: tuple[int, int] = _IN_FULL) -> str:
    """The value down to the first digit that its error leaves in doubt. With no error, six digits at most."""
    if not math.isfinite(value):
        return UNDEFINED
    if not 0 < error < math.inf:
        digits, exponent = f"{value:.5e}".split("e")
        error = 10.0 ** max(int(exponent) - len(digits.rstrip("0").partition(".")[2]), -323)
    place = math.floor(math.log10(error) + 1e-12)
    size = math.floor(math.log10(max(abs(value), error)) + 1e-12)
    if in_full[0] <= size <= in_full[1] and size - place <= 16:
        return f"{round(value, -place):z.{max(-place, 0)}f}"
    if abs(value) < 10.0**place / 2:
        return "0"
    return f"{value:.{min(size - place, 16)}e}"


def styled(text: str, style: str, colour: bool) -> str:
    """The text in a style such as 'bold red', if colour is on."""
    if not (colour and style and text):
        return text
    return f"\x1b[{';'.join(str(_STYLES[word]) for word in style.split())}m{text}\x1b[0m"


class Cell(NamedTuple):
    """Text with a style of `styled`."""

    text: str
    style: str = ""


# Importing a table library would take longer than a short run's sampling.
def table_text(
    header: Sequence[str], rows: Iterable[Sequence[object]], *, align: str | None = None, colour: bool = False
) -> str:
    """Lay out cells that are text, numbers (shown to 6 digits), None or `Cell`.

    `align` has a '<' or '>' for each column. Without it, columns that hold numbers go right and the rest left.
    """
    body = list(rows)
    align = align or _alignment(header, body)
    cells = [[Cell(printable(name), "bold") for name in header], *([_cell(value) for value in row] for row in body)]
    widths = [max(width_of(cell.text) for cell in column) for column in zip(*cells, strict=True)]
    lines = []
    for row in cells:
        parts = []
        for cell, width, side in zip(row, widths, align, strict=True):
            text, padding = styled(cell.text, cell.style, colour), " " * (width - width_of(cell.text))
            parts.append(text + padding if side == "<" else padding + text)
        lines.append((" " * GAP).join(parts).rstrip() + "\n")
    return "".join(lines)


def table_html(header: Sequence[str], rows: Iterable[Sequence[object]], *, align: str | None = None) -> str:
    """The same for a notebook, whose own style sheet does the rest."""
    body = list(rows)
    sides = ["left" if side == "<" else "right" for side in align or _alignment(header, body)]

    def line(tag: str, values: Sequence[object]) -> str:
        parts = []
        for cell, side in zip(map(_cell, values), sides, strict=True):
            style = f"text-align: {side}" + "; color: #cf222e" * ("red" in cell.style)
            parts.append(f'<{tag} style="{style}">{inline_html(cell.text)}</{tag}>')
        return f"<tr>{''.join(parts)}</tr>\n"

    lines = "".join(line("td", row) for row in body)
    return f"<table>\n<thead>{line('th', header)}</thead>\n<tbody>\n{lines}</tbody>\n</table>\n"


def inline_html(text: str) -> str:
    """Jupyter would read what stands between two dollar signs as TeX, unless they lie in different elements."""
    from html import escape

    return escape(printable(text)).replace("$", "<span>$</span>")


def _alignment(header: Sequence[str], body: Sequence[Sequence[object]]) -> str:
    numeric = (any(isinstance(plain(row[k]), int | float) for row in body) for k in range(len(header)))
    return "".join(">" if flag else "<" for flag in numeric)


def width_of(text: str) -> int:
    """The columns that printable text takes in a terminal."""
    if text.isascii():
        return len(text)
    spacing = (c for c in text if unicodedata.category(c) not in ("Mn", "Me", "Cf") or c == "\u00ad")
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in spacing)


def _cell(value: object) -> Cell:
    if isinstance(value, Cell):
        return Cell(printable(value.text), value.style)
    if isinstance(value, float):
        return Cell(UNDEFINED if math.isnan(value) else f"{value:.6g}")
    if isinstance(value, bool):
        return Cell("yes" if value else "no")
    return Cell(UNDEFINED if value is None else printable(str(value)))
