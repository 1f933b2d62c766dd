"""All that `predict` does, from its arguments to its result."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from mhcli.arrays import Array
from mhcli.diagnostics.summary import check_probability, summarise, unconverged
from mhcli.draws import Draws, read_draws
from mhcli.errors import InputError, Place, check_integer, optional
from mhcli.layout import inline_html, table_html, table_text
from mhcli.model.model import Model
from mhcli.prediction.predictive import Prediction, posterior_predictive, prior_predictive
from mhcli.prediction.result import Predicted
from mhcli.prediction.table import censored_ranges, tables_of
from mhcli.prediction.views import shown_tables, wide_table
from mhcli.running import model_of
from mhcli.spec import Data, load_data, load_spec
from mhcli.text import counted, first_few, run_title

Source: TypeAlias = Draws | str | os.PathLike[str] | Mapping[str, Any]
_PRIOR_DRAWS, _ROWS_IN_PYTHON = 4000, 20
_UNCONVERGED = "These draws were predicted from a run that had not converged. Mend that run, and predict again."


class Predictions:
    """Predictive draws, and their summary for each row of the data."""

    def __init__(self, result: Predicted, notes: list[str], warnings: list[str]) -> None:
        self._result, self.notes, self.warnings = result, notes, warnings

    @property
    def draws(self) -> Draws:
        return self._result.draws

    @cached_property
    def rows(self) -> dict[str, Array]:
        """The data's columns, and then the predictions', such as `y_mean` and `y_lower`."""
        return {name: _array(values) for name, values in wide_table(self._result, for_file=False).items()}

    def to_pandas(self) -> Any:
        """`rows`, as a data frame."""
        return optional("pandas", "to_pandas").DataFrame(self.rows)

    def _heading(self) -> str:
        draws = self._result.found.draws
        return f"{draws.meta['predictive'].capitalize()} predictive, from {counted(draws.chains * draws.draws, 'draw')}"

    def __repr__(self) -> str:
        tables, remarks = shown_tables(self._result, _ROWS_IN_PYTHON)
        body = "\n".join(table_text(each.header, each.rows, align=each.align) for each in tables)
        return "\n".join([self._heading(), body.rstrip(), *(f"{each}." for each in remarks), *self.warnings])

    def _repr_html_(self) -> str:
        tables, remarks = shown_tables(self._result, _ROWS_IN_PYTHON)
        body = "".join(table_html(each.header, each.rows, align=each.align) for each in tables)
        after = "".join(f"<p>{inline_html(text)}</p>" for text in [*(f"{each}." for each in remarks), *self.warnings])
        return f"<div><p><b>{self._heading()}</b></p>{body}{after}</div>"


def _array(values: Sequence[object]) -> Array:
    gap = np.nan if any(isinstance(each, float) for each in values) else ""
    return np.array([gap if each is None else each for each in values])


def predict(source: Source, **options: Any) -> Predictions:
    """It takes the keywords of `predicted`."""
    return Predictions(*predicted(source, **options))


def predicted(
    source: Source,
    *,
    data: Any = None,
    prior: bool = False,
    population: bool = False,
    var: str | Sequence[str] = (),
    seed: int | None = None,
    prob: float = 0.95,
    burn_in: int = 0,
    thin: int = 1,
    draws: int | None = None,
    overrides: Sequence[str] = (),
    allow_code: bool = False,
    read: Callable[[str], Draws] = lambda file: read_draws([file]),
) -> tuple[Predicted, list[str], list[str]]:
    """With its notes and warnings. `data` is a path, a mapping of arrays or a data frame, or a list of those."""
    origin = os.fspath(source) if isinstance(source, str | os.PathLike) else "the run"
    sources, patterns = _sources(data), [var] if isinstance(var, str) else list(var)
    _refuse_misplaced(source, origin, prior, draws is not None or bool(overrides), bool(burn_in) or thin != 1)
    for name, value, least in (("seed", seed, 0), ("thin", thin, 1), ("draws", draws, 1)):
        if value is not None:
            check_integer(name, value, least)
    if [origin, *(each for each in sources if isinstance(each, str))].count("-") > 1:
        raise InputError("standard input can be read only once")
    check_probability(prob)
    run = None if prior else (source if isinstance(source, Draws) else read(origin)).after(burn_in)
    if run is None:
        model = Model(load_spec(source if isinstance(source, Mapping) else origin, overrides), allow_code)
    else:
        model = model_of(run, origin, allow_code)
    new = load_data(sources, model.loaded.spec.read) if sources else None
    given: dict[str, Any] = {
        "seed": next(
            each for each in (seed, model.loaded.spec.seed, int.from_bytes(os.urandom(4))) if each is not None
        ),
        "new": new,
        "new_origin": ", ".join(each if isinstance(each, str) else "data" for each in sources),
        "population": population,
        "named": {name.strip().partition("[")[0] for each in patterns for name in each.split(",")},
    }
    warnings = []
    if run is None:
        found = prior_predictive(model, draws or _PRIOR_DRAWS, **given)
    else:
        found = posterior_predictive(model, run.sliced(slice(None, None, thin)), origin, **given)
        if run.variables and (warning := unconverged(summarise(run), run_title([origin]))):
            # Fresh noise mixes well, so the replicates alone would pass.
            found.draws.add_finding("unconverged_run", _UNCONVERGED)
            warnings.append(warning)
    result = _with_data(model, found, new, patterns, prob)
    return result, [*model.loaded.notes, *(new.notes if new else ()), *found.notes], warnings


def _with_data(model: Model, found: Prediction, new: Data | None, patterns: list[str], prob: float) -> Predicted:
    tables, ranges = tables_of(model, found, new), censored_ranges(model, found, new)
    result = Predicted(found, tables, ranges, patterns, prob, model.names.first_index)
    for name in dict.fromkeys(each.variable for each in result.elements):
        if any(level != str(code) for code, level in found.categories.get(name, {}).items()):
            pairs = [f"{level!r} is {code}" for code, level in found.categories[name].items()]
            found.notes.append(f"In the draws of '{name}', {first_few(pairs, 12)}.")
    return result


def _sources(data: Any) -> list[str | Mapping[str, Any]]:
    found: list[str | Mapping[str, Any]] = []
    for each in [] if data is None else data if isinstance(data, list | tuple) else [data]:
        if hasattr(each, "items"):
            found.append({str(name): values for name, values in each.items()})
        elif isinstance(each, str | os.PathLike):
            found.append(os.fspath(each))
        else:
            raise InputError(f"data must be a path, a mapping of arrays or a data frame, not {type(each).__name__}")
    return found


def _refuse_misplaced(source: Source, origin: str, prior: bool, for_prior: bool, for_run: bool) -> None:
    suffix, place = os.path.splitext(origin)[1].lower(), None if isinstance(source, Draws | Mapping) else Place(origin)
    if prior and (suffix == ".npz" or isinstance(source, Draws)):
        raise InputError("--prior takes a spec, not draws", place)
    if not prior and (suffix in (".yaml", ".yml") or isinstance(source, Mapping)):
        raise InputError("this is a spec, not draws", place, "Add --prior, or give the file that 'run' wrote.")
    if prior and for_run:
        raise InputError("--burn-in and --thin choose among a run's draws, and --prior has none", hint="Use --draws.")
    if not prior and for_prior:
        raise InputError("--draws and --set go with --prior", hint="A run gives one replicate a draw; see --thin.")
