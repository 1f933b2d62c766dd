"""A response's expectation and its predictive interval along one predictor, for `plot fit`."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mhcli.arrays import Array, Shape
from mhcli.diagnostics.summary import check_probability
from mhcli.draws import Draws, list_elements
from mhcli.errors import InputError, Place, suggest
from mhcli.model.model import Model
from mhcli.plots.fit import Fitted, Series
from mhcli.plots.outcomes import evenly
from mhcli.prediction.conditions import Conditions, conditions_for
from mhcli.prediction.expectations import Run, Values
from mhcli.prediction.groups import Population, group_effects
from mhcli.prediction.predictive import fit_of, require_responses
from mhcli.prediction.predictors import Predictor, predictors_of
from mhcli.prediction.responses import Response
from mhcli.text import first_few

_MOST_POINTS, _MOST_PANELS = 2000, 12
# For ranking predictors.
_FEW_DRAWS, _FEW_LEVELS = 100, 12


def fitted_curves(
    model: Model,
    draws: Draws,
    origin: str,
    x: str,
    by: str | None = None,
    *,
    prob: float = 0.95,
    seed: int = 0,
    patterns: Sequence[str] = (),
) -> tuple[list[Fitted], list[str]]:
    """One for each response that matches and depends on x; and notes."""
    check_probability(prob)
    responses = _responses(model, draws, origin, patterns)
    x_key, by_key = _column(responses, "--x", x, origin), by and _column(responses, "--by", by, origin)
    if x_key == by_key:
        raise InputError(f"--x and --by are both '{x_key}'")
    chosen = [each for each in responses if x_key in each.predictors and (not by_key or by_key in each.predictors)]
    if not chosen:
        raise InputError(f"no response depends on both '{x_key}' and '{by_key}'", Place(origin))
    notes: list[str] = []
    fits = [each for own in chosen for each in _fits(own, x_key, by_key or None, Run(draws, origin, seed), prob, notes)]
    if len(fits) > (most := 1 if any(each.is_faceted for each in fits) else _MOST_PANELS):
        notes.append(f"There is no room for {first_few([each.response for each in fits[most:]])}. Choose with --var.")
    return fits[:most], list(dict.fromkeys(notes))


def telling_predictors(model: Model, draws: Draws, origin: str, most: int = 4) -> list[str]:
    """The columns whose usual range moves a response's expectation most, beside its noise. Groups are left out."""
    scores: dict[str, float] = {}
    for response in _responses(model, draws, origin, ())[:_MOST_PANELS]:
        for key, score in _reach(response, Run(draws, origin, 0, _FEW_DRAWS)).items():
            scores[key] = max(score, scores.get(key, 0.0))
    return [key for key in sorted(scores, key=lambda key: -scores[key]) if scores[key] > 1e-9][:most]


def _reach(response: Response, run: Run) -> dict[str, float]:
    if not response.predictors:
        return {}
    effects, table = group_effects(response.fit), _table(response)
    groups = {key for keys in effects.values() for key in keys}
    own = predictors_of(response.fit.model, response.predictors).values()
    tried = {
        each.name: each.commonest(_FEW_LEVELS)
        if each.levels is not None
        else np.quantile(each.known, np.linspace(0.05, 0.95, 7))
        for each in own
        if each.values.ndim == 1 and not each.is_count and each.name not in groups and len(np.unique(each.known)) > 1
    }
    if not tried:
        return {}
    with suppress(InputError):
        if tried.keys() <= table.keys():
            owner = np.repeat(list(tried), [len(each) for each in tried.values()])
            columns = {key: np.stack([each.typical] * len(owner)) for key, each in table.items()}
            for key, values in tried.items():
                columns[key] = columns[key].astype(np.result_type(columns[key], values))
                columns[key][owner == key] = values
            found = run.at_new_rows(response, columns, Population.of(response.fit, effects))
            drawn = found.replicates[:, None] if found.centre is None else found.centre
            centres = np.median(drawn, axis=-1).reshape(len(owner), -1)
            spread = float(np.nanstd(response.values)) or 1.0
            return {key: float(np.nan_to_num(centres[owner == key].std(axis=0).sum())) / spread for key in tried}
    # At the fit's own rows, a curve along one predictor is smooth only if there is no other.
    return dict.fromkeys(tried, 1.0) if len(tried) == 1 else {}


def _responses(model: Model, draws: Draws, origin: str, patterns: Sequence[str]) -> list[Response]:
    require_responses(model, origin)
    responses = Response.all_of(model, fit_of(model, draws, origin))
    names = {each.name for each in list_elements(Draws({own.name: np.zeros((1, 1)) for own in responses}), patterns)}
    return [each for each in responses if each.name in names]


def _column(responses: Sequence[Response], option: str, name: str, origin: str) -> str:
    model = responses[0].fit.model
    usable = [key for each in responses for key in each.predictors if model.used_data[key].ndim == 1]
    key, usable = model.columns.meant_by(name), list(dict.fromkeys(usable))
    if key not in usable:
        listed = f"The model reads {first_few(usable, 12)}." if usable else "The model has none."
        hint = f"{suggest(name, usable) or ''} {listed}".strip()
        raise InputError(f"{option}: '{name}' is not a column of predictors", Place(origin), hint)
    return key


def _table(response: Response) -> dict[str, Predictor]:
    """All that a new row must give."""
    beside = response.fit.tables.get(len(response.values), [])
    return predictors_of(response.fit.model, [key for key in beside if key not in response.columns])


