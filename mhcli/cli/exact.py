"""`mhcli exact`."""

import math
from typing import Annotated, Any

import typer

from mhcli.cli import options
from mhcli.cli.output import Format, FormatOption, emit, note, print_csv, print_json, print_table
from mhcli.errors import InputError
from mhcli.text import first_few, printable


def exact(
    spec: options.SpecArgument,
    against: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE", help="Judge these draws by the answer, and exit 1 if they miss it. Repeatable."),
    ] = None,
    overrides: options.SetOption = None,
    data: options.DataOption = None,
    seed: Annotated[int, typer.Option(min=0, help="Seeds the search for modes.")] = 0,
    allow_code: options.AllowCodeOption = False,
    format: FormatOption = Format.TABLE,
) -> None:
    """Find the means, sds and log evidence of a small target, by enumeration and quadrature."""
    from mhcli.exact import exact_answer
    from mhcli.model.model import Model
    from mhcli.spec import load_spec

    if spec == "-" and "-" in (against or ()):
        raise InputError("standard input can hold the spec or the draws, but not both")
    model = Model(load_spec(spec, overrides or (), None, data or ()), allow_code)
    draws = options.load_draws(against) if against else None
    for text in model.loaded.notes + model.notes:
        note(f"note: {text}")
    answer = exact_answer(model, seed)
    rows: dict[str, dict[str, Any]] = {name: moments._asdict() for name, moments in answer.variables.items()}
    warnings, verdict = model.warnings + answer.warnings, {}
    missed: list[str] = []
    if against and draws is not None:
        from mhcli.exact.against import Gap, judge_run

        gaps, limit, missed = judge_run(answer, draws, against[0])
        for name, row in rows.items():
            row |= gaps[name]._asdict() if name in gaps else dict.fromkeys(Gap._fields, math.nan)
        if skipped := [name for name in rows if name not in gaps]:
            warnings.append(f"Not judged, as not in the draws or without a finite sd: {first_few(skipped, 8)}.")
        verdict = {"passed": not missed, "missed": missed, "z_limit": limit}
    for text in warnings:
        note(f"warning: {text}")
    if against and draws is not None:
        warnings += options.convergence_warnings(draws, options.run_title(against))
    totals = {"log_evidence": answer.log_evidence, "error": answer.error}
    header = ["variable", *next(iter(rows.values()))]
    if format == Format.JSON:
        work = {"method": answer.method, "evaluations": answer.evaluations}
        print_json({"format": 1, **totals, **work, **verdict, "warnings": warnings, "variables": rows})
    elif format == Format.CSV:
        print_csv([*header, *totals], ([name, *row.values(), *totals.values()] for name, row in rows.items()))
    else:
        print_table(header, ([name, *_rounded(row, answer.error)] for name, row in rows.items()))
        emit(f"\nlog evidence {answer.log_evidence:z.6f}, by {answer.method} at {answer.evaluations:,} points\n")
        emit(f"error about {answer.error:.0e}, in the log evidence and as a share of each sd\n")
        if verdict:
            outcome = f"miss the exact answer for {first_few(missed, 8)}" if missed else "agree with the exact answer"
            emit(f"\nThe draws {printable(outcome)} (the limit on |z| is {limit:.2f}).\n")
    if missed:
        raise typer.Exit(1)


def _rounded(row: dict[str, float], error: float) -> list[float]:
    """A mean within its error of zero shows as zero."""
    shown = row | {key: round(row[key], 2) for key in row if key.startswith("z_")}
    return list((shown | {"mean": 0.0} if abs(row["mean"]) < error * row["sd"] else shown).values())
