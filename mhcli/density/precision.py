"""Points at which doubles cannot hold the density: it is rounding noise there, or undefined because of an overflow.

Points are in the coordinates of a `LogDensity`.
"""

import numpy as np

from mhcli.arrays import Array
from mhcli.graph.interpreter import Interpreter
from mhcli.graph.nodes import walk
from mhcli.graph.schedule import schedule
from mhcli.graph.stages import Assign, Recurrence, Reduce, Term
from mhcli.model.model import Model
from mhcli.model.rounding import NOISY, inputs, rounding_errors
from mhcli.model.transforms import coordinates

_MOST_POINTS, _MOST_ROWS = 128, 2_000_000
NOISE_HINT = "Centre or rescale the variables, narrow a very wide bound, or write it so that large terms do not cancel."


class Precision:
    def __init__(self, model: Model) -> None:
        self.model, found = model, coordinates(model, model.parameters[None], unconstrained=True)
        self._free = found.free[0]
        self._steps = schedule(model.graph, [*found.overrides, *model.log_gaps.stages], found.overrides)
        rows = sum(stage.expr.size if isinstance(stage, Reduce) else stage.rows for stage in model.steps)
        # How many points are cheap to look at.
        self.affordable = int(np.clip(_MOST_ROWS // (4 * rows + 1), 2, _MOST_POINTS))

    def _states(self, points: Array) -> Array:
        interpreter = Interpreter(self.model.graph, points, self._free).run(self._steps)
        return np.asarray(interpreter.memory[self.model.state_slots])

    def noise(self, points: Array) -> tuple[Array, str]:
        """Where the density is rounding noise, and the statement that is most to blame."""
        model, states = self.model, self._states(points)
        if recurrences := [stage for stage in model.steps if isinstance(stage, Recurrence)]:
            parts = model.interpreted(schedule(model.graph, recurrences), states)
            states = np.hstack([part.memory[inputs(model)] for part in parts])
        errors = rounding_errors(model, states)
        factor = int(errors.factors[errors.sizes.argmax()])
        return errors.sizes > NOISY, model.factors[factor].title if factor < len(model.factors) else "log_tilt"

    def overflows(self, points: Array, further: Array) -> Array:
        """Where the density becomes undefined on the way to further points, as an exponential leaves the doubles."""
        (_, before), (totals, after) = (self._out_of_range(each) for each in (points, further))
        return np.asarray(np.isnan(totals) & (after > before))

    def _out_of_range(self, points: Array) -> tuple[Array, Array]:
        """The sum of the terms, and how many exponentials and powers are 0 or infinite."""
        steps, totals, counts = self.model.steps, [], []
        formulas = [stage.expr for stage in steps if isinstance(stage, Assign | Reduce | Term)]
        nodes = [node.with_shape(root.shape) for root in formulas for node in walk(root) if node.op in ("exp", "power")]
        for part in self.model.interpreted(steps, self._states(points)):
            totals.append(part.totals(steps))
            lost = (np.isin(part.value(node), [0, np.inf]).sum(axis=0) for node in nodes)
            counts.append(sum(lost, np.zeros(part.points)))
        return np.concatenate(totals), np.concatenate(counts)
