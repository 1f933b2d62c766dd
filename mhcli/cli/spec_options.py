"""The arguments of the commands that read a spec."""

from typing import Annotated

import typer

SpecArgument = Annotated[str, typer.Argument(metavar="SPEC", help="A YAML spec; - is standard input.")]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a key, as in blocks.0.repeat=5. Repeatable."),
]
DataOption = Annotated[
    list[str] | None,
    typer.Option("--data", metavar="FILE", help="Use this in place of the spec's data files. Repeatable."),
]
AllowCodeOption = Annotated[
    bool, typer.Option("--allow-code", help="Let the spec call the Python code that 'functions' names.")
]
