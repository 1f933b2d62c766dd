"""`mhcli exact`."""

import math
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mhcli.cli import options
from mhcli.cli.output import Format, FormatOption, emit, note, print_csv, print_json, print_table
from mhcli.errors import InputError
from mhcli.text import distinct_titles, first_few, printable

if TYPE_CHECKING:
    from mhcli.draws import Draws
    from mhcli.exact import ExactAnswer
    from mhcli.model.model import Model

_TOTALS = ("log_evidence", "error")


def exact(
    specs: Annotated[
        list[str], typer.Argument(metavar="SPEC...", help="A YAML spec, or several; - is standard input.")
    ],
    against: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE", help="Judge these draws by the answer, and exit 1 if they miss it. Repeatable."),
    ] = None,
    plot: Annotated[
        str | None, typer.Option(metavar="FILE", help="Draw the marginals of all the specs: .png, .svg or .pdf.")
    ] = None,
    prior: Annotated[bool, typer.Option("--prior", help="With --plot, draw the priors too.")] = False,
    overrides: options.SetOption = None,
    data: options.DataOption = None,
    axes: options.AxesOption = None,
    seed: Annotated[int, typer.Option(min=0, help="Seeds the search for modes.")] = 0,
    allow_code: options.AllowCodeOption = False,
    format: FormatOption = Format.TABLE,
) -> None:
    """Find the means, sds and log evidence of a small target, by enumeration and quadrature."""
    from mhcli.exact import exact_answer
    from mhcli.model.model import Model
    from mhcli.spec import load_spec

    _refuse_misuse(specs, against or [], plot, prior, data or [])
    models = {spec: Model(load_spec(spec, overrides or (), None, data or ()), allow_code) for spec in specs}
    if axes is not None and not against:
        raise InputError("--axes goes with --against")
    draws = options.load_draws(against, axes=axes) if against else None
    answers, records = {}, {}
    for spec, model in models.items():
        for text in model.loaded.notes + model.notes:
            note(f"note: {text}")
        answers[spec] = exact_answer(model, seed)
        records[spec] = _record(model, answers[spec], draws, against or [])
    if plot is not None:
        _plot(models, answers, plot, prior)
    _print(records, format)
    if any(record.get("missed") for record in records.values()):
        raise typer.Exit(1)


def _refuse_misuse(specs: list[str], against: list[str], plot: str | None, prior: bool, data: list[str]) -> None:
    if "-" in specs and "-" in against:
        raise InputError("standard input can hold the spec or the draws, but not both")
    if "-" in data and len(specs) > 1:
        raise InputError("standard input can be read only once", hint="Give the data as a file.")
    if len(set(specs)) < len(specs):
        raise InputError("a spec is given twice")
    if against and len(specs) > 1:
        raise InputError("--against judges draws by one spec", hint="Repeat --against for each file of draws.")
    if plot is None and prior:
        raise InputError("--prior has no effect without --plot")
    if plot == "-":
        raise InputError("--plot needs a file, because the answer goes to standard output")
    if plot is not None:
        options.plot_format(plot)


def _record(model: "Model", answer: "ExactAnswer", draws: "Draws | None", files: list[str]) -> dict[str, Any]:
    rows: dict[str, dict[str, Any]] = {name: moments._asdict() for name, moments in answer.variables.items()}
    warnings, verdict = model.warnings + answer.warnings, {}
    if draws is not None:
        from mhcli.exact.against import Gap, judge_run

        gaps, limit, missed = judge_run(answer, draws, files[0])
        for name, row in rows.items():
            row |= gaps[name]._asdict() if name in gaps else dict.fromkeys(Gap._fields, math.nan)
        if skipped := [name for name in rows if name not in gaps]:
            warnings.append(f"Not judged, as not in the draws or without a finite sd: {first_few(skipped, 8)}.")
        verdict = {"passed": not missed, "missed": missed, "z_limit": limit}
    for text in warnings:
        note(f"warning: {text}")
    if draws is not None:
        warnings += options.convergence_warnings(draws, options.run_title(files))
    found = {name: getattr(answer, name) for name in (*_TOTALS, "method", "evaluations")}
    return {**found, **verdict, "warnings": warnings, "variables": rows}


def _plot(models: "dict[str, Model]", answers: "dict[str, ExactAnswer]", output: str, prior: bool) -> None:
    from mhcli.cli.run_view import Remarks
    from mhcli.exact.marginals import exact_marginals
    from mhcli.plots import known_image, most_elements, noting_boxes
    from mhcli.presentation.known import with_priors

    names = list(dict.fromkeys(name for answer in answers.values() for name in answer.variables))
    if len(names) > (most := most_elements("density")):
        note(f"note: showing the first {most} of {len(names):,} variables; choose others with --set keep=NAME")
    known = {}
    for label, (spec, answer) in zip(distinct_titles([[spec] for spec in answers]), answers.items(), strict=True):
        if own := [name for name in names[:most] if name in answer.variables]:
            known[label] = exact_marginals(answer, own)
            known[label] = with_priors(models[spec], own, known[label], Remarks()) if prior else known[label]
    with noting_boxes(Remarks().note):
        options.write_output(output, known_image(known, options.plot_format(output)))


def _print(records: dict[str, dict[str, Any]], format: Format) -> None:
    """Several specs are told apart by their names."""
    first, are_several = next(iter(records.values())), len(records) > 1
    header = ["variable", *next(iter(first["variables"].values()))]
    if format == Format.JSON:
        listed = [{"spec": spec, **record} for spec, record in records.items()]
        print_json({"format": 1, **({"specs": listed} if are_several else first)})
    elif format == Format.CSV:
        rows = (
            [*[spec] * are_several, name, *row.values(), *(record[key] for key in _TOTALS)]
            for spec, record in records.items()
            for name, row in record["variables"].items()
        )
        print_csv([*["spec"] * are_several, *header, *_TOTALS], rows)
    else:
        for spec, record in records.items():
            emit("\n" * (record is not first) + f"{printable(spec)}\n" * are_several)
            _print_table(header, record)


def _print_table(header: list[str], record: dict[str, Any]) -> None:
    print_table(header, ([name, *_rounded(row, record["error"])] for name, row in record["variables"].items()))
    emit(f"\nlog evidence {record['log_evidence']:z.6f}, by {record['method']} at {record['evaluations']:,} points\n")
    emit(f"error about {record['error']:.0e}, in the log evidence and as a share of each sd\n")
    if "missed" in record:
        missed = first_few(record["missed"], 8) if record["missed"] else None
        outcome = f"miss the exact answer for {missed}" if missed else "agree with the exact answer"
        emit(f"\nThe draws {printable(outcome)} (the limit on |z| is {record['z_limit']:.2f}).\n")


def _rounded(row: dict[str, float], error: float) -> list[float]:
    """A mean within its error of zero shows as zero."""
    shown = row | {key: round(row[key], 2) for key in row if key.startswith("z_")}
    return list((shown | {"mean": 0.0} if abs(row["mean"]) < error * row["sd"] else shown).values())
