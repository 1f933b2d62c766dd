"""Printing a summary: as a table that fits the terminal, as JSON or as CSV."""

import shutil
import sys
from typing import TextIO

from mhcli.cli.output import Format, emit, note, print_json, wants_colour
from mhcli.diagnostics.display import advice
from mhcli.diagnostics.summary import Summary
from mhcli.diagnostics.views import summary_text, verdict_text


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
            if summary.problems or advice(summary):
                note(verdict_text(summary, width).rstrip())
        case Format.TABLE:
            text = summary_text(
                summary,
                width,
                see="See --var and --all.",
                colour=wants_colour(stream),
                histograms=(stream.encoding or "utf-8").lower().startswith("utf"),
                all_rows=all_rows,
            )
            emit(text, stream)
