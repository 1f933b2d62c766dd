"""`mhcli export`."""

from typing import Annotated

import typer

from mhcli import guard
from mhcli.cli import options
from mhcli.cli.output import note


def export(
    files: options.FilesArgument,
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="OUT", help="A .csv, .npz or .nc file, or - for CSV.")
    ],
    var: options.VarOption = None,
    burn_in: options.BurnInOption = 0,
    axes: options.AxesOption = None,
    thin: Annotated[int, typer.Option(min=1, metavar="N", help="Keep every N-th draw.")] = 1,
    resample: Annotated[
        bool, typer.Option("--resample", help="Turn weighted draws into equally weighted ones.")
    ] = False,
) -> None:
    """Convert draws to CSV, to .npz, or to the NetCDF that ArviZ opens."""
    from mhcli.diagnostics.weights import resampled
    from mhcli.draws import output_format, select, write_draws

    kind = output_format(output)
    guard.writing(output)
    run = options.load_draws(files, burn_in, axes)
    draws = select(run.sliced(slice(None, None, thin)) if thin > 1 else run, var or ())
    if resample:
        draws = resampled(draws)
    write_draws(draws, output)
    options.convergence_warnings(run, options.run_title(files))
    if "log_weight" in draws.stats:
        where = {"csv": "the column _log_weight", "npz": "_stats/log_weight", "nc": "sample_stats.log_weight"}[kind]
        note(f"note: the draws are weighted by {where}. For a tool that ignores weights, as ArviZ does, add --resample")
