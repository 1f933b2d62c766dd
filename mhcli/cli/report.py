"""`mhcli report`."""

from typing import Annotated

import typer

from mhcli.cli import draws_options as options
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
) -> None:
    """Write one self-contained HTML page: the verdict, the table, plots, blocks and the spec."""
    from mhcli.analysis.display import headline
    from mhcli.analysis.report import report_html
    from mhcli.analysis.summary import summarise

    options.refuse_overwriting(output, files)
    draws = options.load_draws(files, burn_in)
    summary = summarise(draws, prob=prob, max_rhat=max_rhat, min_ess=min_ess, patterns=var or ())
    page = report_html(draws, summary, options.run_title(files), first_draw=burn_in)
    options.write_output(output, page.encode())
    note(headline(summary))
