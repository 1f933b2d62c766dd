"""A summary as tables that fit a terminal, or a notebook's cell."""

import sys
import textwrap
from collections.abc import Sequence

from mhcli.diagnostics import display
from mhcli.diagnostics.choice import Choice, Group, choose
from mhcli.diagnostics.findings import Finding
from mhcli.diagnostics.results import Results
from mhcli.layout import GAP, Cell, inline_html, styled, table_html, table_text, width_of
from mhcli.text import first_few, printable, shortened

_MOST_ROWS, _MOST_NAMED_ROWS, _MOST_FOLDED, _MOST_BLOCKS = 40, 200, 12, 12
_EXPLAINED_ELEMENTS = 4
_LONGEST_NAME = 28
# What gives way when the table is too wide, in order.
_OPTIONAL = ("median", "ess_tail", "mcse_mean", "histogram", "lower upper")


def summary_text(
    summary: Results, width: int, *, see: str, colour: bool = False, histograms: bool = True, all_rows: bool = False
) -> str:
    """`see` tells how to get at the rows that are left out."""
    choice = _chosen(summary, all_rows)
    tables = [
        _variables_text(summary, choice.names, width, colour, histograms),
        _folded_text(summary, choice, width, colour),
    ]
    remark = "".join(
        styled(line, "dim", colour) + "\n" for line in textwrap.wrap(_left_out(summary, choice, see), width)
    )
    sections = [
        "\n".join(filter(None, tables)) + remark,
        _blocks_text(summary, width, colour, all_rows),
        verdict_text(summary, width, colour),
    ]
    return "\n".join(filter(None, sections))


def summary_html(summary: Results, see: str) -> str:
    choice, faults, headings = _chosen(summary, False), display.faulty_fields(summary), display.headings(summary)
    verdict, *findings = verdict_text(summary, None).splitlines()
    parts = [f"<p><b>{inline_html(verdict)}</b></p>\n", *(f"<p>{inline_html(line)}</p>\n" for line in findings)]
    body = [
        [Cell(shortened(name, 60), "red" * (name in faults))]
        + [Cell(row[field], "red" * (field in faults.get(name, ()))) for field in (*headings, "histogram")]
        for name, row in zip(choice.names, _cells(summary, choice.names), strict=True)
    ]
    tables: list[tuple[list[str], Sequence[Sequence[object]]]] = [
        (["variable", *headings.values(), ""], body),
        display.folded_table(summary, _long_ones(choice)),
    ]
    parts += [table_html(header, rows, align="<" + ">" * (len(header) - 1)) for header, rows in tables if rows]
    remarks = filter(None, [_left_out(summary, choice, see), *display.run_facts(summary)])
    return "<div>\n" + "".join([*parts, *(f"<p>{inline_html(text)}</p>\n" for text in remarks)]) + "</div>\n"


def verdict_text(summary: Results, width: int | None = 80, colour: bool = False) -> str:
    """With no width, the headline and each finding stay on one line."""
    style = "bold green" if summary.converged else "bold red"
    lines = [styled(line, style, colour) for line in textwrap.wrap(display.headline(summary), width or sys.maxsize)]
    lines += _findings_lines(display.problems(summary), "! ", "red", width, colour)
    lines += _findings_lines(display.advice(summary), "- ", "yellow", width, colour)
    return "".join(line + "\n" for line in lines)


def _findings_lines(findings: Sequence[Finding], mark: str, style: str, width: int | None, colour: bool) -> list[str]:
    shown, left = display.leading(findings, _EXPLAINED_ELEMENTS)
    texts = [message if name is None else f"{name}: {message}" for name, message in display.paragraphs(shown)]
    if left:
        texts.append(f"... {left}; --format json lists all.")
    lines = []
    for text in texts:
        first, *rest = textwrap.wrap(
            printable(text), min(width, 120) - 2 if width else sys.maxsize, break_on_hyphens=False
        )
        lines += [styled(mark, style, colour) + first, *("  " + line for line in rest)]
    return lines


def _chosen(summary: Results, all_rows: bool) -> Choice:
    if all_rows:
        named = {name for group in summary.groups for name in (*group.names, *group.repeats)}
        named.update(summary.failing)
        return Choice([name for name in summary.variables if name in named], [])
    return choose(summary.groups, summary.failing, _MOST_NAMED_ROWS if summary.is_narrowed else _MOST_ROWS)


