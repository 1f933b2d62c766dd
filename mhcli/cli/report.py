"""`mhcli report`."""

from typing import Annotated

import typer

from mhcli import guard
from mhcli.cli import options
from mhcli.cli.output import note


def report(
    files: options.FilesArgument,
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FILE", help="The page to write, or - for standard output.")
    ] = "report.html",
    max_rhat: options.MaxRhatOption = 1.01,
    min_ess: options.MinEssOption = 400,
    prob: options.ProbOption = 0.95,
    var: options.VarOption = None,
    burn_in: options.BurnInOption = 0,
    axes: options.AxesOption = None,
    seed: Annotated[int, typer.Option(min=0, help="Seeds the replicates that the data is plotted against.")] = 0,
    title: Annotated[str | None, typer.Option(help="The heading; by default, the file's name.")] = None,
    allow_code: options.AllowCodeOption = False,
) -> None:
    """Write one self-contained HTML page: the verdict, the estimates, the fit, the priors and the diagnostics."""
    from mhcli.diagnostics.display import headline
    from mhcli.diagnostics.summary import summarise
    from mhcli.presentation.report import report_html

    guard.writing(output, "the report")
    draws = options.load_draws(files, burn_in, axes)
    summary = summarise(draws, prob=prob, max_rhat=max_rhat, min_ess=min_ess, patterns=var or ())
    page = report_html(
        draws,
        summary,
        options.run_title(files) if title is None else title,
        lambda text: note(f"note: {text}"),
        first_draw=burn_in,
        seed=seed,
        allow_code=allow_code,
    )
    options.write_output(output, page.encode())
    note(headline(summary))
