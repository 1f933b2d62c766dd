"""`mhcli init`."""

import os
import shlex
from typing import Annotated

import typer

from mhcli import guard
from mhcli.cli.output import emit, note
from mhcli.errors import InputError, Place


def init(
    file: Annotated[str, typer.Argument(help="Where to write the spec; - is standard output.")] = "model.yaml",
    data: Annotated[
        list[str] | None, typer.Option(metavar="FILE", help="The table for a regression, or data for --from.")
    ] = None,
    formula: Annotated[
        str | None, typer.Option(metavar="TEXT", help="The regression, as in 'y ~ x + (1 | g)'; by default, a guess.")
    ] = None,
    family: Annotated[
        str | None, typer.Option(metavar="NAME", help="The response's distribution: gaussian, bernoulli, poisson, ...")
    ] = None,
    response: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The column that a guessed formula is to explain.")
    ] = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="read.KEY=VALUE", help="How to read the table. Repeatable.")
    ] = None,
    model: Annotated[str | None, typer.Option("--from", metavar="FILE", help="Translate a BUGS or JAGS model.")] = None,
    inits: Annotated[
        list[str] | None, typer.Option(metavar="FILE", help="One chain's initial values, for --from; repeatable.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Write a commented spec that runs as it is: an example, a regression, or a BUGS or JAGS model."""
    from mhcli.draws import atomic_write

    data, inits, settings = data or [], inits or [], settings or []
    regression = {"--formula": formula, "--family": family, "--response": response, "--set": next(iter(settings), None)}
    _check_options(regression, model, data, inits)
    for setting in (each for each in settings if not each.lstrip().startswith(("read.", "read="))):
        raise InputError(f"here it takes only the keys of read, and not '{setting}'", Place("--set"), "Edit the spec.")
    if file != "-" and os.path.lexists(file) and not force:
        raise InputError("this file exists", Place(file), "Name another, or add --force to replace it.")
    guard.writing(file, "the spec")
    if model is not None:
        from mhcli.cli.init_bugs import translated_spec

        text = translated_spec(model, data, inits, file)
    elif data:
        from mhcli.formula import regression_spec

        text, notes = regression_spec(data[0], file, formula, family, response, settings)
        for line in notes:
            note(line)
    else:
        from mhcli.spec.starter import example_spec

        text = example_spec()
    if file == "-":
        emit(text)
        return
    with atomic_write(file) as stream:
        stream.write(text.encode())
    note(f"wrote {file}; sample it with: mhcli run {shlex.quote(file)}")


def _check_options(regression: dict[str, str | None], model: str | None, data: list[str], inits: list[str]) -> None:
    for flag in (flag for flag, value in regression.items() if value is not None):
        if model is not None:
            raise InputError(f"{flag} is for a regression, and cannot go with --from")
        if not data:
            raise InputError(f"{flag} needs --data")
    if regression["--formula"] is not None and regression["--response"] is not None:
        raise InputError("--response cannot go with --formula, which names the response")
    if inits and model is None:
        raise InputError("--inits needs --from", hint="Any spec can name files of starts under 'init'.")
    for flag, paths in (("--data", data), ("--inits", inits)):
        if "-" in paths:
            raise InputError(f"{flag} needs a file here, for the spec to name")
    if len(data) > 1 and model is None:
        raise InputError("a regression takes one table, and --data is given more than once")
