"""`mhcli compare`."""

import math
from contextlib import closing
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mhcli.cli import options
from mhcli.cli.output import Format, FormatOption, emit, note, print_csv, print_json, print_table
from mhcli.errors import InputError, Place

if TYPE_CHECKING:
    from mhcli.comparison.comparison import Comparison

_POINTWISE = ("loo", "waic", "pareto_k")


def compare(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="The .npz files of runs, one for each model.")],
    evidence: Annotated[bool, typer.Option(help="Also find Bayes factors, where the models are normalised.")] = True,
    pointwise: Annotated[bool, typer.Option("--pointwise", help="Print the terms of each observation.")] = False,
    burn_in: options.BurnInOption = 0,
    thin: Annotated[int, typer.Option(min=1, metavar="N", help="Use every N-th draw.")] = 1,
    seed: Annotated[int, typer.Option(min=0, help="Seeds the bridge sampling of the evidence.")] = 0,
    allow_code: options.AllowCodeOption = False,
    format: FormatOption = Format.TABLE,
) -> None:
    """Compare fits of the same observations by PSIS-LOO, WAIC and Bayes factors."""
    from mhcli.cli.run_view import RunView
    from mhcli.comparison.comparison import FIELDS, Fit, compare_fits
    from mhcli.running import model_of

    fits, warnings = [], []
    for file in files:
        if files.count(file) > 1:
            raise InputError("this file is named twice", Place(file))
        draws = options.load_draws([file], burn_in)
        fits.append(Fit(file, model_of(draws, file, allow_code), draws.sliced(slice(None, None, thin))))
        warnings += options.convergence_warnings(draws, options.run_title([file]))
    with closing(RunView(quiet=False)) as view:
        found = compare_fits(fits, seed, evidence and (format is Format.JSON or not pointwise), view)
    if format is Format.JSON:
        print_json(_as_json(found, pointwise) | {"warnings": warnings})
    elif pointwise:
        rows = (
            (file, name, *values)
            for file, terms in found.pointwise.items()
            for name, *values in zip(found.observations, *(getattr(terms, key) for key in _POINTWISE), strict=True)
        )
        (print_csv if format is Format.CSV else print_table)(("file", "observation", *_POINTWISE), rows)
    elif format is Format.CSV:
        print_csv(FIELDS, (list(row.values()) for row in found.models))
    else:
        _print_tables(found.models)
    for text in found.notes:
        note(f"note: {text}")


def _as_json(found: "Comparison", pointwise: bool) -> dict[str, Any]:
    record = {"format": 1, "observations": len(found.observations), "models": found.models, "notes": found.notes}
    if pointwise:
        record["pointwise"] = {
            file: {"observation": found.observations} | {key: getattr(terms, key) for key in _POINTWISE}
            for file, terms in found.pointwise.items()
        }
    return record


def _print_tables(models: list[dict[str, Any]]) -> None:
    tables = [
        ("elpd_loo", "se_loo", "p_loo", "loo_diff", "se_loo_diff", "max_pareto_k"),
        ("elpd_waic", "se_waic", "p_waic", "waic_diff", "se_waic_diff"),
    ]
    if any(math.isfinite(row["log_evidence"]) for row in models):
        tables.append(("log_evidence", "se_log_evidence", "log_bayes_factor", "se_log_bayes_factor"))
    for position, fields in enumerate(tables):
        emit("\n" * bool(position))
        header = ["file", *("se" if field.startswith("se_") else field for field in fields)]
        rows = ([row["file"], *(_rounded(row[field]) for field in fields)] for row in models)
        print_table(header, rows, align="<" + ">" * len(fields))


def _rounded(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.2f}"
