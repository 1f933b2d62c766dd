"""`mhcli mode`."""

import math
from typing import TYPE_CHECKING, Annotated

import typer

from mhcli.cli import options
from mhcli.cli.output import Format, FormatOption, emit, note, print_csv, print_json, print_table
from mhcli.errors import InputError
from mhcli.text import counted

if TYPE_CHECKING:
    from mhcli.optimise.mode import Mode

_MOST_COLUMNS = 8


def mode(
    spec: options.SpecArgument,
    starts: Annotated[
        int | None, typer.Option(min=1, max=10_000, help="How many points to search from; up to 32 by default.")
    ] = None,
    anneal: Annotated[
        bool, typer.Option("--anneal", help="Search by simulated annealing, with the spec's chains and kernels.")
    ] = False,
    temperature: Annotated[float | None, typer.Option(help="Where annealing begins; by default 30.")] = None,
    iterations: Annotated[int | None, typer.Option(min=2, help="How long annealing lasts; by default 5000.")] = None,
    overrides: options.SetOption = None,
    data: options.DataOption = None,
    seed: Annotated[int | None, typer.Option(min=0, help="By default the spec's seed, or 0.")] = None,
    allow_code: options.AllowCodeOption = False,
    format: FormatOption = Format.TABLE,
) -> None:
    """Find the mode (MAP) of the density as written, with standard errors and correlations from its Hessian."""
    from mhcli.model.model import Model
    from mhcli.optimise.mode import find_mode
    from mhcli.spec import load_spec

    if not anneal and (temperature is not None or iterations is not None):
        raise InputError(f"{'--temperature' if iterations is None else '--iterations'} needs --anneal")
    if anneal and starts is not None:
        raise InputError("--anneal starts from the spec's chains, not --starts", hint="Use --set chains=N.")
    if temperature is not None and not 1 <= temperature < math.inf:
        raise InputError("--temperature must be a finite number, 1 or more")
    loaded = load_spec(spec, overrides or (), {"seed": seed}, data or ())
    model, seed, annealed = Model(loaded, allow_code), loaded.spec.seed or 0, None
    for text in loaded.notes + model.notes:
        note(f"note: {text}")
    if anneal:
        from mhcli.optimise import annealing

        schedule = temperature or annealing.FIRST_TEMPERATURE, iterations or annealing.ITERATIONS
        annealed = annealing.anneal(loaded, allow_code, seed, *schedule)
    found = find_mode(model, starts, seed, annealed)
    for text in (warnings := model.warnings + found.warnings):
        note(f"warning: {text}")
    if format == Format.JSON:
        variables = {name: each._asdict() for name, each in found.variables.items()}
        others = [each._asdict() for each in found.others]
        print_json({"format": 1, **vars(found), "variables": variables, "others": others, "warnings": warnings})
    elif format == Format.CSV:
        rows = ([name, *each, found.logp] for name, each in found.variables.items())
        print_csv(["variable", "mode", "se", "logp"], rows)
    else:
        _print_tables(found)


def _print_tables(found: "Mode") -> None:
    estimates = ([name, 0.0 if abs(at) < 1e-7 * se else at, se] for name, (at, se) in found.variables.items())
    print_table(["variable", "mode", "se"], estimates)
    if 1 < len(found.correlation) <= _MOST_COLUMNS:
        emit("\n")
        rows = ([name, *(f"{value:z.3f}" for value in row.values())] for name, row in found.correlation.items())
        print_table(["correlation", *found.correlation], rows, align="<" + ">" * len(found.correlation))
    searches = f"reached from {found.reached:,} of {counted(found.starts, 'start')}"
    emit(f"\nlogp {found.logp:z.6f}, {searches if found.starts else 'the highest of all states'}\n")
    if found.others:
        names = list(found.variables)[: _MOST_COLUMNS - 2]
        emit("\nOther searches ended at:\n" if found.starts else "\nAs high:\n")
        print_table(["logp", *names], ([each.logp, *(each.values[name] for name in names)] for each in found.others))
