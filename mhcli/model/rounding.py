"""How much of the log density is rounding, by stochastic arithmetic (Vignes, 1993).

Every parameter and every result is moved by about its last digit. What that does to the density, rounding may do.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mhcli.arrays import Array
from mhcli.graph.dependencies import touched_by
from mhcli.graph.interpreter import Interpreter
from mhcli.graph.nodes import Node, walk
from mhcli.graph.operations import OPERATIONS
from mhcli.graph.stages import Recurrence, Term
from mhcli.model.log_gaps import LOWER, UPPER, innermost
from mhcli.model.model import Model

# In nats: the error from which a density no longer tells one state from the next.
NOISY = 0.5
_EPSILON, _REPLICATES = 2.0**-52, 3
# These give one of their arguments, and so round nothing.
_EXACT = frozenset({"neg", "abs", "where", "minimum", "maximum", "constant", "ramp"})


class Errors(NamedTuple):
    """For each point: the error in nats, and the factor with most of it; one past the last for the tilt."""

    sizes: Array
    factors: Array


class _Jittered(Interpreter):
    # The slots that vary smoothly. What is computed from the others alone is often exact, and compared as such.
    smooth: Array
    # For each point, 0 or 1.
    amounts: Array

    @cached_property
    def _jittered(self) -> dict[Node, Node]:
        return {}

    def value(self, node: Node, rows: Array | slice | None = None) -> Array:
        new = self._jittered
        for each in walk(node) if node not in new else ():
            table = each.choices.table if each.choices and each.choices.of_slots else each.table
            new[each] = each
            if each.op in OPERATIONS and each.kind == "real" and any(new[arg] is not arg for arg in each.args):
                new[each] = Node(each.op, tuple(new[arg] for arg in each.args), each.shape, "real")
                if each.op not in _EXACT:
                    new[each] = Node("mul", (new[each], Node("random_jitter", (), (), "real")), each.shape, "real")
            elif table.dtype.kind == "i" and self.smooth[table].any():
                new[each] = Node("constant", (each,), each.shape, "real")
        return super().value(new[node], rows)

    def _random(self, op: str, shape: tuple[int, ...], *args: Array) -> Array:
        assert self.rng is not None
        return np.asarray(1 + _EPSILON * self.amounts * self.rng.integers(-1, 2, shape, np.int8))


def inputs(model: Model) -> Array:
    """The slots that make a point: `model.state_slots`, and the results of recurrences, which NumPy is slow to run."""
    results = (stage.writes[1] for stage in model.steps if isinstance(stage, Recurrence))
    return np.concatenate([model.state_slots, *results])


def rounding_errors(model: Model, points: Array, most: int | None = None) -> Errors:
    """At points of `inputs`, a column each; or at the first `most` of them."""
    generator, count = np.random.default_rng(0), points[:, :most].shape[1]
    copies = np.hstack(
        [each[:, :most] for each in (points, *(nudged(model, points, generator) for _ in range(_REPLICATES)))]
    )
    steps = [each for each in model.steps if each not in model.log_gaps.stages and not isinstance(each, Recurrence)]
    terms = [stage for stage in steps if isinstance(stage, Term) and stage.role not in ("constraint", "guard")]
    if not terms:
        return Errors(np.zeros(count), np.zeros(count, np.int64))
    interpreter = _Jittered(model.graph, copies, inputs(model), generator)
    continuous = model.parameters[~model.is_discrete(model.parameters)]
    interpreter.smooth = touched_by(model.graph, model.steps, continuous[None]).changed
    interpreter.amounts = np.arange(copies.shape[1]) >= count
    interpreter.run(steps)
    with np.errstate(all="ignore"):
        totals = np.array([interpreter.totals([term]) for term in terms]).reshape(len(terms), -1, count)
        # A copy that has been moved out of the support says nothing.
        changes = np.nan_to_num(totals[:, 1:] - totals[:, :1], posinf=0, neginf=0)
        changes = np.where(np.isfinite(totals[:, :1]), changes, np.inf)
        sizes = abs(changes.sum(axis=0)).max(axis=0)
    factors = np.array([len(model.factors) if term.factor is None else term.factor for term in terms])
    return Errors(sizes, factors[abs(changes).max(axis=1).argmax(axis=0)])


def nudged(model: Model, points: Array, generator: np.random.Generator) -> Array:
    """The points with each continuous parameter at a value that a chain could not tell from its own."""
    x, (lower, upper) = points[: len(model.parameters)], model.log_gaps.bounds[:, model.parameters, None]
    with np.errstate(all="ignore"):
        steps = np.spacing(abs(x))
        # A transform adds a gap to a bound, and has only the gap's digits. Values that lie closer show another kernel.
        coarse = 2 * np.spacing(abs(x - np.where(np.isnan(lower), upper, lower)))
        apart = np.diff(np.sort(x, axis=1), axis=1)
        is_finer = ((apart > 0) & (apart < coarse.min(axis=1, keepdims=True) / 4)).any(axis=1, keepdims=True)
        steps = np.where(is_finer, steps, np.fmax(steps, coarse))
        moved = x + steps * generator.choice([-1, 1], x.shape)
        # The innermost value stands for all beyond it, so the density must not depend on just what it is.
        for side, bound, is_past in ((LOWER, lower, np.less_equal), (UPPER, upper, np.greater_equal)):
            inside = innermost(bound, side)
            moved = np.where(is_past(x, inside), bound + 4 * (inside - bound), moved)
    moved = np.where(model.is_discrete(model.parameters)[:, None], x, moved)
    return np.vstack([moved, points[len(x) :]])
