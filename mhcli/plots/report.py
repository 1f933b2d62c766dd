"""The report: one HTML page with no scripts and no links out. Every part is capped, so that its size is too."""

import base64
import html
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import yaml

from mhcli.diagnostics import display
from mhcli.diagnostics.findings import Finding
from mhcli.diagnostics.summary import Summary
from mhcli.draws import Draws, list_elements
from mhcli.plots import Run, Settings, plot_image
from mhcli.text import counted, plain, printable_lines, shortened
from mhcli.version import VERSION

_MOST_ROWS = 500
_EXPLAINED_ELEMENTS = 10
_PLOTTED = {"pairs": 4, "forest": 40}
_PLOTTED_OTHERWISE = 6
_LONGEST_LISTING = 100_000

_PLOTS = {
    "trace": ("Traces", "Well-mixed chains overlap in one even band, with no trend and no flat stretch."),
    "density": ("Densities", "All chains together."),
    "rank": ("Ranks", "Where the chains agree, each one's ranks are level with the dotted line."),
    "acf": ("Autocorrelation", "The sooner it fades, the more each draw is worth."),
    "running-mean": ("Running means", "The chains should close in on the mean of all."),
    "evolution": ("Evolution", "The distribution across chains as the run goes on. It should stop changing."),
    "pairs": ("Pairs", "A narrow ridge or a funnel slows a sampler down."),
    "forest": ("Intervals", "Medians and central intervals, on one scale."),
}

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #24292f; background: #fff; max-width: 1040px; margin: 0 auto;
  padding: 1.5rem; }
