"""A response's expectation and a replicate of it, draw by draw: at new rows, or at the fit's own."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mhcli.arrays import Array
from mhcli.draws import Draws
from mhcli.errors import InputError
from mhcli.graph.interpreter import SEARCH_STEPS, constant_value
from mhcli.graph.stages import Search
from mhcli.prediction.extension import spans_rows
from mhcli.prediction.groups import Population
from mhcli.prediction.new_data import new_rows
from mhcli.prediction.plan import Plan, planned
from mhcli.prediction.predictive import evenly_weighted, simulated
from mhcli.prediction.responses import Expected, Response
from mhcli.prediction.rows import fitted_rows
from mhcli.spec import Data

_MOST_DRAWS, _FEWEST_DRAWS, _NUMBERS = 8000, 200, 12_000_000


class Values(NamedTuple):
    """Draws along the last axis, for each of the flat `positions` in the response, or in the new rows."""

    positions: Array
    centre: Array | None
    statistic: str
    trials: Array | None
    replicates: Array


@dataclass(frozen=True)
class Run:
    draws: Draws
    origin: str
    seed: int
    most_draws: int = _MOST_DRAWS

    def at_own_rows(self, response: Response) -> Values:
        """Each value is given the observed ones that its statement reads."""
        plan = Plan(fitted_rows(response.fit, Population()), {})
        return self._values(plan, response.expected(plan.model))

    def at_new_rows(self, response: Response, columns: dict[str, Array], population: Population) -> Values:
        new, size = Data(), response.values.size
        new.add_arrays(columns, self.origin)
        rows = new_rows(response.fit, new, self.origin, population)
        if rows.probe and rows.probe.is_serial:
            raise InputError("the order of the rows matters to the model")
        plan = planned(rows)
        plan.check_new_elements()
        expected, first = response.expected(plan.model, size), response.observations[0].factor
        if len(expected.positions) != len(next(iter(columns.values()))) * size // len(response.values):
            raise InputError("no statement is about all the new rows")
        if any(spans_rows(first, each) for each in plan.model.factors if each.text == first.text):
            # The mean of a process that is observed is that of its prior. Only its draws have learnt from the data.
            drawn = plan.results[response.name]
            expected = expected._replace(centre=None, statistic="median", replicate=drawn.reshape((drawn.size,)))
        return self._values(plan, expected._replace(positions=expected.positions - size))

    def _values(self, plan: Plan, expected: Expected) -> Values:
        graph, nodes = plan.model.graph, [expected.replicate, *([] if expected.centre is None else [expected.centre])]
        is_written = any(each.distribution and each.distribution.is_written for each in plan.model.factors)
        cost = SEARCH_STEPS if is_written or any(isinstance(each, Search) for each in graph.stages) else 1
        count = min(self.most_draws, max(_NUMBERS // (cost * sum(node.size for node in nodes)), _FEWEST_DRAWS))
        pieces = simulated(plan, nodes, evenly_weighted(self.draws, count), self.origin, self.seed)
        replicates, *centre = (np.concatenate(each, axis=-1) for each in zip(*pieces, strict=True))
        trials = None if expected.trials is None else constant_value(graph, expected.trials)
        return Values(expected.positions, centre[0] if centre else None, expected.statistic, trials, replicates)
