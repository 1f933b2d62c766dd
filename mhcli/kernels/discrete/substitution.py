"""A model's terms as tables over some discrete parameters, whose cells are expressions in the other parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mhcli.arrays import Array
from mhcli.graph import tensors
from mhcli.graph.dependencies import touched_by
from mhcli.graph.graph import ZERO_SLOT
from mhcli.graph.nodes import Node, apply, data, slots, walk, where
from mhcli.graph.operations import OPERATIONS
from mhcli.graph.passes.known_values import known_values
from mhcli.graph.stages import EMPTY, PAIRWISE, Assign, Reduce, Role, Stage, Term, expression_reads
from mhcli.kernels.discrete.domains import Domains
from mhcli.model.model import Model

# How many definitions deep a term may read them, the longest sum or list that is written out, and the formula's size.
_DEEPEST, _LONGEST, _MOST_NODES = 12, 32, 3000
MOST_CELLS = 400_000


class NotSummable(Exception):
    """Because of a term, which reads the parameters at these positions."""

    def __init__(self, term: Term, members: Array) -> None:
        super().__init__()
        self.term, self.members = term, members


@dataclass(frozen=True)
class Cells:
    """A row for each row of a term and each set of values that its parameters may take."""

    role: Role
    # The positions of its parameters in rising order, after as many -1 as it has fewer than others; and their ranks.
    scopes: Array
    ranks: Array
    log_density: Node
    is_impossible: Array


class Substitution:
    """`kept` are the rows of the model's terms that do not read the `latent` slots. `rows` are the others."""

    def __init__(self, model: Model, latent: Array) -> None:
        self.graph, self._latent = model.graph, latent
        self._position = np.full(model.graph.size, -1)
        self._position[latent] = np.arange(len(latent))
        self._steps, self._depends = model.steps, touched_by(model.graph, model.steps, latent[None]).changed
        self.kept: list[Term] = []
        self.rows: list[tuple[Term, Node, Array]] = []
        self._as_written: list[Node] = []
        for term in model.terms:
            reading = [self._reading(part) for part in term.parts]
            if untouched := [part for part, own in zip(term.parts, reading, strict=True) if not own.any()]:
                self.kept.append(term if len(untouched) == len(term.parts) else replace(term, parts=tuple(untouched)))
            for part, own in zip(term.parts, reading, strict=True):
                if own.any():
                    self.kept += [Term.of([part[~own]], term.role, term.factor)] if not own.all() else []
                    self._as_written.append(part[own].flat())
                    direct = self._inlined(term, self._as_written[-1])
                    self.rows.append((term, direct, self._scopes(direct)))

    def _reading(self, part: Node) -> Array:
        found = np.zeros(part.size, bool)
        for rows, read in expression_reads(part):
            found[slice(None) if rows is None else rows[self._depends[read]]] |= self._depends[read].any()
        return found

    def refusal(self, term: Term) -> NotSummable:
        return NotSummable(term, np.flatnonzero(self.graph.sources(term.expr)[self._latent]))

    def _inlined(self, term: Term, node: Node, substituted: Callable[[Node], Node] | None = None) -> Node:
        """With the formulas of the definitions through which it reads the latent slots.

        Their values go in at each depth, so that an index which they fix opens only the element that it picks.
        """
        stages, writer = self.graph.writers()

        def is_computed(table: Array) -> Array:
            return np.asarray(self._depends[table] & (self._position[table] < 0))

        def opened(leaf: Node) -> Node:
            table = np.broadcast_to(leaf.table, node.shape)
            computed = is_computed(table)
            result = slots(np.where(computed, ZERO_SLOT, table), leaf.kind)
            for position in np.unique(writer[table[computed]]):
                own, row_of = computed & (writer[table] == position), np.zeros(self.graph.size, np.int64)
                row_of[stages[position].out.ravel()] = np.arange(stages[position].out.size)
                if (formula := _formula(stages[position], row_of[table])) is None:
                    raise self.refusal(term)
                result = where(own, tensors.silenced(formula, own), result)
            return result if computed.any() else leaf

        def written_out(pick: Node) -> Node:
            assert pick.choices is not None
            if not (pick.choices.of_slots and self._depends[pick.choices.table].any()):
                return pick
            if len(offsets := pick.choices.offsets) > _LONGEST:
                raise self.refusal(term)
            base = np.broadcast_to(pick.args[0].table, node.shape).astype(np.int64)
            result, *others = (slots(pick.choices.table[base + offset], pick.kind) for offset in offsets)
            for offset, other in zip(offsets[1:], others, strict=True):
                result = where(pick.args[1].eq(float(offset)), other, result)
            return result

        for _ in range(_DEEPEST):
            if substituted:
                node = _with_slots(node, substituted).flat()
            if len(nodes := walk(node)) > _MOST_NODES:
                break
            leaves = [each.table for each in nodes if each.op == "slot"]
            picked = [each.choices.table for each in nodes if each.choices and each.choices.of_slots]
            if any(is_computed(table).any() for table in leaves):
                node = _with_slots(node, opened).flat()
            elif substituted and any(self._depends[table].any() for table in leaves):
                continue
            elif any(self._depends[table].any() for table in picked):
                node = _with_slots(node, lambda leaf: leaf, written_out).flat()
            else:
                return node
        raise self.refusal(term)

    def _scopes(self, node: Node) -> Array:
        tables = [np.broadcast_to(self._position[each.table], node.shape) for each in walk(node) if each.op == "slot"]
        found = np.sort(np.column_stack(tables), axis=1)
        found[:, 1:][found[:, 1:] == found[:, :-1]] = -1
        found = np.sort(found, axis=1)
        return np.asarray(found[:, (found >= 0).any(axis=0)])

    def cell_count(self, sizes: Array) -> float:
        """Refuses the term at which they become too many."""
        total = 0.0
        for term, _, scopes in self.rows:
            if not (total := total + np.append(sizes, 1.0)[scopes].prod(axis=1).sum()) <= MOST_CELLS:
                raise self.refusal(term)
        return total

    def cells(self, domains: Domains) -> list[Cells]:
        self.cell_count(domains.sizes)
        written = zip(self.rows, self._as_written, strict=True)
        return [self._tabulated(term, node, scopes, domains) for (term, _, scopes), node in written]

    def _tabulated(self, term: Term, node: Node, scopes: Array, domains: Domains) -> Cells:
        sizes = np.append(domains.sizes, 1)[scopes]
        counts = sizes.prod(axis=1)
        rows = np.repeat(np.arange(len(scopes)), counts)
        within = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        scopes, ranks = scopes[rows], within[:, None] // (np.cumprod(sizes, axis=1) // sizes)[rows] % sizes[rows]
        values = domains.values[domains.starts[scopes] + ranks, 0]

        def substituted(leaf: Node) -> Node:
            own = np.broadcast_to(self._position[leaf.table], rows.shape)
            if (own < 0).all():
                return leaf
            value = data(np.where(scopes == own[:, None], values, 0).sum(axis=1), leaf.kind)
            return where(own >= 0, value, slots(np.where(own >= 0, ZERO_SLOT, leaf.table), leaf.kind))

        result = self._inlined(term, node[rows], substituted)
        if term.role == "constraint":
            result = where(result, 0.0, -np.inf).with_shape(result.shape)
        is_known, known = known_values(self.graph, result)
        # An index that some value puts out of range must stay the run's to report.
        if term.role == "guard" and not (is_known & (known == 0)).all():
            raise self.refusal(term)
        return Cells(term.role, scopes, ranks, result, is_known & ~(known > -np.inf))


