"""`mhcli derive`."""

import sys
from typing import Annotated

import typer

from mhcli import guard
from mhcli.cli import options
from mhcli.cli.output import Format, FormatOption, note
from mhcli.errors import InputError


def derive(
    files: options.FilesArgument,
    definitions: Annotated[
        list[str], typer.Option("--define", "-e", metavar="DEFINITION", help="As in 'gap = a - b'. Repeatable.")
    ],
    output: Annotated[
        str | None,
        typer.Option("--output", "-o", metavar="OUT", help="Write the draws with these added: .npz, .csv, .nc or -."),
    ] = None,
    max_rhat: options.MaxRhatOption = 1.01,
    min_ess: options.MinEssOption = 400,
    prob: options.ProbOption = 0.95,
    var: options.VarOption = None,
    burn_in: options.BurnInOption = 0,
    axes: options.AxesOption = None,
    allow_code: options.AllowCodeOption = False,
    format: FormatOption = Format.TABLE,
    all_rows: options.AllOption = False,
    junit: Annotated[str | None, typer.Option(metavar="FILE", help="Also write the verdict as JUnit XML.")] = None,
    exit_zero: Annotated[bool, typer.Option("--exit-zero", help="Exit 0 even if the verdict fails.")] = False,
) -> None:
    """Summarise quantities that are computed from the draws of any sampler, and exit 1 unless they have converged."""
    from mhcli.cli.summary_view import print_summary
    from mhcli.derivation.derive import derive as with_derived
    from mhcli.derivation.derive import summarise_derived
    from mhcli.diagnostics.junit import junit_xml
    from mhcli.draws import atomic_write, output_format, write_draws

    if junit is not None and junit in ("-", output):
        raise InputError("--junit needs a file of its own")
    if junit is not None:
        guard.writing(junit, "the JUnit report")
    if output is not None:
        output_format(output)
        guard.writing(output)
    source, title = options.load_draws(files, burn_in, axes), options.run_title(files)
    draws = with_derived(source, definitions, origin=title, allow_code=allow_code)
    for text in draws.notes:
        note(f"note: {text}")
    summary = summarise_derived(source, draws, prob=prob, max_rhat=max_rhat, min_ess=min_ess, patterns=var or ())
    if output is not None:
        write_draws(draws, output)
    if junit is not None:
        with atomic_write(junit) as file:
            file.write(junit_xml(summary, title))
    print_summary(summary, format, sys.stderr if output == "-" else None, all_rows=all_rows)
    if output not in (None, "-"):
        note(f"wrote {output}")
    if not (summary.converged or exit_zero):
        raise typer.Exit(1)
