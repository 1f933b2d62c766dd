"""`mhcli predict`."""

import os
import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mhcli import guard
from mhcli.cli import options
from mhcli.cli.output import Format, FormatOption, emit, note, print_csv, print_json, print_table
from mhcli.errors import InputError, Place

if TYPE_CHECKING:
    from mhcli.prediction.predictive import Prediction

_PRIOR_DRAWS, _MOST_ROWS = 4000, 40
_UNCONVERGED = "These draws were predicted from a run that had not converged. Mend that run, and predict again."
_FIELDS = ("mean", "sd", "median", "lower", "upper")


def predict(
    file: Annotated[str, typer.Argument(metavar="FILE", help="The .npz file of a run; with --prior, a spec.")],
    prior: Annotated[bool, typer.Option("--prior", help="Draw the parameters from their priors.")] = False,
    data: Annotated[
        list[str] | None, typer.Option("--data", metavar="FILE", help="New predictors to predict at. Repeatable.")
    ] = None,
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="OUT", help="A .npz, .csv or .nc file, or - for CSV.")
    ] = "predictive.npz",
    draws: Annotated[
        int | None, typer.Option(min=1, metavar="N", help=f"With --prior: how many draws; by default {_PRIOR_DRAWS}.")
    ] = None,
    overrides: options.SetOption = None,
    burn_in: options.BurnInOption = 0,
    thin: Annotated[int, typer.Option(min=1, metavar="N", help="Use every N-th draw of the run.")] = 1,
    prob: options.ProbOption = 0.95,
    seed: Annotated[int | None, typer.Option(min=0, help="By default, the seed of the run or the spec.")] = None,
    all_rows: Annotated[bool, typer.Option("--all", help="Show every element in the table, however many.")] = False,
    allow_code: options.AllowCodeOption = False,
    format: FormatOption = Format.TABLE,
) -> None:
    """Draw data from the posterior predictive of a run, or from the prior predictive of a spec."""
    from mhcli.diagnostics.summary import check_probability
    from mhcli.draws import output_format, write_draws
    from mhcli.model.model import Model
    from mhcli.prediction.predictive import posterior_predictive, prior_predictive
    from mhcli.running import model_of
    from mhcli.spec import load_data, load_spec

    _refuse_misplaced(file, prior, draws is not None or bool(overrides), bool(burn_in) or thin > 1)
    if [file, *(data or ())].count("-") > 1:
        raise InputError("standard input can be read only once")
    check_probability(prob)
    output_format(output)
    guard.writing(output)
    run = None if prior else options.load_draws([file], burn_in)
    model = Model(load_spec(file, overrides or ()), allow_code) if run is None else model_of(run, file, allow_code)
    new = load_data(data, model.loaded.spec.read) if data else None
    given: dict[str, Any] = {"new": new, "new_origin": ", ".join(data or ())}
    warnings: list[str] = []
    if run is None:
        found = prior_predictive(model, draws or _PRIOR_DRAWS, _seed(seed, model.loaded.spec.seed), **given)
    else:
        thinned = run.sliced(slice(None, None, thin))
        found = posterior_predictive(model, thinned, file, _seed(seed, model.loaded.spec.seed), **given)
        if warnings := options.convergence_warnings(run, options.run_title([file])):
            # Fresh noise mixes well, so the replicates alone would pass.
            finding = {"code": "unconverged_run", "variable": None, "message": _UNCONVERGED, "fails": True}
            found.draws.meta["findings"] = [finding]
    for text in [*model.loaded.notes, *(new.notes if new else ()), *found.notes]:
        note(f"note: {text}")
    write_draws(found.draws, output)
    if output != "-":
        note(f"wrote {output}")
    _print_summary(found, warnings, prob, format, all_rows, output == "-")


def _refuse_misplaced(file: str, prior: bool, for_prior: bool, for_run: bool) -> None:
    suffix = os.path.splitext(file)[1].lower()
    if prior and suffix == ".npz":
        raise InputError("--prior takes a spec, not draws", Place(file))
    if not prior and suffix in (".yaml", ".yml"):
        raise InputError("this is a spec, not draws", Place(file), "Add --prior, or give the file that 'run' wrote.")
    if prior and for_run:
        raise InputError("--burn-in and --thin choose among a run's draws, and --prior has none", hint="Use --draws.")
    if not prior and for_prior:
        raise InputError("--draws and --set go with --prior", hint="A run gives one replicate a draw; see --thin.")


def _seed(*choices: int | None) -> int:
    return next((seed for seed in choices if seed is not None), int.from_bytes(os.urandom(4)))


def _print_summary(
    found: "Prediction", warnings: list[str], prob: float, format: Format, all_rows: bool, to_stderr: bool
) -> None:
    from mhcli.diagnostics.summary import summarise
    from mhcli.draws import list_elements

    stream, elements = sys.stderr if to_stderr else sys.stdout, list_elements(found.draws)
    shown = elements
    if format is Format.TABLE and not all_rows and len(elements) > _MOST_ROWS:
        share = max(_MOST_ROWS // 2 // len(found.draws.variables), 1)
        shown = [element for element in elements if element.flat_index < share]
    names = [element.name for element in shown] if shown is not elements else ()
    summary, rows = summarise(found.draws, prob=prob, patterns=names), {}
    for name, variable, index in shown:
        observed = found.observed[variable].flat[index] if variable in found.observed else None
        rows[name] = {field: summary.variables[name][field] for field in _FIELDS}
        rows[name] |= {} if not found.observed else {"observed": observed}  # type: ignore[dict-item]
    if format is Format.JSON:
        facts = {key: found.draws.meta[key] for key in ("predictive", "seed")}
        sizes = {"chains": summary.chains, "draws": summary.draws, "prob": prob}
        print_json(
            {"format": 1, **facts, **sizes, "notes": found.notes, "warnings": warnings, "variables": rows}, stream
        )
        return
    header, cells = ["variable", *next(iter(rows.values()))], [[name, *row.values()] for name, row in rows.items()]
    (print_csv if format is Format.CSV else print_table)(header, cells, stream)
    if len(shown) < len(elements):
        emit(f"... and {len(elements) - len(shown):,} more; --all shows them.\n", stream)
