"""Where the reverse pass may meet a derivative that is infinite or undefined.

Under a finite density, that happens in a branch that is not taken, or where the data pins a value to a singular point,
as a dose of 0 does in `(k * dose)**a` or `expit(b * log(dose))`. Such a value does not move with the parameters, so its
derivative counts as 0. This finds the few derivatives that need the test, so that the others cost nothing.
"""

import numpy as np

from mhcli.arrays import Array
from mhcli.graph.dependencies import Sweep
from mhcli.graph.graph import ZERO_SLOT
from mhcli.graph.nodes import Node, walk
from mhcli.graph.stages import Assign, Recurrence, Reduce, Stage

# At finite arguments, these and their derivatives are finite.
_REGULAR = frozenset(
    {"add", "sub", "neg", "mul", "weigh", "square", "abs", "minimum", "maximum", "where", "floor", "constant"}
    | {"round", "expit", "softplus", "ramp", "tanh", "erf", "ndtr", "sin", "cos"}
)
# These are finite only at finite arguments, and then so are their derivatives.
_STRICT = frozenset({"add", "sub", "neg", "mul", "square", "abs", "log", "log1p", "log1p_square"})


def singular_nodes(nodes: list[Node], finite: Array) -> set[Node]:
    """Those whose value or derivatives may not be finite. `finite` marks the slots that are."""
    found: set[Node] = set()
    for node in nodes:
        if node.choices:
            table = node.choices.table
            regular = bool(np.all(finite[table] if node.choices.of_slots else np.isfinite(table)))
        elif not node.args:
            regular = bool(np.all(finite[node.table] if node.op == "slot" else np.isfinite(node.table)))
        else:
            regular = node.kind == "bool" or (node.op in _REGULAR and not node.is_rare and found.isdisjoint(node.args))
        if not regular:
            found.add(node)
    return found


def finite_with_the_root(nodes: list[Node]) -> set[Node]:
    """Those that are regular wherever the last one is finite, as a term is wherever its gradient matters."""
    exposed = {nodes[-1]}
    for node in reversed(nodes):
        if node in exposed and node.op in _STRICT:
            exposed.update(node.args)
    return {node for node in exposed if node.op in _STRICT or node.op in ("slot", "exp", "div")}


def finite_slots(sweep: Sweep) -> Array:
    """The block's own coordinates, and what the sweep computes from them by regular operations."""
    finite = sweep.changed.copy()
    finite[ZERO_SLOT] = True

    def visit(stage: Stage) -> None:
        if isinstance(stage, Recurrence):
            # Each member may read all the others.
            for member in stage.members * len(stage.members):
                visit(member.stage)
        elif stage.out.size and (
            not isinstance(stage, Assign | Reduce) or stage.expr in singular_nodes(walk(stage.expr), finite)
        ):
            finite[stage.writes[1]] = False

    for piece in sweep.pieces:
        visit(piece.stage)
    return finite
