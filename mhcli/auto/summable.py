"""The discrete parameters that can be summed out while the continuous ones move."""

from dataclasses import dataclass

import numpy as np

from mhcli.arrays import Array
from mhcli.auto.blocks import joined
from mhcli.graph.nodes import walk
from mhcli.kernels.discrete.domains import Supports
from mhcli.kernels.discrete.substitution import NotSummable, Substitution
from mhcli.kernels.discrete.summation import elimination_order, scopes_of
from mhcli.model.model import Model

# A count without an upper bound is summed up to this many times the largest that bounds it from below, and this more.
_TIMES, _MORE = 2, 20


@dataclass(frozen=True)
class Summable:
    slots: Array
    # Those that have no upper bound, and a value that they should seldom pass.
    counts: Array
    most: int
    # How many values a parameter has, on average.
    width: float
    # Whether they set the prior of a continuous parameter, whose marginal is then a mixture, with modes of its own.
    has_children: bool


def summable(model: Model, variables: list[Array], continuous: Array) -> Summable | None:
    """Whole variables. One that some term does not let be summed is left out, and the rest are tried again."""
    priors = model.priors_of(continuous)
    bounds = [end for factor in priors for end in factor.bounds]
    variables = [
        own
        for own in variables
        if not any(factor.structure for factor in model.priors_of(own))
        and not any(model.graph.depends_on(end, own) for end in bounds)
    ]
    while (slots := joined(variables)).size:
        try:
            substitution, supports = Substitution(model, slots), Supports(model, slots)
            is_count, most = ~np.isfinite(supports.sizes), _TIMES * _largest_limit(substitution) + _MORE
            supports.upper = np.where(is_count, most, supports.upper)
            substitution.cell_count(supports.sizes)
        except NotSummable as failure:
            variables = [own for own in variables if not np.isin(own, slots[failure.members]).any()]
            continue
        reads = (model.graph.depends_on(node, continuous) for _, node, _ in substitution.rows)
        if (
            not any(reads)
            or elimination_order(scopes_of([each[2] for each in substitution.rows]), supports.sizes) is None
        ):
            return None
        has_children = any(model.graph.depends_on(factor.log_density, slots) for factor in priors)
        return Summable(slots, slots[is_count], most, float(supports.sizes.mean()), has_children)
    return None


def _largest_limit(substitution: Substitution) -> int:
    """The largest number with which a constraint compares them, as the observations of a binomial do its size."""
    nodes = walk(*(node for term, node, _ in substitution.rows if term.role == "constraint"))
    return int(max([0, *(abs(np.nan_to_num(each.table, posinf=0, neginf=0)).max() for each in nodes if each.is_data)]))
