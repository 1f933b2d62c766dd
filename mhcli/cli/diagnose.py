"""`mhcli diagnose`."""

from typing import Annotated

import typer

from mhcli import guard
from mhcli.cli import options
from mhcli.cli.output import Format, FormatOption, note
from mhcli.errors import InputError


def diagnose(
    files: options.FilesArgument,
    max_rhat: options.MaxRhatOption = 1.01,
    min_ess: options.MinEssOption = 400,
    prob: options.ProbOption = 0.95,
    var: options.VarOption = None,
    burn_in: options.BurnInOption = 0,
    axes: options.AxesOption = None,
    segments: Annotated[
        int | None, typer.Option(min=2, metavar="N", help="Cut each chain into N, for the scale reduction of one run.")
    ] = None,
    format: FormatOption = Format.TABLE,
    all_rows: options.AllOption = False,
    junit: Annotated[str | None, typer.Option(metavar="FILE", help="Also write the verdict as JUnit XML.")] = None,
    exit_zero: Annotated[bool, typer.Option("--exit-zero", help="Exit 0 even if the verdict fails.")] = False,
) -> None:
    """Summarise draws from any sampler, and exit 1 unless they have converged."""
    from mhcli.cli.summary_view import print_summary
    from mhcli.diagnostics.summary import summarise
    from mhcli.draws import atomic_write
    from mhcli.draws.combine import in_segments

    if junit == "-":
        raise InputError("--junit needs a file, because the summary goes to standard output")
    if junit is not None:
        guard.writing(junit, "the JUnit report")
    draws = options.load_draws(files, burn_in, axes)
    if segments is not None:
        draws = in_segments(draws, segments)
        for text in draws.notes:
            note(f"note: {text}")
    summary = summarise(draws, prob=prob, max_rhat=max_rhat, min_ess=min_ess, patterns=var or ())
    if junit is not None:
        from mhcli.diagnostics.junit import junit_xml

        with atomic_write(junit) as file:
            file.write(junit_xml(summary, options.run_title(files)))
    print_summary(summary, format, all_rows=all_rows)
    if not (summary.converged or exit_zero):
        raise typer.Exit(1)
