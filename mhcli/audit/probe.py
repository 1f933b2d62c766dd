"""The density at points that no chain need have visited, and how much of it is rounding. Points are columns."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mhcli.arrays import Array
from mhcli.audit.run import FinishedRun
from mhcli.graph.graph import Graph, assignment
from mhcli.graph.interpreter import Interpreter, interpreted
from mhcli.graph.nodes import Node, walk
from mhcli.graph.operations import OPERATIONS
from mhcli.graph.schedule import CycleError, schedule
from mhcli.graph.stages import Stage, Term
from mhcli.model.model import Model
from mhcli.model.variables import Factor

_JITTER = 2.0**-50
# These only pass on one of their arguments, or give an integer.
_EXACT = ("where", "minimum", "maximum", "floor", "round", "abs", "neg", "constant", "restated")
_HUGE, _TINY = 1e290, 1e-290
_STATES = 64


def last_states(run: FinishedRun) -> Array:
    """All the parameters, stored or not, by some of the chains."""
    return np.asarray(run.state.values[:_STATES, 0][:, run.sampler.model.parameters].T)


def is_real(model: Model) -> Array:
    """Which parameters are continuous, and may move one at a time."""
    tied = np.array([bool(factor.structure) for factor in model.priors])
    return np.asarray(~model.is_discrete(model.parameters) & ~tied[model.declared_by[model.parameters, 0]])


def target_terms(model: Model) -> list[Term]:
    """Those of the target as written, without the tilt."""
    return [term for term in model.terms if term.role != "adjustment" and not term.is_safeguard]


def sums_of(model: Model, points: Array, *groups: Sequence[Term]) -> Array:
    """The sum of each group of terms at each point."""
    parts = interpreted(model.graph, model.steps, points, model.parameters)
    return np.hstack([[each.totals(terms) for terms in groups] for each in parts])


def priors_below(model: Model, table: Array, reads: Callable[[Factor], Array]) -> tuple[list[Factor], list[Stage]]:
    """Those that depend on these parameters or on each other, and can be drawn from; and stages that do so.

    `reads` gives the slots that a prior's density rests on.
    """
    own = model.priors_of(table)
    others = [each for each in model.priors if each.can_draw and each not in own]
    below: list[Factor] = []
    while found := [each for each in others if each not in below and reads(each)[table].any()]:
        below += found
        table = np.concatenate([np.ravel(each.slots) for each in found if each.slots is not None])
    draws: list[Stage] = [assignment(each.slots, each.draw()) for each in below if each.slots is not None]
    try:
        return below, schedule(model.graph, draws, draws)
    except CycleError:
        return [], []


def redrawn(model: Model, points: Array, draws: Sequence[Stage], generator: np.random.Generator) -> Array:
    if not draws:
        return points
    return np.asarray(Interpreter(model.graph, points, model.parameters, generator).run(draws).memory[model.parameters])


class Jittered(NamedTuple):
    logp: Array
    # Whether some step of the computation came close to overflow or underflow.
    is_extreme: Array


def jittered_sum(model: Model, points: Array, terms: Sequence[Term], generator: np.random.Generator) -> Jittered:
    """The sum with every input and result off by a few last bits, which shows what rounding does to it."""
    points = points * (1 + is_real(model)[:, None] * generator.uniform(-_JITTER, _JITTER, points.shape))
    found = []
    for plain in interpreted(model.graph, [], points, model.parameters):
        interpreter = _JitteredInterpreter(model.graph, plain.memory, generator).run(model.steps)
        found.append((interpreter.totals(terms), interpreter.is_extreme))
    return Jittered(*map(np.concatenate, zip(*found, strict=True)))


def _is_plain(node: Node) -> bool:
    return node.op in OPERATIONS and not node.is_rare


class _JitteredInterpreter(Interpreter):
    def __init__(self, graph: Graph, memory: Array, generator: np.random.Generator) -> None:
        super().__init__(graph, memory)
        self._generator, self.is_extreme = generator, np.zeros(self.points, bool)

    def value(self, node: Node, rows: Array | slice | None = None) -> Array:
        values: dict[Node, Array] = {}
        for each in walk(node, into=_is_plain, computed=True):
            if not _is_plain(each):
                values[each] = super().value(each.with_shape(node.shape), rows)
                continue
            value = np.asarray(OPERATIONS[each.op].numpy(*(values[arg] for arg in each.operands)), np.float64)
            if each.kind == "real" and each.op not in _EXACT:
                # One factor serves all elements, so that a symmetric matrix stays so.
                value = value * (1 + self._generator.uniform(-_JITTER, _JITTER, self.points))
                size = abs(value).reshape(-1, self.points)
                self.is_extreme |= (((size > _HUGE) & (size < np.inf)) | ((size > 0) & (size < _TINY))).any(axis=0)
            values[each] = value
        return values[node]
