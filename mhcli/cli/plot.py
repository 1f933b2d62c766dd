"""`mhcli plot`."""

import os
import sys
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from mhcli.cli import options
from mhcli.cli.output import note
from mhcli.errors import InputError, Place

if TYPE_CHECKING:
    from mhcli.draws import Draws, Element
    from mhcli.plots import Curve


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
    exact: Annotated[
        bool, typer.Option("--exact", help="Draw the exact marginals over density or evolution, for a small target.")
    ] = False,
    spec: Annotated[
        str | None, typer.Option("--spec", metavar="SPEC", help="The target for --exact, if not the one in the file.")
    ] = None,
    allow_code: options.AllowCodeOption = False,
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
    if exact and kind not in (Kind.DENSITY, Kind.EVOLUTION):
        raise InputError(f"--exact draws on density and evolution, not on {kind}")
    if not exact and (spec is not None or allow_code):
        raise InputError(f"{'--allow-code' if spec is None else '--spec'} has no effect without --exact")

    from mhcli.draws import list_elements
    from mhcli.plots import most_elements, plot_image

    options.refuse_overwriting(output, files)
    draws = options.load_draws(files, burn_in)
    elements = list_elements(draws, var or ())
    if len(elements) > (most := most_elements(kind)):
        note(f"note: showing the first {most} of {len(elements):,} variables; choose others with --var")
    curves = _exact_curves(draws, elements[:most], files[0], spec, allow_code) if exact else None
    prob = 0.95 if prob is None else prob
    image = plot_image(kind, draws, elements[:most], format, prob=prob, curves=curves, first_draw=burn_in)
    options.write_output(output, image)
    options.convergence_warnings(draws, options.run_title(files))


def _exact_curves(
    draws: "Draws", elements: "list[Element]", origin: str, spec: str | None, allow_code: bool
) -> "dict[str, Curve]":
    from mhcli.exact import exact_answer
    from mhcli.exact.marginals import exact_curves
    from mhcli.model.model import Model
    from mhcli.running import model_of
    from mhcli.spec import load_spec

    if spec is None and "spec" not in draws.meta:
        raise InputError("these draws do not say which model they came from", Place(origin), "Name it with --spec.")
    answer = exact_answer(model_of(draws, origin, allow_code) if spec is None else Model(load_spec(spec), allow_code))
    known = [element for element in elements if element.name in answer.variables]
    if not known:
        raise InputError("the spec has none of the variables that are plotted", Place(spec or origin))
    if unknown := [element.name for element in elements if element not in known]:
        note(f"note: the spec does not keep {', '.join(unknown)}, so no exact curve is drawn there")
    for text in answer.warnings:
        note(f"warning: {text}")
    return exact_curves(answer, draws, known)
