"""A response's expectation and its predictive interval along one predictor, for `plot fit`."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mhcli.arrays import Array
from mhcli.diagnostics.summary import check_probability
from mhcli.draws import Draws, list_elements
from mhcli.errors import InputError, Place, suggest
from mhcli.graph.interpreter import constant_value
from mhcli.graph.nodes import Node
from mhcli.model.model import Model
from mhcli.plots.fit import Fitted, Series
from mhcli.prediction.conditions import conditions_for
from mhcli.prediction.extension import spans_rows
from mhcli.prediction.groups import Population, group_effects
from mhcli.prediction.new_data import new_rows
from mhcli.prediction.plan import Plan, planned
from mhcli.prediction.predictive import evenly_weighted, fit_of, require_responses, simulated
from mhcli.prediction.predictors import Predictor, predictors_of
from mhcli.prediction.responses import Expected, Response
from mhcli.prediction.rows import fitted_rows
from mhcli.spec import Data
from mhcli.text import first_few

_MOST_DRAWS, _FEWEST_DRAWS, _NUMBERS = 8000, 200, 12_000_000
_MOST_POINTS, _MOST_PANELS = 2000, 12
# For ranking predictors.
_FEW_DRAWS, _FEW_LEVELS = 100, 12


class _Values(NamedTuple):
    """Draws along the last axis, for each of the flat `positions` in the response, or in the new rows."""

    positions: Array
    centre: Array | None
    statistic: str
    trials: Array | None
    replicates: Array


@dataclass(frozen=True)
class _Run:
    draws: Draws
    origin: str
    seed: int
    most_draws: int = _MOST_DRAWS

    def values(self, plan: Plan, expected: Expected) -> _Values:
        nodes = [expected.replicate, *([] if expected.centre is None else [expected.centre])]
        count = min(self.most_draws, max(_NUMBERS // sum(node.size for node in nodes), _FEWEST_DRAWS))
        pieces = simulated(plan, nodes, evenly_weighted(self.draws, count), self.origin, self.seed)
        replicates, *centre = (np.concatenate(each, axis=-1) for each in zip(*pieces, strict=True))
        trials = None if expected.trials is None else constant_value(plan.model.graph, expected.trials)
        return _Values(expected.positions, centre[0] if centre else None, expected.statistic, trials, replicates)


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
    fits = [
        each for own in chosen for each in _fits(own, x_key, by_key or None, _Run(draws, origin, seed), prob, notes)
    ]
    if len(fits) > (most := 1 if any(each.is_faceted for each in fits) else _MOST_PANELS):
        notes.append(f"There is no room for {first_few([each.response for each in fits[most:]])}. Choose with --var.")
    return fits[:most], list(dict.fromkeys(notes))


def telling_predictors(model: Model, draws: Draws, origin: str, most: int = 4) -> list[str]:
    """The columns whose usual range moves a response's expectation most, beside its noise. Groups are left out."""
    scores: dict[str, float] = {}
    for response in _responses(model, draws, origin, ())[:_MOST_PANELS]:
        for key, score in _reach(response, _Run(draws, origin, 0, _FEW_DRAWS)).items():
            scores[key] = max(score, scores.get(key, 0.0))
    return [key for key in sorted(scores, key=lambda key: -scores[key]) if scores[key] > 1e-9][:most]


def _reach(response: Response, run: _Run) -> dict[str, float]:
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
            found = _on_new_rows(response, columns, Population.of(response.fit, effects), run)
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
        listed = f"The model's are {first_few(usable, 12)}." if usable else "The model has none."
        hint = f"{suggest(name, usable) or ''} {listed}".strip()
        raise InputError(f"{option}: '{name}' is not a column of predictors", Place(origin), hint)
    return key


def _table(response: Response) -> dict[str, Predictor]:
    """All that a new row must give."""
    beside = response.fit.tables.get(len(response.values), [])
    return predictors_of(response.fit.model, [key for key in beside if key not in response.columns])


