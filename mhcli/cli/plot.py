"""`mhcli plot`."""

import os
import sys
from enum import StrEnum
from typing import Annotated

import typer

from mhcli.cli import draws_options as options
from mhcli.cli.output import note
from mhcli.errors import InputError, Place


class Kind(StrEnum):
    TRACE = "trace"
    DENSITY = "density"
    RANK = "rank"
    ACF = "acf"
    RUNNING_MEAN = "running-mean"
    PAIRS = "pairs"
    FOREST = "forest"
    EVOLUTION = "evolution"


def plot(
    kind: Annotated[Kind, typer.Argument(metavar="KIND", help="What to draw.")],
    files: options.FilesArgument,
    output: Annotated[
        str | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="A .png, .svg or .pdf file, or - for PNG. By default KIND.png."
        ),
    ] = None,
    var: options.VarOption = None,
    burn_in: options.BurnInOption = 0,
    prob: Annotated[
        float | None, typer.Option(help="The probability of the intervals in density and forest; by default 0.95.")
    ] = None,
) -> None:
    """Plot draws from any sampler."""
    output = output or f"{kind}.png"
    format = "png" if output == "-" else os.path.splitext(output)[1][1:].lower()
    if format not in ("png", "svg", "pdf"):
        raise InputError("a plot is written to .png, .svg or .pdf", Place(output))
    if output == "-" and sys.stdout.isatty():
        raise InputError("a PNG cannot be shown in the terminal; name a file with -o")
    if prob is not None and kind not in (Kind.DENSITY, Kind.FOREST):
        raise InputError(f"--prob sets the intervals of density and forest; {kind} has none")

    from mhcli.analysis.plots import most_elements, plot_image
    from mhcli.draws import list_elements

    options.refuse_overwriting(output, files)
    draws = options.load_draws(files, burn_in)
    elements = list_elements(draws, var or ())
    if len(elements) > (most := most_elements(kind)):
        note(f"note: showing the first {most} of {len(elements):,} variables; choose others with --var")
    image = plot_image(kind, draws, elements[:most], format, prob=0.95 if prob is None else prob, first_draw=burn_in)
    options.write_output(output, image)