def _cells(summary: Results, names: Sequence[str]) -> list[dict[str, str]]:
    rows = zip(names, display.cells([summary.variables[name] for name in names]), strict=True)
    return [row | {"histogram": display.sparkline(summary.histograms[name])} for name, row in rows]


def _variables_text(summary: Results, names: Sequence[str], width: int, colour: bool, histograms: bool) -> str:
    if not names:
        return ""
    faults = display.faulty_fields(summary)
    headings = display.headings(summary) | ({"histogram": ""} if histograms else {})
    rows = _cells(summary, names)
    widths = {field: GAP + max(len(heading), *(len(row[field]) for row in rows)) for field, heading in headings.items()}
    mark_width = 2 if faults else 0
    name_width = max(len("variable"), *(width_of(printable(name)) for name in names))
    telling = set().union(*faults.values())
    for fields in _OPTIONAL:
        if fields not in telling and mark_width + min(name_width, _LONGEST_NAME) + sum(widths.values()) > width:
            widths = {field: size for field, size in widths.items() if field not in fields.split()}
    room = max(width - mark_width - sum(widths.values()), 12)
    body = []
    for name, row in zip(names, rows, strict=True):
        label = ("! " if name in faults else " " * mark_width) + _fitted(name, room)
        styles = {"histogram": "cyan"} | dict.fromkeys(faults.get(name, ()), "bold red")
        body.append([Cell(label, "red" * (name in faults)), *(Cell(row[f], styles.get(f, "")) for f in widths)])
    header = [" " * mark_width + "variable", *(headings[field] for field in widths)]
    return table_text(header, body, align="<" + ">" * len(widths), colour=colour)


def _folded_text(summary: Results, choice: Choice, width: int, colour: bool) -> str:
    if not (groups := _long_ones(choice)):
        return ""
    header, rows = display.folded_table(summary, groups)
    if max(map(len, table_text(header, _with_room(header, rows, width)).splitlines())) > width:
        header, *rows = ([*row[:2], *row[4:]] for row in [header, *rows])
    return table_text(header, _with_room(header, rows, width), align="<" + ">" * (len(header) - 1), colour=colour)


def _long_ones(choice: Choice) -> list[Group]:
    return [group for group in choice.folded if len(group.names) > 1][:_MOST_FOLDED]


def _left_out(summary: Results, choice: Choice, see: str) -> str:
    """What the tables do not list, in words."""
    shown, lined, remarks = set(choice.names), {group.variable for group in _long_ones(choice)}, []
    rest = [name for group in choice.folded if group.variable not in lined for name in group.names if name not in shown]
    if rest:
        _, (line,) = display.folded_table(summary, [Group("", (), rest)])
        failing = len(set(summary.failing).intersection(rest))
        state = f"{failing:,} with problems" if failing else "none with problems"
        remarks.append(f"Not shown: {len(rest):,} more ({state}; worst ess {line[4]}, worst rhat {line[5]}).")
    if names := [group.variable for group in summary.groups if not shown.issuperset(group.repeats)]:
        remarks.append(f"Fixed and mirrored elements of {first_few(names)} are left out.")
    return printable(" ".join([*remarks, see])) if remarks or lined else ""


def _with_room(header: Sequence[str], rows: list[list[str]], width: int) -> list[list[str]]:
    """With the first cells cut to what the other columns leave."""
    others = sum(GAP + max(len(row[k]) for row in [header, *rows]) for k in range(1, len(header)))
    return [[_fitted(row[0], max(width - others, 12)), *row[1:]] for row in rows]


def _blocks_text(summary: Results, width: int, colour: bool, all_rows: bool) -> str:
    text = ""
    if summary.blocks:
        header, rows = display.block_table(summary.blocks if all_rows else summary.blocks[:_MOST_BLOCKS])
        rows = _with_room(header, rows, width)
        text = table_text(header, rows, align="<<" + ">" * (len(header) - 2), colour=colour)
        if left := len(summary.blocks) - len(rows):
            text += styled(f"... and {left:,} more blocks", "dim", colour) + "\n"
    return text + "".join(textwrap.fill(fact, width) + "\n" for fact in display.run_facts(summary))


def _fitted(text: str, room: int) -> str:
    candidates = (shortened(printable(text), length) for length in range(room, 0, -1))
    return next(short for short in candidates if width_of(short) <= room)
