"""Continuous starts that meet a model's inequalities: orderings by sorting, and others by steps across their edges."""

import numpy as np

from mhcli.arrays import Array
from mhcli.graph.interpreter import Interpreter
from mhcli.graph.schedule import schedule
from mhcli.graph.stages import Recurrence, Stage, Term, calls_python
from mhcli.model.model import Model

_ROUNDS, _NUDGE = 12, 1e-6


class Inequalities:
    def __init__(self, model: Model, generator: np.random.Generator) -> None:
        self.model, self.generator = model, generator
        terms = [term for term in model.terms if term.role == "constraint" and term.expr.op in ("lt", "le")]
        self.terms = [term for term in terms if not _is_slow(schedule(model.graph, [term]))]
        self.steps = schedule(model.graph, self.terms)
        is_tied = np.array([bool(factor.structure) for factor in model.priors])[model.declared_by[model.parameters, 0]]
        self.is_movable = (~is_tied & ~model.is_discrete(model.parameters))[:, None]
        position = np.full(model.graph.size, -1)
        position[model.parameters[self.is_movable[:, 0]]] = np.flatnonzero(self.is_movable)
        sides = [term.expr.args for term in self.terms if all(arg.op == "slot" for arg in term.expr.args)]
        pairs = [np.column_stack(np.broadcast_arrays(*(position[arg.table].ravel() for arg in own))) for own in sides]
        # The positions of parameters of which the first must be the smaller.
        self.pairs = [pair for own in pairs for pair in own.tolist() if min(pair) >= 0]

    def improved(self, values: Array, free: Array) -> Array:
        """Parameters by points, with the `free` ones moved to where fewer fail."""
        free, values = free & self.is_movable, values.copy()
        for _ in range(_ROUNDS):
            self._sort(values, free)
            direction = free * (1 + abs(values)) * self.generator.choice([-1, 0.05, 1], values.shape)
            if not (lengths := self._lengths(values, direction)).any():
                break
            values += np.nan_to_num(lengths * direction, posinf=0, neginf=0)
        return values

    def _sort(self, values: Array, free: Array) -> None:
        for turn in range(min(len(self.pairs), 1 + 200_000 // max(len(self.pairs), 1)) if self.pairs else 0):
            is_sorted = True
            for low, high in self.pairs[:: (-1) ** turn]:
                if (wrong := (values[low] > values[high]) & free[low] & free[high]).any():
                    values[low, wrong], values[high, wrong], is_sorted = values[high, wrong], values[low, wrong], False
            if is_sorted:
                return

    def _lengths(self, values: Array, direction: Array) -> Array:
        """For each parameter, how far along the direction one of the failing rows that read it would hold."""
        model, count = self.model, values.shape[1]
        both = Interpreter(model.graph, np.hstack([values, values + _NUDGE * direction]), model.parameters)
        both.run(self.steps)
        wanted = np.zeros((model.graph.size, count))
        for stage in reversed(self.steps):
            if isinstance(stage, Term):
                low, high = (both.value(arg.with_shape(stage.expr.shape)) for arg in stage.expr.args)
                with np.errstate(all="ignore"):
                    excess, nudged = np.split(low - high, 2, axis=1)
                    # Past the edge by a random share, which keeps the starts apart.
                    by_row = excess / (excess - nudged) * _NUDGE * self.generator.uniform(1.01, 1.7, excess.shape)
                by_row = np.where((excess > 0) & np.isfinite(by_row), by_row, 0)
            else:
                by_row, (writing, written) = np.zeros((stage.rows, count)), stage.writes
                edge, point = np.nonzero(wanted[written])
                by_row[writing[edge], point] = wanted[written[edge], point]
            for rows, read in stage.reads if by_row.any() else ():
                own = (
                    by_row[rows] if rows is not None else by_row[[abs(by_row).argmax(axis=0)] * len(read), range(count)]
                )
                edge, point = np.nonzero(own)
                wanted[read[edge], point] = own[edge, point]
        return np.asarray(wanted[model.parameters])


def _is_slow(steps: list[Stage]) -> bool:
    """Those with a long recurrence would take NumPy seconds, and a user's function may not be handed such values."""
    return calls_python(steps) or sum(each.count.sum() for each in steps if isinstance(each, Recurrence)) > 2000
