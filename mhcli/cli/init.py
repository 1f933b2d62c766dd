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
    data: Annotated[str | None, typer.Option(metavar="FILE", help="Start from a regression on this table.")] = None,
    response: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The column to explain; by default, the last of numbers.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Write a commented starter spec that runs as it is."""
    from mhcli.draws import atomic_write
    from mhcli.spec import load_data
    from mhcli.spec.starter import example_spec, regression_spec

    if file != "-" and os.path.lexists(file) and not force:
        raise InputError("this file exists", Place(file), "Name another, or add --force to replace it.")
    guard.writing(file, "the spec")
    if data is None:
        if response is not None:
            raise InputError("--response needs --data")
        text = example_spec()
    elif data == "-":
        raise InputError("--data needs a file here, for the spec to name")
    else:
        path = os.path.relpath(os.path.realpath(data), os.path.realpath(os.path.dirname(file)))
        text = regression_spec(load_data([data]), data if os.path.isabs(data) else path, response)
    if file == "-":
        emit(text)
        return
    with atomic_write(file) as stream:
        stream.write(text.encode())
    note(f"wrote {file}; sample it with: mhcli run {shlex.quote(file)}")
