"""`mhcli verify`."""

import textwrap
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mhcli.cli import options
from mhcli.cli.output import Format, FormatOption, emit, note, print_csv, print_json, wants_colour
from mhcli.errors import RunError
from mhcli.layout import styled
from mhcli.text import counted, printable

if TYPE_CHECKING:
    from mhcli.verify.outcomes import Test
    from mhcli.verify.verification import Verification

_LISTED_STATISTICS, _NAMED = 10, 8


def verify(
    spec: Annotated[str, typer.Argument(metavar="SPEC", help="A YAML spec, or - for standard input.")],
    overrides: options.SetOption = None,
    data: options.DataOption = None,
    alpha: Annotated[float, typer.Option(help="The false-alarm rate: how often a correct sampler may fail.")] = 0.001,
    seed: Annotated[int | None, typer.Option(min=0, help="In place of the spec's seed.")] = None,
    threads: Annotated[int | None, typer.Option(min=1, help="By default, one for each core.")] = None,
    allow_code: options.AllowCodeOption = False,
    format: FormatOption = Format.TABLE,
) -> None:
    """Test that a spec's blocks and kernels sample its target, and exit 1 if they do not."""
    from mhcli.spec import load_spec
    from mhcli.verify.verification import verify_sampler

    found = verify_sampler(load_spec(spec, overrides or (), {"seed": seed}, data or ()), alpha, allow_code, threads)
    for text in found.notes:
        note(f"note: {text}")
    if format is Format.JSON:
        verdict = {"passed": found.outcome == "passed", "outcome": found.outcome, "parameters": found.parameters}
        settings = {"false_alarm_rate": found.alpha, "seed": found.seed}
        print_json({"format": 1, **verdict, **settings, "tests": [_record(test) for test in found.tests]})
    elif format is Format.CSV:
        rows = [_record(test) | {"parameters": " ".join(test.parameters)} for test in found.tests]
        header = [key for key in rows[0] if key != "worst"]
        print_csv(header, ([row[key] for key in header] for row in rows))
    else:
        emit(_text(found))
    if found.outcome == "inconclusive":
        raise RunError("no test could judge this sampler", hint="Try it with less data, or with narrower priors.")
    if found.outcome == "failed":
        raise typer.Exit(1)


def _record(test: "Test") -> dict[str, Any]:
    record = {key: value for key, value in vars(test).items() if key != "statistics"}
    worst = test.statistics[:_LISTED_STATISTICS]
    counts = {"statistics": len(test.statistics), "p": worst[0].p if worst else None}
    return record | counts | {"worst": [vars(each) for each in worst]}


def _text(found: "Verification") -> str:
    lines = []
    for test in found.tests:
        details = [f"{test.reason[0].upper()}{test.reason[1:]}."] if test.reason else []
        if test.statistics:
            sizes = f"{counted(test.chains, 'chain')} of {counted(test.iterations, 'iteration')}"
            details.append(f"{sizes}, {counted(len(test.statistics), 'statistic')}, p = {test.statistics[0].p:.2g}.")
        lines.append(f"{test.outcome:<13} {printable(test.description)}")
        for detail in details:
            lines += textwrap.wrap(printable(detail), 100, initial_indent=" " * 14, subsequent_indent=" " * 14)
    names = found.parameters
    listed = printable(", ".join(names[:_NAMED])) + (f" and {len(names) - _NAMED} more" if names[_NAMED:] else "")
    verdict, style = {
        "passed": ("Passed: no fault was found.", "bold green"),
        "failed": (f"Failed: the draws of {listed} are wrong.", "bold red"),
    }.get(found.outcome, ("Inconclusive.", "bold yellow"))
    rate = f"The false-alarm rate is at most {found.alpha:g}; the seed was {found.seed}."
    return "\n".join([*lines, "", f"{styled(verdict, style, wants_colour())} {rate}", ""])
