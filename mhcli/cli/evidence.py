"""`mhcli evidence`."""

from enum import StrEnum
from typing import Annotated

import typer

from mhcli.cli.options import AllowCodeOption, BurnInOption, convergence_warnings, load_draws, run_title
from mhcli.cli.output import Format, FormatOption, note, print_csv, print_json, print_table
from mhcli.errors import InputError, Place


class Method(StrEnum):
    BRIDGE = "bridge"
    IMPORTANCE = "importance"
    RECIPROCAL = "reciprocal"


def evidence(
    file: Annotated[str, typer.Argument(metavar="FILE", help="The .npz file of a run; - is standard input.")],
    method: Annotated[Method, typer.Option(help="The estimator.", case_sensitive=False)] = Method.BRIDGE,
    sources: Annotated[
        list[str] | None,
        typer.Option(
            "--from", metavar="DIST", help="Your own density, for a fitted one: a distribution, prior, or 'NAME: DIST'."
        ),
    ] = None,
    burn_in: BurnInOption = 0,
    seed: Annotated[int, typer.Option(min=0, help="Seeds the fresh draws that each method takes.")] = 0,
    allow_code: AllowCodeOption = False,
    format: FormatOption = Format.TABLE,
) -> None:
    """Estimate the log evidence (the log marginal likelihood) of a run's model, with its standard error."""
    from mhcli.comparison.bridge_sampling import estimate_evidence
    from mhcli.running import model_of

    source = _source(sources) if sources else None
    draws = load_draws([file], burn_in)
    found = estimate_evidence(model_of(draws, file, allow_code), draws, method.value, seed, source)
    warnings = convergence_warnings(draws, run_title([file])) + found.warnings
    for text in found.warnings:
        note(f"warning: {text}")
    row = {"method": method.value, "log_evidence": found.log_evidence, "error": found.error}
    if format == Format.JSON:
        print_json({"format": 1, **row, "warnings": warnings})
    elif format == Format.CSV:
        print_csv(list(row), [list(row.values())])
    else:
        print_table(list(row), [[method.value, f"{found.log_evidence:z.4f}", f"{found.error:.2g}"]], align="<>>")


def _source(texts: list[str]) -> str | dict[str, str]:
    """What a spec would have under `from`. The mappings of several flags are joined."""
    from mhcli.spec.document import QUOTE_HINT, parse_yaml
    from mhcli.spec.typography import plain_expression

    values, place = [parse_yaml(text, "--from", numbered=False)[0] for text in texts], Place("--from")
    if len(values) == 1 and isinstance(values[0], str):
        return plain_expression(values[0])
    named = [(str(name), text) for value in values if isinstance(value, dict) for name, text in value.items()]
    if not all(isinstance(value, dict) and value for value in values) or not all(isinstance(t, str) for _, t in named):
        raise InputError("give one distribution, or 'NAME: DISTRIBUTION' for each parameter", place, QUOTE_HINT)
    if len(dict(named)) < len(named):
        raise InputError("a parameter is given two distributions", place)
    return {plain_expression(name): plain_expression(text) for name, text in named}
