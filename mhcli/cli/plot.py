"""`mhcli plot`."""

import re
from enum import StrEnum
from typing import Annotated

import typer

from mhcli.cli import options
from mhcli.errors import InputError
from mhcli.presentation.request import KINDS, Request

Kind = StrEnum("Kind", {kind: kind for kind in KINDS})  # type: ignore[misc]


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
    axes: options.AxesOption = None,
    chain: Annotated[
        list[int] | None, typer.Option(min=0, metavar="K", help="Only this chain, counted from 0. Repeatable.")
    ] = None,
    first: Annotated[int | None, typer.Option(min=1, metavar="N", help="Only each chain's first N draws.")] = None,
    prob: Annotated[
        float | None, typer.Option(help="The probability of the intervals; by default 0.95, or 0.9 in ppc.")
    ] = None,
    exact: Annotated[
        bool, typer.Option("--exact", help="For a small target: the exact marginals, or in running-mean the mean.")
    ] = False,
    prior: Annotated[bool, typer.Option("--prior", help="Draw the prior over density.")] = False,
    bandwidth: Annotated[
        float | None, typer.Option(metavar="H", help="The sd of the kernel in density and evolution.")
    ] = None,
    log_x: Annotated[bool, typer.Option("--log-x", help="A log axis for running-mean, to show the start.")] = False,
    at: Annotated[str | None, typer.Option(metavar="1,5,25", help="The iterations that evolution shows.")] = None,
    mark: Annotated[
        list[float] | None, typer.Option(metavar="X", help="A line at this value in density. Repeatable.")
    ] = None,
    sort: Annotated[bool, typer.Option("--sort", help="Order forest or series by the medians.")] = False,
    x: Annotated[str | None, typer.Option("--x", metavar="COLUMN", help="The predictor along which fit runs.")] = None,
    by: Annotated[str | None, typer.Option(metavar="COLUMN", help="A curve of fit for each level of this.")] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="Seeds the replicates of ppc and fit; by default 0.")] = None,
    spec: Annotated[
        str | None, typer.Option("--spec", metavar="SPEC", help="For --exact and --prior, if not the file's own.")
    ] = None,
    allow_code: options.AllowCodeOption = False,
) -> None:
    """Plot draws from any sampler. Runs whose specs differ are drawn apart."""
    output = output or f"{kind}.png"
    format = options.plot_format(output)
    request = Request(
        str(kind),
        var=var or (),
        burn_in=burn_in,
        chain=chain or (),
        first=first,
        prob=prob,
        exact=exact,
        prior=prior,
        bandwidth=bandwidth,
        log_x=log_x,
        at=() if at is None else _iterations(at),
        mark=mark or (),
        sort=sort,
        x=x,
        by=by,
        seed=seed,
        spec=spec,
        allow_code=allow_code,
    )
    from mhcli.cli.run_view import Remarks
    from mhcli.plots import image_bytes, noting_boxes
    from mhcli.presentation.plotting import figure_of
    from mhcli.presentation.reading import named_runs

    remarks = Remarks()
    figure = figure_of(request, named_runs(files, axes, remarks.note), remarks)
    with noting_boxes(remarks.note):
        options.write_output(output, image_bytes(figure, format))


def _iterations(text: str) -> list[int]:
    if not re.fullmatch(r"\s*[0-9]{1,18}\s*(,\s*[0-9]{1,18}\s*)*", text):
        raise InputError("--at takes iterations with commas between them, as in 1,5,25")
    return sorted(set(map(int, text.split(","))))
