"""Which logs of gaps a model keeps, and which of its factors may read them.

A factor that has a parameter where it is singular, as in lgamma(x) + log(x), must take its log from the rounded value
too. Otherwise the two would no longer cancel, and the density would rise without end beyond the least double.
"""

from collections.abc import Sequence

import numpy as np

from mhcli.arrays import Array
from mhcli.graph.graph import ZERO_SLOT, Graph
from mhcli.graph.nodes import Node, slots, walk
from mhcli.graph.passes.sufficient_statistics import factored
from mhcli.graph.stages import Assign, Opaque, Reduce, Term
from mhcli.model.log_gaps import LOWER, PRODUCTS, UPPER, LogGaps, logged_by, table_of
from mhcli.model.variables import Factor

# Finite wherever their arguments are.
_REGULAR = frozenset(
    "add sub mul weigh neg abs square sqrt floor constant exp expm1 sin cos tanh expit softplus logaddexp erf ndtr "  # noqa: SIM905
    "log_ndtr log_poisson minimum maximum where rarely restated lt le eq ne and or not pick".split()
)


def fixed_bounds(graph: Graph, factors: Sequence[Factor]) -> Array:
    """For `LogGaps`."""
    bounds = np.full((2, graph.size), np.nan)
    for factor in factors:
        if (
            factor.slots is None
            or factor.distribution is None
            or factor.distribution.discrete
            or factor.distribution.circular
        ):
            continue
        for side, end in enumerate(factor.bounds):
            if end.is_data and (factor.structure is None or (factor.structure == "simplex" and side == LOWER)):
                bounds[side, factor.slots] = np.where(np.isfinite(end.array), end.array, np.nan)
    bounds[:, ZERO_SLOT] = np.nan
    return bounds


class Uses:
    """Of parameters by some expressions: the gaps of which they take logs, and the parameters that may be singular."""

    def __init__(self, gaps: LogGaps, roots: Sequence[Node]) -> None:
        graph, size = gaps.graph, gaps.bounds.shape[1]
        self.logged, delicate = np.zeros((2, size), bool), [np.zeros(0, np.int64)]
        writers = graph.writers()[1][graph.sources(slots(_read_by(roots)))]
        # The positions of the stages that they need.
        self.stages: list[int] = np.flatnonzero(np.bincount(writers + 1)[1:]).tolist()
        stages = [graph.stages[position] for position in self.stages]
        delicate += [table.ravel() for stage in stages if isinstance(stage, Opaque) for table in stage.inputs]
        nodes = walk(*roots, *(stage.expr for stage in stages if isinstance(stage, Assign | Reduce)))
        others: list[Node] = []
        for node in (node for node in nodes if node.op not in _REGULAR):
            if not (pending := logged_by(node)):
                others += node.args[node.op == "div" :]
            while pending:
                if gap := gaps.gap(each := pending.pop()):
                    self.logged[gap[0], table_of(gap[1])] = True
                elif each.op in PRODUCTS:
                    pending += each.args[: 1 if each.op == "power" else 2]
                else:
                    others.append(each)
        self.singular = graph.sources(slots(np.concatenate([*delicate, _read_by(others)])))[:size]


def _read_by(roots: Sequence[Node]) -> Array:
    reading = (node for node in walk(*roots) if node.op == "slot" or (node.choices and node.choices.of_slots))
    return np.concatenate([np.zeros(1, np.int64), *(table_of(node).ravel() for node in reading)])


def keep_needed(gaps: LogGaps, terms: Sequence[Term], factors: Sequence[Factor]) -> None:
    """Only a prior or a written density can pile mass against a bound, and only by a negative power of the gap."""
    wanted = np.zeros(gaps.slots.shape, bool)
    for term in terms if not np.isnan(gaps.bounds).all() else ():
        factor = None if term.factor is None else factors[term.factor]
        own = factor.slots if factor and factor.distribution else np.arange(len(wanted[LOWER]))
        if own is None or term.role in ("constraint", "guard") or np.isnan(gaps.bounds[:, own]).all():
            continue
        if (logged := Uses(gaps, [part for part in term.parts if not _repels(gaps, part)]).logged).any():
            wanted[:, own] |= (logged if factor is None else logged & ~barred_in(gaps, factor)[0])[:, own]
    # Whole declarations, so that a table of parameters has all its logs or none.
    for table in (factor.slots for factor in factors if factor.slots is not None):
        for side in (LOWER, UPPER):
            if wanted[side, own := table[~np.isnan(gaps.bounds[side, table])]].any():
                gaps.keep(own, side)


def barred_in(gaps: LogGaps, factor: Factor) -> tuple[Array, list[int]]:
    """Marks the parameters whose kept logs a factor must not read; and gives the positions of the stages it needs."""
    uses = Uses(gaps, [factor.log_density])
    # A distribution falls away where it is singular in its own value, as inv_gamma does.
    if factor.slots is not None and factor.distribution is not None:
        base = getattr(factor.distribution, "base", factor.distribution)
        if not any(gaps.graph.depends_on(each, factor.slots) for each in base.args.values()):
            uses.singular[factor.slots] = False
    return uses.singular, uses.stages


def _repels(gaps: LogGaps, part: Node) -> bool:
    coefficient, factors = factored(part)
    is_log = len(factors) == 1 and factors[0].op in ("log", "log1p") and (coefficient >= 0).all()
    return bool(is_log and any(map(gaps.gap, logged_by(factors[0]))))
