"""`mhcli evidence`."""

from enum import StrEnum
from typing import Annotated

import typer

from mhcli.cli.options import AllowCodeOption, BurnInOption, convergence_warnings, load_draws, run_title
from mhcli.cli.output import Format, FormatOption, note, print_csv, print_json, print_table


class Method(StrEnum):
    BRIDGE = "bridge"
    IMPORTANCE = "importance"
    RECIPROCAL = "reciprocal"


def evidence(
    file: Annotated[str, typer.Argument(metavar="FILE", help="The .npz file of a run; - is standard input.")],
    method: Annotated[Method, typer.Option(help="The estimator.", case_sensitive=False)] = Method.BRIDGE,
    burn_in: BurnInOption = 0,
    seed: Annotated[int, typer.Option(min=0, help="Seeds the fresh draws that each method takes.")] = 0,
    allow_code: AllowCodeOption = False,
    format: FormatOption = Format.TABLE,
) -> None:
    """Estimate the log evidence (the log marginal likelihood) of a run's model, with its standard error."""
    from mhcli.comparison.bridge_sampling import estimate_evidence
    from mhcli.running import model_of

    draws = load_draws([file], burn_in)
    found = estimate_evidence(model_of(draws, file, allow_code), draws, method.value, seed)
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