class _Drawn(NamedTuple):
    """A response's values at some rows, of this shape; and for each element its series and its place along x."""

    values: Values
    shape: Shape
    series: Array
    places: Array
    held: Sequence[str] = ()
    remark: str = ""


def _fits(response: Response, x: str, by: str | None, run: Run, prob: float, notes: list[str]) -> Iterator[Fitted]:
    own, shape = predictors_of(response.fit.model, response.predictors), response.values.shape
    if len(np.unique(own[x].known)) < 2:
        raise InputError(f"--x: '{x}' has only one value", Place(run.origin))
    conditions = conditions_for(own[x], own[by] if by else None, notes)
    series, places = (_spread(each, response.axis_of(column) or 0, shape) for each, column in conditions.data_keys())
    try:
        drawn, is_grid = _on_a_grid(response, conditions, run), True
    except InputError as error:
        notes.append(f"The curve of '{response.name}' is drawn only at the fit's own rows: {error.message}.")
        remark = "The curve follows the fit's own rows, with their own effects and other predictors."
        drawn, is_grid = _Drawn(run.at_own_rows(response), shape, series, places, remark=remark), False
    # The columns of a matrix are drawn apart, unless x or by already tells them apart.
    is_parted = len(shape) == 2 and not any(response.axis_of(own[key].values) for key in (x, by or x))
    parts = shape[1] if is_parted else 1
    for part in range(parts):
        lines = []
        for number, label in enumerate(conditions.labels):
            curve_x, data_x = (
                np.where((owner == number) & (np.arange(len(owner)) % parts == part), at, np.nan)
                for owner, at in ((drawn.series, drawn.places), (series, places))
            )
            lines.append(_series(label, response, drawn.values, curve_x[drawn.values.positions], data_x, prob))
        first = part + response.fit.model.names.first_index
        yield Fitted(
            response=f"{response.name}[:,{first}]" if is_parted else response.name,
            x=x,
            by=by,
            series=lines,
            prob=prob,
            statistic=drawn.values.statistic,
            categories=list(response.categories.values()),
            is_share=drawn.values.trials is not None,
            ticks=conditions.ticks,
            is_date=own[x].days is not None,
            is_even=is_grid and own[x].levels is None and not own[x].is_count,
            held=drawn.held,
            remark=drawn.remark,
        )


def _on_a_grid(response: Response, conditions: Conditions, run: Run) -> _Drawn:
    table = _table(response)
    if any(each and each.name not in table for each in (conditions.x, conditions.by)):
        raise InputError("the predictor runs along its columns")
    columns, held = conditions.rows(table)
    # An effect stays if the curves say which group they are about.
    pickers = {name: keys & table.keys() for name, keys in group_effects(response.fit).items()}
    population = Population.of(response.fit, (name for name, keys in pickers.items() if not keys or keys & held.keys()))
    read, shape = response.behind(population.neutral), (len(columns[conditions.x.name]), *response.values.shape[1:])
    series, places = (_spread(each, 0, shape) for each in conditions.grid_keys())
    stated = [f"{key} = {table[key].text_of(value)}" for key, value in held.items() if key in read]
    remark = population.note() if population.effects else ""
    return _Drawn(run.at_new_rows(response, columns, population), shape, series, places, stated, remark)


def _spread(values: Array, axis: int, shape: Shape) -> Array:
    return np.broadcast_to(values.reshape(-1, *[1] * (len(shape) - axis - 1)), shape).ravel()


def _series(label: str, response: Response, found: Values, x: Array, data_x: Array, prob: float) -> Series:
    """Of the elements whose x is not NaN. Those that share one are averaged, and their replicates pooled."""
    sizes, circle = np.ones(len(x)) if found.trials is None else found.trials, response.circle
    rows = np.flatnonzero(np.isfinite(x) & (sizes > 0))
    rows = rows[np.argsort(x[rows], kind="stable")]
    points, starts = np.unique(x[rows], return_index=True)
    shown, cells, ends = evenly(len(points), _MOST_POINTS), np.split(rows, starts[1:]), [(1 - prob) / 2, (1 + prob) / 2]
    curve = np.full((3, 1 if found.centre is None else found.centre.shape[1], len(shown)), np.nan)
    band = np.empty((2, len(shown)))
    with np.errstate(all="ignore"):
        for column, own in enumerate(cells[each] for each in shown):
            drawn = found.replicates[own] / sizes[own, None]
            centre = None if found.centre is None else found.centre[own]
            if circle:
                # Angles are taken within half a turn of the curve, which goes on from where it was.
                middle = circle.centre(drawn.ravel())
                middle = float(circle.about(curve[1, 0, column - 1], np.array(middle))) if column else middle
                drawn, centre = circle.about(middle, drawn), None if centre is None else circle.about(middle, centre)
            band[:, column] = np.quantile(drawn, ends, method="inverted_cdf")
            if centre is None:
                curve[1, 0, column] = np.median(drawn)
                continue
            centre = centre.sum(axis=0) / sizes[own].sum()
            curve[::2, :, column], curve[1, :, column] = np.quantile(centre, ends, axis=-1), centre.mean(axis=-1)
    kept = np.isfinite(data_x) & np.isfinite(response.values.ravel()) & (response.trials > 0)
    lower, upper = (each.ravel()[kept] / response.trials[kept] for each in response.ranges)
    if circle and len(shown):
        middles = np.interp(data_x[kept], points[shown], curve[1, 0])
        lower = upper = middles + circle.about(0.0, lower - middles)
    return Series(label, points[shown], curve, band, data_x[kept], lower, upper)
