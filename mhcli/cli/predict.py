"""`mhcli predict`."""

import os
import sys
from typing import TYPE_CHECKING, Annotated, TextIO

import typer

from mhcli import guard
from mhcli.cli import options
from mhcli.cli.output import Format, FormatOption, emit, note, print_csv, print_json, print_table
from mhcli.errors import InputError, Place
from mhcli.text import csv_text, printable

if TYPE_CHECKING:
    from mhcli.prediction.result import Predicted

_MOST_ROWS = 40


def predict(
    file: Annotated[str, typer.Argument(metavar="FILE", help="The .npz file of a run; with --prior, a spec.")],
    prior: Annotated[bool, typer.Option("--prior", help="Draw the parameters from their priors.")] = False,
    data: Annotated[
        list[str] | None, typer.Option("--data", metavar="FILE", help="New predictors to predict at. Repeatable.")
    ] = None,
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="OUT", help="The draws: .npz, .csv or .nc, or - for CSV.")
    ] = "predictive.npz",
    table: Annotated[
        str | None,
        typer.Option("--table", metavar="FILE", help="Also write the data's rows and their predictions, as CSV."),
    ] = None,
    population: Annotated[
        bool, typer.Option("--population", help="Set group effects to their prior's centre: no group column is needed.")
    ] = False,
    var: options.VarOption = None,
    draws: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="With --prior: how many draws; by default 4000.")
    ] = None,
    overrides: options.SetOption = None,
    burn_in: options.BurnInOption = 0,
    thin: Annotated[int, typer.Option(min=1, metavar="N", help="Use every N-th draw of the run.")] = 1,
    prob: options.ProbOption = 0.95,
    seed: Annotated[int | None, typer.Option(min=0, help="By default, the seed of the run or the spec.")] = None,
    all_rows: Annotated[bool, typer.Option("--all", help="Show every element in the table, however many.")] = False,
    allow_code: options.AllowCodeOption = False,
    format: FormatOption = Format.TABLE,
) -> None:
    """Draw data from the posterior predictive of a run, or from the prior predictive of a spec."""
    from mhcli.draws import output_format, write_draws
    from mhcli.prediction.job import predicted
    from mhcli.prediction.views import wide_table

    output_format(output)
    guard.writing(output)
    if table is not None:
        _check_table(table, output)
    result, notes, warnings = predicted(
        file,
        data=data,
        prior=prior,
        population=population,
        var=var or (),
        seed=seed,
        prob=prob,
        burn_in=burn_in,
        thin=thin,
        draws=draws,
        overrides=overrides or (),
        allow_code=allow_code,
        read=lambda name: options.load_draws([name]),
    )
    columns = {} if table is None else wide_table(result, for_file=True)
    for text in [*(f"warning: {each}" for each in warnings), *(f"note: {each}" for each in notes)]:
        note(text)
    write_draws(result.draws, output)
    if output != "-":
        note(f"wrote {output}")
    if table is not None:
        options.write_output(table, csv_text(list(columns), zip(*columns.values(), strict=True)).encode())
    _print_summary(result, warnings, format, all_rows, sys.stderr if "-" in (output, table) else sys.stdout)


def _check_table(table: str, output: str) -> None:
    if table != "-" and os.path.splitext(table)[1].lower() != ".csv":
        raise InputError("--table writes a .csv file, or CSV to - (standard output)", Place(table))
    if os.path.normcase(os.path.realpath(table)) == os.path.normcase(os.path.realpath(output)):
        raise InputError("--table and --output name the same place", Place(table))
    guard.writing(table)


def _print_summary(result: "Predicted", warnings: list[str], format: Format, all_rows: bool, stream: TextIO) -> None:
    from mhcli.prediction.views import long_table, shown_tables

    if format is Format.JSON:
        print_json(result.to_json(warnings), stream)
    elif format is Format.CSV:
        print_csv(*long_table(result), stream)
    else:
        tables, remarks = shown_tables(result, None if all_rows else _MOST_ROWS)
        for position, each in enumerate(tables):
            emit("\n" * bool(position), stream)
            print_table(each.header, each.rows, stream, align=each.align)
        emit("".join(f"{printable(each)}; --all shows them.\n" for each in remarks), stream)
