"""The arguments that several commands share: those for a spec, and those for draws."""

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from mhcli.cli.output import note
from mhcli.errors import InputError
from mhcli.text import run_title as run_title

if TYPE_CHECKING:
    from mhcli.draws import Draws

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
FilesArgument = Annotated[
    list[str],
    typer.Argument(
        metavar="FILE...",
        help="Draws from mhcli, NumPy, CmdStan, JAGS, BUGS, Cobaya or ArviZ, or any CSV; - is standard input.",
    ),
]
VarOption = Annotated[
    list[str] | None,
    typer.Option(
        "--var", metavar="PATTERN", help="Only these variables or elements, as in 'beta' or 'x[0,*]'. Repeatable."
    ),
]
AllOption = Annotated[bool, typer.Option("--all", help="Show every element in the table, however many.")]
BurnInOption = Annotated[int, typer.Option("--burn-in", min=0, metavar="N", help="Drop each chain's first N draws.")]
AxesOption = Annotated[
    str | None,
    typer.Option("--axes", metavar="NAMES", help="The leading axes of plain NumPy arrays, as in draw,chain."),
]
ProbOption = Annotated[float, typer.Option("--prob", help="The probability that intervals hold.")]
MaxRhatOption = Annotated[float, typer.Option("--max-rhat", help="The largest R-hat that passes.")]
MinEssOption = Annotated[float, typer.Option("--min-ess", help="The smallest bulk and tail ESS that pass.")]


def load_draws(files: Sequence[str], burn_in: int = 0, axes: str | None = None) -> "Draws":
    """Read the files as one run, and pass on the readers' notes."""
    from mhcli.presentation.reading import one_run

    return one_run(files, axes, lambda text: note(f"note: {text}")).after(burn_in)


def convergence_warnings(draws: "Draws", origin: str) -> list[str]:
    """Say on standard error if the draws fail the verdict."""
    from mhcli.diagnostics.summary import summarise, unconverged

    if not draws.variables or (text := unconverged(summarise(draws), origin)) is None:
        return []
    note(f"warning: {text}")
    return [text]


def plot_format(output: str) -> str:
    from mhcli.presentation import request

    if output == "-" and sys.stdout.isatty():
        raise InputError("a PNG cannot be shown in the terminal; name a file")
    return "png" if output == "-" else request.plot_format(output)


def write_output(output: str, content: bytes) -> None:
    """To a file, atomically, or to standard output for "-"."""
    from mhcli.draws import atomic_write

    if output == "-":
        sys.stdout.buffer.write(content)
        return
    with atomic_write(output) as file:
        file.write(content)
    note(f"wrote {output}")
