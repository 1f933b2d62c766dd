"""`mhcli compare`."""

import shutil
import sys
import textwrap
from contextlib import closing
from typing import Annotated

import typer

from mhcli.cli import options
from mhcli.cli.output import Format, FormatOption, emit, note, print_json, print_table, wants_colour
from mhcli.errors import InputError, Place


def compare(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="The .npz files of runs, one for each model.")],
    kfold: Annotated[
        int | None, typer.Option(min=2, metavar="K", help="Also refit each model without each of K folds.")
    ] = None,
    group: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="With --kfold, leave out whole groups of this column.")
    ] = None,
    evidence: Annotated[bool, typer.Option(help="Also find Bayes factors, where the models are normalised.")] = True,
    pointwise: Annotated[bool, typer.Option("--pointwise", help="Print the terms of each observation.")] = False,
    burn_in: options.BurnInOption = 0,
    thin: Annotated[int, typer.Option(min=1, metavar="N", help="Use every N-th draw.")] = 1,
    seed: Annotated[int, typer.Option(min=0, help="Seeds the folds, the refits and the bridge sampling.")] = 0,
    allow_code: options.AllowCodeOption = False,
    format: FormatOption = Format.TABLE,
) -> None:
    """Compare fits of the same observations by PSIS-LOO, K-fold cross-validation, WAIC and Bayes factors."""
    from mhcli.cli.run_view import RunView
    from mhcli.comparison import comparison

    for file in (each for each in files if files.count(each) > 1):
        raise InputError("this file is named twice", Place(file))
    runs = {file: options.load_draws([file]) for file in files}
    with closing(RunView(quiet=False)) as view:
        found = comparison.compare(
            runs,
            view,
            kfold=kfold,
            group=group,
            evidence=evidence and (format is Format.JSON or not pointwise),
            seed=seed,
            burn_in=burn_in,
            thin=thin,
            allow_code=allow_code,
        )
    width = min(max(shutil.get_terminal_size().columns, 40), 120)
    if format is Format.JSON:
        print_json(found.to_json(pointwise))
    elif format is Format.CSV:
        emit(found.to_csv(pointwise))
    elif pointwise:
        print_table(*found.pointwise_table())
    else:
        emit(found.text(width, wants_colour()))
    for text in [*(f"note: {each}" for each in found.notes), *(f"warning: {each}" for each in found.warnings)]:
        # A log keeps each on one line.
        note(
            textwrap.fill(text, width, subsequent_indent="  ", break_on_hyphens=False) if sys.stderr.isatty() else text
        )
