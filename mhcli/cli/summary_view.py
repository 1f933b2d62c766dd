"""Printing a summary: as a table that fits the terminal, as JSON or as CSV."""

import shutil
import sys
import textwrap
from collections.abc import Sequence
from typing import TextIO

from mhcli.cli.output import Format, emit, note, print_json, wants_colour
from mhcli.diagnostics import display
from mhcli.diagnostics.findings import Finding
from mhcli.diagnostics.summary import Summary
from mhcli.layout import GAP, Cell, styled, table_text, width_of
from mhcli.text import printable, shortened

MOST_ROWS = 40
_WORST_ROWS = 20
_MOST_BLOCKS = 12
_EXPLAINED_ELEMENTS = 4
_LONGEST_NAME = 28
# What gives way when the table is too wide, in order.
_OPTIONAL = ("median", "ess_tail", "mcse_mean", "histogram", "lower upper")


def print_summary(
    summary: Summary, format: Format | str = Format.TABLE, file: TextIO | None = None, *, all_rows: bool = False
) -> None:
    """Print to `file`, or to standard output. CSV has no place for the verdict, which goes to standard error."""
    stream = file or sys.stdout
    width = max(shutil.get_terminal_size().columns, 40)
    match Format(format):
        case Format.JSON:
            print_json(summary.to_json(), stream)
        case Format.CSV:
            emit(summary.to_csv(), stream)
            if summary.problems or summary.warnings:
                note(verdict_text(summary, width).rstrip())
        case Format.TABLE:
            colour = wants_colour(stream)
            sections = [
                _variables_text(summary, width, colour, _has_block_characters(stream), all_rows),
                _blocks_text(summary, width, colour, all_rows),
                verdict_text(summary, width, colour),
            ]
            emit("\n".join(filter(None, sections)), stream)


def verdict_text(summary: Summary, width: int = 80, colour: bool = False) -> str:
    style = "bold green" if summary.converged else "bold red"
    lines = [styled(line, style, colour) for line in textwrap.wrap(display.headline(summary), width)]
    lines += _findings_lines(summary.problems, "! ", "red", width, colour)
    lines += _findings_lines(summary.warnings, "- ", "yellow", width, colour)
    return "".join(line + "\n" for line in lines)


def _findings_lines(findings: Sequence[Finding], mark: str, style: str, width: int, colour: bool) -> list[str]:
    shown, left = display.leading(findings, _EXPLAINED_ELEMENTS)
    texts = [message if name is None else f"{name}: {message}" for name, message in display.paragraphs(shown)]
    if left:
        texts.append(f"... {left}; --format json lists all.")
    lines = []
    for text in texts:
        first, *rest = textwrap.wrap(printable(text), min(width, 120) - 2, break_on_hyphens=False)
        lines += [styled(mark, style, colour) + first, *("  " + line for line in rest)]
    return lines


def _variables_text(summary: Summary, width: int, colour: bool, histograms: bool, all_rows: bool) -> str:
    names = list(summary.variables)
    if len(names) > MOST_ROWS and not all_rows:
        names = summary.worst_first()[:_WORST_ROWS]
    faults = display.faulty_fields(summary)
    headings = display.headings(summary) | ({"histogram": ""} if histograms else {})
    rows = [
        display.cells(summary.variables[name]) | {"histogram": display.sparkline(summary.histograms[name])}
        for name in names
    ]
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
    text = table_text(header, body, align="<" + ">" * len(widths), colour=colour)
    if left := len(summary.variables) - len(names):
        failing = len(faults.keys() - set(names))
        state = f"{failing:,} with problems" if failing else "none with problems"
        remark = f"The worst {len(names)} are shown, and not {left:,} more ({state}). See --var and --all."
        text += "".join(styled(line, "dim", colour) + "\n" for line in textwrap.wrap(remark, width))
    return text


def _blocks_text(summary: Summary, width: int, colour: bool, all_rows: bool) -> str:
    text = ""
    if summary.blocks:
        header, rows = display.block_table(summary.blocks if all_rows else summary.blocks[:_MOST_BLOCKS])
        others = sum(GAP + max(len(row[k]) for row in [header, *rows]) for k in range(1, len(header)))
        for row in rows:
            row[0] = _fitted(row[0], max(width - others, 12))
        text = table_text(header, rows, align="<<" + ">" * (len(header) - 2), colour=colour)
        if left := len(summary.blocks) - len(rows):
            text += styled(f"... and {left:,} more blocks", "dim", colour) + "\n"
    return text + "".join(textwrap.fill(fact, width) + "\n" for fact in display.run_facts(summary))


def _fitted(text: str, room: int) -> str:
    candidates = (shortened(printable(text), length) for length in range(room, 0, -1))
    return next(short for short in candidates if width_of(short) <= room)


def _has_block_characters(stream: TextIO) -> bool:
    return (stream.encoding or "utf-8").lower().startswith("utf")