h1 { font-size: 1.1rem; color: #57606a; font-weight: 500; margin: 0 0 .8rem; }
h2 { font-size: 1.25rem; margin: 2rem 0 .6rem; }
h3 { font-size: 1rem; margin: 1.6rem 0 0; }
h1, li, pre, th[scope=row] { overflow-wrap: anywhere; }
#verdict { border-left: 6px solid; border-radius: 4px; padding: .9rem 1.2rem; }
#verdict h2 { margin: 0; }
#verdict ul { margin: .6rem 0 0; padding-left: 1.2rem; }
#verdict li { margin: .3rem 0; }
#verdict.pass { border-color: #1a7f37; background: #eefbf1; }
#verdict.fail { border-color: #cf222e; background: #fff3f2; }
.scroll { overflow: auto; max-height: 34rem; }
table { border-collapse: collapse; width: 100%; font-size: 14px; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .55rem; text-align: right; border-bottom: 1px solid #eaeef2; white-space: nowrap; }
th:first-child { text-align: left; white-space: normal; min-width: 7rem; }
thead th { position: sticky; top: 0; background: #f6f8fa; }
tbody th { font-weight: 500; }
.bad { color: #cf222e; font-weight: 700; }
.aside, footer { color: #57606a; }
p { margin: .3rem 0; }
svg { fill: #2a6fb0; display: block; margin-left: auto; }
img { max-width: 100%; }
pre { background: #f6f8fa; padding: 1rem; border-radius: 4px; white-space: pre-wrap; font-size: 13px; }
footer { margin-top: 2rem; font-size: 13px; }
@media print { .scroll { max-height: none; } figure { break-inside: avoid; } }
figure { margin: 0; }
"""


class Picture(NamedTuple):
    title: str
    caption: str
    png: bytes


def report_html(
    draws: Draws,
    summary: Summary,
    title: str,
    *,
    pictures: Sequence[Picture] = (),
    first_draw: int = 0,
) -> str:
    """The page. `pictures` follow the usual plots."""
    sections = [
        f"<h1>{_text(title)}</h1>",
        _verdict(summary, draws.notes),
        _variables(summary),
        _plots(draws, summary, first_draw),
        *map(_figure, pictures),
        _blocks(summary),
        _spec(draws),
        f"<footer>Made by mhcli {VERSION}.</footer>",
    ]
    return (
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">\n"
        f"<title>{'Converged' if summary.converged else 'Not converged'}: {_text(title)}</title>\n"
        f"<style>{_STYLE}</style>\n</head>\n<body>\n" + "\n".join(filter(None, sections)) + "\n</body>\n</html>\n"
    )


def _text(text: str, longest: int = 120) -> str:
    return html.escape(printable_lines(shortened(text, longest)))


def _verdict(summary: Summary, notes: Sequence[str]) -> str:
    limits = summary.limits
    remarks = [f"The limits are R-hat at most {limits.max_rhat:g} and ESS at least {limits.min_ess:,g}.", *notes[:20]]
    return (
        f'<section id="verdict" class="{"pass" if summary.converged else "fail"}">\n'
        f"<h2>{_text(display.headline(summary))}</h2>\n"
        f"{_findings(summary.problems, '')}{_findings(summary.warnings, 'Warning: ')}</section>\n"
        + _asides([*remarks, *display.run_facts(summary)])
    )


def _findings(findings: Sequence[Finding], prefix: str) -> str:
    shown, left = display.leading(findings, _EXPLAINED_ELEMENTS)
    items = [
        prefix + ("" if name is None else f"<b>{_text(name)}</b>: ") + _text(message, 1500)
        for name, message in display.paragraphs(shown)
    ]
    items += [f"… {_text(left, 500)}"] if left else []
    return "<ul>\n" + "".join(f"<li>{item}</li>\n" for item in items) + "</ul>\n" if items else ""


def _asides(sentences: Iterable[str]) -> str:
    return "".join(f'<p class="aside">{_text(sentence, 1000)}</p>\n' for sentence in sentences)


def _table(headings: Iterable[str], rows: Iterable[str]) -> str:
    head = "".join(f'<th scope="col">{_text(heading)}</th>' for heading in headings)
    body = "".join(f"<tr>{row}</tr>\n" for row in rows)
    return f'<div class="scroll"><table>\n<thead><tr>{head}</tr></thead>\n<tbody>\n{body}</tbody></table></div>\n'


def _variables(summary: Summary) -> str:
    faults = display.faulty_fields(summary)
    is_sorted = bool(faults) or len(summary.variables) > _MOST_ROWS
    names = list(dict.fromkeys([*summary.failing, *summary.variables]))[:_MOST_ROWS] if is_sorted else list(summary.variables)
    headings = display.headings(summary) | {"hpd_lower": "HPD from", "hpd_upper": "to"}
    headings |= {"ess_bulk": "bulk ESS", "ess_tail": "tail ESS", "rhat": "R-hat"}
    fields = sorted(headings, key=lambda field: field.startswith(("ess", "rhat")))
    rows = []
    for name in names:
        cells = display.cells([summary.variables[name]])[0]
        row = f'<th scope="row"{_flag(name in faults)}>{_text(name)}</th>'
        row += "".join(f"<td{_flag(field in faults.get(name, ()))}>{cells[field]}</td>" for field in fields)
        rows.append(f"{row}<td>{_histogram(summary.histograms[name])}</td>")
    remarks = ["The worst come first."] if is_sorted else []
    if left := len(summary.variables) - len(names):
        remarks = [f"These are the worst {len(names)}; `mhcli diagnose --format csv` has the other {left:,} too."]
    return f"<h2>Variables</h2>\n{_asides(remarks)}{_table(['variable', *map(headings.__getitem__, fields), ''], rows)}"


def _flag(is_bad: bool) -> str:
    return ' class="bad"' if is_bad else ""


def _histogram(masses: Sequence[float]) -> str:
    top = max(masses)
    if not top > 0:
        return ""
    bars = "".join(f"M{7 * k} 16v-{16 * mass / top:.1f}h6V16z" for k, mass in enumerate(masses))
    return f'<svg width="{7 * len(masses)}" height="16" aria-hidden="true"><path d="{bars}"/></svg>'


def _plots(draws: Draws, summary: Summary, first_draw: int) -> str:
    worst, elements = list(dict.fromkeys([*summary.failing, *summary.variables])), list_elements(draws)
    parts = ["<h2>Plots</h2>\n"]
    for kind, (title, caption) in _PLOTS.items():
        names = set(worst[: _PLOTTED.get(kind, _PLOTTED_OTHERWISE)])
        if kind in ("pairs", "forest") and len(names) < 2:
            continue
        if len(names) < len(worst):
            caption += f" Shown: the {len(names)} worst-mixing of {counted(len(worst), 'variable')}."
        chosen = list({element.name: element for element in elements if element.name in names}.values())
        png = plot_image(kind, [Run(draws, chosen, first_draw=first_draw)], "png", Settings(summary.prob), dpi=100)
        parts.append(_figure(Picture(title, caption, png)))
    return "".join(parts)


def _figure(picture: Picture) -> str:
    source = "data:image/png;base64," + base64.b64encode(picture.png).decode()
    return (
        f"<figure><h3>{_text(picture.title)}</h3>\n{_asides([picture.caption])}"
        f'<img alt="{_text(picture.title)}" src="{source}"></figure>\n'
    )


def _blocks(summary: Summary) -> str:
    if not summary.blocks:
        return ""
    headings, cells = display.block_table(summary.blocks[:_MOST_ROWS])
    rows = (
        f'<th scope="row">{_text(update)}</th>' + "".join(f"<td>{_text(cell, 40)}</td>" for cell in others)
        for update, *others in cells
    )
    left = len(summary.blocks) - len(cells)
    plan = (
        f"<p>As chosen by <code>auto</code>:</p>{_listing(str(summary.run['plan']))}" if "plan" in summary.run else ""
    )
    return f"<h2>Blocks</h2>\n{_table(headings, rows)}{_asides([f'And {left:,} more.'] if left else [])}{plan}"


def _spec(draws: Draws) -> str:
    if draws.meta.get("spec") is None:
        return ""
    try:
        text = yaml.safe_dump(plain(draws.meta["spec"]), sort_keys=False, allow_unicode=True, width=110)
    except RecursionError:
        text = "(nested too deeply to show)"
    return f"<h2>Spec</h2>\n{_listing(text)}"


def _listing(text: str) -> str:
    return f"<pre>{_text(text, _LONGEST_LISTING)}</pre>\n"