def _formula(stage: Stage, rows: Array) -> Node | None:
    """Of these rows, unless the stage is a long sum, a matrix routine or a function."""
    if type(stage) is Assign:
        return stage.expr[rows]
    if not isinstance(stage, Reduce) or stage.count[rows].max() > _LONGEST:
        return None
    result, first, count = data(np.full(rows.shape, EMPTY[stage.op])), stage.first[rows], stage.count[rows]
    for k in range(count.max()):
        element = tensors.silenced(stage.expr[np.where(k < count, first + k, 0)], k < count)
        result = apply(PAIRWISE[stage.op], result, where(k < count, element, EMPTY[stage.op]))
    return result


def _with_slots(root: Node, replaced: Callable[[Node], Node], picks: Callable[[Node], Node] | None = None) -> Node:
    """A flat expression with other leaves for its slots. A pick whose index has become data is then a leaf too."""
    new: dict[Node, Node] = {}
    for node in walk(root):
        args = tuple(new[arg] for arg in node.args)
        if not args:
            new[node] = replaced(node.with_shape(root.shape)) if node.op == "slot" else node.with_shape(root.shape)
        elif node.op in OPERATIONS:
            new[node] = apply(node.op, *args)
        elif node.choices and all(arg.is_data for arg in args):
            picked = node.choices.table[(args[0].array + args[1].array).astype(np.int64)]
            new[node] = slots(picked, node.kind) if node.choices.of_slots else data(picked, node.kind)
        else:
            new[node] = Node(node.op, args, root.shape, node.kind, choices=node.choices)
            if picks and node.choices:
                new[node] = picks(new[node])
    return new[root]
