"""Nodes that are their own ancestors.

JAGS refuses them. WinBUGS takes such relations for full conditionals, whose product is not their joint density.
"""

import math
from collections.abc import Iterator

import numpy as np

from mhcli.distributions import Distribution
from mhcli.distributions.compound import Truncated
from mhcli.errors import InputError
from mhcli.graph import tensors
from mhcli.graph.graph import ZERO_SLOT, assignment
from mhcli.graph.nodes import Node, data
from mhcli.graph.schedule import CycleError, schedule
from mhcli.graph.stages import Stage
from mhcli.model.model import Model
from mhcli.model.variables import Factor


def refuse_cycles(model: Model) -> None:
    """There is none if each parameter could be computed from the arguments of its distribution."""
    with model.graph.temporarily():
        stages: list[Stage] = []
        for factor in model.priors:
            assert factor.slots is not None
            is_free = factor.slots != ZERO_SLOT
            parents = _parents(model, factor)[:, None].with_shape(is_free.shape)
            stages.append(assignment(factor.slots[is_free], parents[is_free]))
        try:
            schedule(model.graph, stages, stages)
        except CycleError as error:
            slots = model.parameters[np.isin(model.parameters, error.slots)]
            if not len(slots):
                raise InputError("the model has a directed cycle", model.priors[0].place) from None
            hint = "Write each node given only those before it. For an intrinsic autoregression there is car.normal."
            problem = f"{model.element_at(int(slots[0]))} is its own ancestor, so the relations give no joint density"
            raise InputError(problem, model.priors_of(slots[:1])[0].place, hint) from None


def _arguments(distribution: Distribution) -> Iterator[tuple[Node, int]]:
    """Each with the number of axes that one event has of it."""
    is_plain = not isinstance(distribution, Truncated) and not distribution.is_written
    yield from ((node, distribution.rank_of(key) if is_plain else 0) for key, node in distribution.args.items())
    if isinstance(distribution, Truncated):
        yield from _arguments(distribution.base)


def _parents(model: Model, factor: Factor) -> Node:
    """For each event, a number that depends on all of its arguments."""
    assert factor.distribution is not None
    result = data(0.0).with_shape(factor.batch)
    for node, rank in _arguments(factor.distribution):
        if not node.is_data:
            split = node.ndim - rank
            result += tensors.total(model.graph, node.reshape((*node.shape[:split], math.prod(node.shape[split:]))))
    return result.reshape((math.prod(factor.batch),))[factor.events]