def _fits(response: Response, x: str, by: str | None, run: _Run, prob: float, notes: list[str]) -> Iterator[Fitted]:
    own, table = predictors_of(response.fit.model, response.predictors), _table(response)
    if len(np.unique(own[x].known)) < 2:
        raise InputError(f"--x: '{x}' has only one value", Place(run.origin))
    conditions = conditions_for(own[x], own[by] if by else None, notes)
    try:
        if not {x, by or x} <= table.keys():
            raise InputError("the predictor does not run along its rows")
        columns, held = conditions.rows(table)
        varied = columns.keys() - held.keys()
        effects = [name for name, keys in group_effects(response.fit).items() if not _is_picked(keys, table, varied)]
        population = Population.of(response.fit, effects)
        found = _on_new_rows(response, columns, population, run)
        shape, keys = (len(columns[x]), *response.values.shape[1:]), conditions.grid_keys()
        read, remark = own.keys() & response.behind(population.neutral), population.note() if effects else ""
        stated = [f"{key} = {own[key].text_of(value)}" for key, value in held.items() if key in read]
    except InputError as error:
        reason = error.message.rstrip(".")
        notes.append(f"The curve of '{response.name}' is drawn at the fit's own rows, and not between them: {reason}.")
        plan = Plan(fitted_rows(response.fit, Population()), {})
        found, shape, keys = run.values(plan, response.expected(plan.model)), response.values.shape, None
        stated, remark = [], "The curve follows the fit's own rows, with their own effects and other predictors."
    # Which series and which point each element belongs to: of the data, and of what was computed.
    along = [
        _spread(each, response.axis_of(values) or 0, response.values.shape) for each, values in conditions.data_keys()
    ]
    series, at = along if keys is None else (_spread(each, 0, shape) for each in keys)
    free = 1 if len(shape) == 2 and response.axis_of(own[x].values) == 0 and (not by or by in table) else 0
    data_trials = _data_trials(response) if found.trials is not None else None
    for part in range(shape[1] if free else 1):
        lines = []
        for number, label in enumerate(conditions.labels):
            is_own = (series == number) & (np.arange(len(series)) % shape[-1] == part if free else True)
            has_data = (along[0] == number) & (np.arange(len(along[0])) % shape[-1] == part if free else True)
            points = _data(response, along[1], has_data, data_trials)
            lines.append(_series(label, found, np.where(is_own, at, np.nan)[found.positions], points, prob))
        yield Fitted(
            response=f"{response.name}[:,{part}]" if free else response.name,
            x=x,
            by=by,
            series=lines,
            prob=prob,
            statistic=found.statistic,
            categories=list(response.categories.values()),
            is_share=found.trials is not None,
            ticks=conditions.ticks,
            is_date=own[x].days is not None,
            is_even=keys is not None and own[x].levels is None,
            held=stated,
            remark=remark,
        )


def _is_picked(keys: set[str], table: dict[str, Predictor], varied: set[str]) -> bool:
    """Whether the curves say which group they are about."""
    own = keys & table.keys()
    return bool(own) and own <= varied


def _spread(values: Array, axis: int, shape: tuple[int, ...]) -> Array:
    return np.broadcast_to(values.reshape(-1, *[1] * (len(shape) - axis - 1)), shape).ravel()


def _on_new_rows(response: Response, columns: dict[str, Array], population: Population, run: _Run) -> _Values:
    new, size = Data(), response.values.size
    new.add_arrays(columns, run.origin)
    rows = new_rows(response.fit, new, run.origin, population)
    if rows.probe and rows.probe.is_serial:
        raise InputError("the order of the rows matters to the model")
    plan = planned(rows)
    plan.check_new_elements()
    expected, first = response.expected(plan.model, size), response.observations[0].factor
    if len(expected.positions) != len(next(iter(columns.values()))) * size // len(response.values):
        raise InputError("no statement is about all the new rows")
    if any(spans_rows(first, each) for each in plan.model.factors if each.text == first.text):
        # The mean of a process that is observed is that of its prior. Only its draws have learnt from the data.
        replicate: Node = plan.results[response.name]
        expected = expected._replace(centre=None, statistic="median", replicate=replicate.reshape((replicate.size,)))
    return run.values(plan, expected._replace(positions=expected.positions - size))


def _data_trials(response: Response) -> Array:
    expected, trials = response.expected(response.fit.model), np.full(response.values.size, np.nan)
    assert expected.trials is not None
    trials[expected.positions] = constant_value(response.fit.model.graph, expected.trials)
    return trials


def _data(response: Response, x: Array, is_own: Array, trials: Array | None) -> tuple[Array, Array, Array, Array]:
    sizes = np.ones(len(x)) if trials is None else trials
    kept = is_own & np.isfinite(x) & np.isfinite(response.values.ravel()) & (sizes > 0)
    lower, upper = (each.ravel()[kept] / sizes[kept] for each in response.ranges)
    return x[kept], lower, upper, sizes[kept]


def _series(label: str, found: _Values, x: Array, data: tuple[Array, Array, Array, Array], prob: float) -> Series:
    """Rows that share an x are averaged, and their replicates pooled."""
    sizes = np.ones(len(x)) if found.trials is None else found.trials
    rows = np.flatnonzero(np.isfinite(x) & (sizes > 0))
    rows = rows[np.argsort(x[rows], kind="stable")]
    points, starts = np.unique(x[rows], return_index=True)
    shown = np.unique(np.linspace(0, len(points) - 1, min(len(points), _MOST_POINTS)).astype(np.int64))
    cells, ends = np.split(rows, starts[1:]), [(1 - prob) / 2, (1 + prob) / 2]
    width = 1 if found.centre is None else found.centre.shape[1]
    curve, band = np.full((3, width, len(shown)), np.nan), np.empty((2, len(shown)))
    with np.errstate(all="ignore"):
        for column, own in enumerate(cells[each] for each in shown):
            drawn = found.replicates[own] / sizes[own, None]
            band[:, column] = np.quantile(drawn, ends, method="inverted_cdf")
            if found.centre is None:
                curve[1, 0, column] = np.median(drawn)
                continue
            centre = found.centre[own].sum(axis=0) / sizes[own].sum()
            curve[::2, :, column], curve[1, :, column] = np.quantile(centre, ends, axis=-1), centre.mean(axis=-1)
    return Series(label, points[shown], curve, band, *data)
