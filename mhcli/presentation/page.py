"""The parts of an HTML page that has no scripts and no links out. All text is escaped, and cut if it is long."""

import base64
import html
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from matplotlib.collections import Collection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mhcli.plots import image_bytes
from mhcli.text import printable_lines, shortened

_TYPEFACE = 'system-ui, -apple-system, "Segoe UI", Roboto, "Helvetica Neue", Arial, sans-serif'
_STYLE = (
    f"body {{ font: 15px/1.55 {_TYPEFACE}; }}"
    + """
body { color: #24292f; background: #fff; max-width: 980px; margin: 0 auto; padding: 2rem 1.5rem; }
h1 { font-size: 1.7rem; font-weight: 600; margin: 0; }
h2 { font-size: 1.3rem; font-weight: 600; margin: 2.6rem 0 .7rem; padding-bottom: .3rem;
  border-bottom: 1px solid #d0d7de; }
h3 { font-size: 1.02rem; font-weight: 600; margin: 1.7rem 0 .1rem; }
h1, li, p, pre { overflow-wrap: anywhere; }
p { margin: .35rem 0; }
.aside, footer { color: #57606a; font-size: 14px; }
nav ol { display: flex; flex-wrap: wrap; gap: .2rem 1.6rem; list-style: none; margin: .9rem 0 0; padding: 0; }
a, summary { color: #1f5f9e; text-decoration: none; cursor: pointer; }
a:hover, summary:hover { text-decoration: underline; }
#verdict { border-left: 6px solid; border-radius: 4px; margin-top: 1.3rem; padding: .8rem 1.2rem; }
#verdict h2 { margin: 0; padding: 0; border: 0; font-size: 1.15rem; }
#verdict ul { margin: .5rem 0; padding-left: 1.2rem; }
#verdict li { margin: .25rem 0; }
#verdict.pass { border-color: #1a7f37; background: #eefbf1; }
#verdict.fail { border-color: #cf222e; background: #fff3f2; }
.scroll { overflow-x: auto; margin: .6rem 0; }
details .scroll { max-height: 34rem; overflow-y: auto; }
details { margin: .9rem 0; }
table { border-collapse: collapse; width: 100%; font-size: 14px; font-variant-numeric: tabular-nums; }
th, td { padding: .28rem .6rem; text-align: right; border-bottom: 1px solid #eaeef2; white-space: nowrap; }
th:first-child, .words { text-align: left; white-space: normal; min-width: 7rem; }
thead th { position: sticky; top: 0; background: #f6f8fa; font-weight: 600; }
tbody th { font-weight: 500; }
.bad { color: #cf222e; font-weight: 700; }
.doubt { color: #9a6700; font-weight: 700; }
svg { fill: #2a6fb0; display: block; margin-left: auto; }
figure { margin: 0; }
img { max-width: 100%; margin-top: .4rem; }
pre { background: #f6f8fa; padding: .8rem 1rem; border-radius: 4px; white-space: pre-wrap; font-size: 13px; }
footer { margin-top: 2.5rem; }
@media print { nav { display: none; } figure, tr { break-inside: avoid; } h2, h3 { break-after: avoid; } }
"""
)
# A line or a cloud with more points than this is stored as pixels.
_MOST_POINTS = 600


class Section(NamedTuple):
    anchor: str
    title: str
    body: str


def text(words: str, longest: int = 120) -> str:
    return html.escape(printable_lines(shortened(words, longest)))


def asides(sentences: Iterable[str]) -> str:
    joined = " ".join(text(sentence, 1000) for sentence in sentences)
    return f'<p class="aside">{joined}</p>\n' if joined else ""


def cell(words: str, style: str = "") -> str:
    return f'<td class="{style}">{text(words, 60)}</td>' if style else f"<td>{text(words, 60)}</td>"


def row(name: str, cells: Iterable[str], style: str = "") -> str:
    kind = f' class="{style}"' * bool(style)
    return f'<tr><th scope="row"{kind}>{text(name)}</th>{"".join(cells)}</tr>\n'


def table(headings: Iterable[str], rows: Iterable[str]) -> str:
    head = "".join(f'<th scope="col">{text(heading)}</th>' for heading in headings)
    return (
        f'<div class="scroll"><table>\n<thead><tr>{head}</tr></thead>\n<tbody>\n{"".join(rows)}</tbody></table></div>\n'
    )


def listing(words: str, longest: int = 50_000) -> str:
    return f"<pre>{text(words, longest)}</pre>\n"


def folded(title: str, body: str) -> str:
    return f"<details><summary>{text(title)}</summary>\n{body}</details>\n" if body else ""


def histogram(masses: Sequence[float]) -> str:
    if not (top := max(masses)) > 0:
        return "<td></td>"
    bars = "".join(f"M{7 * k} 16v-{16 * mass / top:.1f}h6V16z" for k, mass in enumerate(masses))
    return f'<td><svg width="{7 * len(masses)}" height="16" aria-hidden="true"><path d="{bars}"/></svg></td>'


def figure(title: str, captions: Iterable[str], picture: Figure) -> str:
    source = "data:image/svg+xml;base64," + base64.b64encode(_drawing(picture)).decode()
    return f'<figure><h3>{text(title)}</h3>\n{asides(captions)}<img alt="{text(title)}" src="{source}"></figure>\n'


def _drawing(picture: Figure) -> bytes:
    """SVG whose words are set in the page's own typeface."""
    from matplotlib import rc_context

    for artist in (each for axes in picture.axes for each in axes.get_children()):
        if isinstance(artist, Line2D):
            points = len(artist.get_path())
        elif isinstance(artist, Collection):
            points = sum(map(len, artist.get_paths())) + len(artist.get_offsets())  # type: ignore[arg-type]
        else:
            continue
        artist.set_rasterized(artist.get_rasterized() or points > _MOST_POINTS)
    with rc_context({"svg.fonttype": "none"}):
        drawing = image_bytes(picture, "svg", dpi=130)
    style = f"<style>text {{ font-family: {_TYPEFACE} !important; }}</style>"
    return drawing.replace(b"</svg>", style.encode() + b"</svg>")


def document(title: str, tab: str, about: str, sections: Sequence[Section], footer: str) -> str:
    """The first section brings its own heading."""
    first, *rest = shown = [section for section in sections if section.body]
    contents = "".join(f'<li><a href="#{anchor}">{text(name)}</a></li>' for anchor, name, _ in shown)
    parts = [f'<section id="{anchor}">\n<h2>{text(name)}</h2>\n{body}</section>\n' for anchor, name, body in rest]
    return (
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">\n"
        f"<title>{text(tab)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n"
        f"<h1>{text(title)}</h1>\n{asides([about])}"
        f'<nav aria-label="Contents"><ol>{contents}</ol></nav>\n{first.body}{"".join(parts)}'
        f"<footer>{text(footer)}</footer>\n</body>\n</html>\n"
    )
