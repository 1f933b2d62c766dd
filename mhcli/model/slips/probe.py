"""An expression's value at an arbitrary state, found at little cost and before there is any start."""

from dataclasses import replace

import numpy as np

from mhcli.arrays import Array
from mhcli.graph.dependencies import needed_for
from mhcli.graph.graph import ZERO_SLOT
from mhcli.graph.interpreter import Interpreter
from mhcli.graph.nodes import Node
from mhcli.graph.stages import PythonCall, Recurrence, Stage, expression_reads
from mhcli.model.slips.target import Target
from mhcli.model.variables import Factor

# How much of a recurrence is run.
_STRANDS, _LEVELS = 4, 16
_GOLDEN = (5**0.5 - 1) / 2


def probed(target: Target, node: Node, moved: tuple[Array, float] | None = None) -> Array:
    """Its values at two states a hair apart, on the last axis; NaN where they would be dear or unsafe to compute.

    `moved` gives slots that are 0 in the first state, and their value in the second.
    """
    if node.is_data:
        return np.broadcast_to(node.array[..., None], (*node.shape, 2))
    graph = target.names.graph
    priors = [each for each in target.names.factors if each.slots is not None and each.slots.size]
    interpreter, is_parameter = Interpreter(graph, np.zeros((0, 2))), np.zeros(graph.size, bool)
    for factor in priors:
        interpreter.memory[factor.slots], is_parameter[factor.slots] = _some_values(factor), True
    if moved is not None:
        interpreter.memory[moved[0]] = 0, moved[1]
    interpreter.memory[ZERO_SLOT] = 0
    read = np.concatenate([np.zeros(0, np.int64), *(read for _, read in expression_reads(node.flat()))])
    computed = read[~is_parameter[read]]
    steps = [each.stage for each in needed_for(graph, computed[None], ()).pieces] if computed.size else []
    for stage in steps:
        interpreter.memory[stage.writes[1]] = np.nan
    return interpreter.run(_cut_short(each) for each in steps if not _calls_python(each)).value(node)


def _some_values(factor: Factor) -> Array:
    """For the parameters that it declares: all different, and within their bounds."""
    assert factor.slots is not None and factor.distribution is not None
    share = (0.3 + 0.4 * (factor.slots * _GOLDEN % 1))[..., None] * np.array([1, 1 + 1e-9])
    if factor.structure in ("covariance", "correlation"):
        order = factor.distribution.event_shape[0]
        square = share.reshape(-1, order, order, 2)
        diagonal = 1 + square * (factor.structure == "covariance")
        matrix = np.where(
            np.eye(order, dtype=bool)[..., None], diagonal, (square + square.swapaxes(1, 2)) / (2 * order)
        )
        return np.reshape(matrix, share.shape)
    lower, upper = (end.array[..., None] if end.is_data else np.array(np.nan) for end in factor.bounds)
    width = np.where(np.isfinite(upper - lower), upper - lower, 1.0)
    values = np.where(np.isfinite(lower), lower + share * width, np.where(np.isfinite(upper), upper - share, share))
    return np.asarray(np.ceil(values) if factor.distribution.discrete else values)


def _calls_python(stage: Stage) -> bool:
    members = [each.stage for each in stage.members] if isinstance(stage, Recurrence) else [stage]
    return any(isinstance(each, PythonCall) for each in members)


def _cut_short(stage: Stage) -> Stage:
    if not isinstance(stage, Recurrence):
        return stage
    return replace(stage, first=stage.first[:_STRANDS], count=np.minimum(stage.count[:_STRANDS], _LEVELS))
