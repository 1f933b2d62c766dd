"""How carried parameters follow a block in a skew move, and the Jacobian of that (Sawyer, 2010, section 4)."""

import ast
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mhcli.arrays import Array
from mhcli.blocks.block import Block, Carry, Computed, option_text
from mhcli.blocks.context import Site
from mhcli.blocks.location_scale import total
from mhcli.codegen.tables import SlotSet
from mhcli.distributions.zero_sum import Parts, ZeroSum
from mhcli.errors import InputError
from mhcli.graph.dependencies import touched_by
from mhcli.graph.graph import ZERO_SLOT, assignment
from mhcli.graph.interpreter import Interpreter
from mhcli.graph.nodes import Node, apply, data, exp, log, slots, walk, where
from mhcli.graph.operations import OPERATIONS
from mhcli.graph.passes.monomials import MonomialAnalysis, X, expanded
from mhcli.graph.passes.split_terms import split
from mhcli.graph.schedule import producers, schedule
from mhcli.graph.stages import Term, calls_python
from mhcli.jit import linalg, maths
from mhcli.jit.memory import Vector
from mhcli.jit.values import Value
from mhcli.language.lowering import Lowering
from mhcli.language.parser import parse_expression, shown
from mhcli.language.values import Item, Scope, describe_shape

_LARGEST_DENSE, _RESOLUTION, _ROWS_WATCHED = 300, 1e10, 4


class Jacobian:
    """The Jacobian of some results with respect to the carried slots, by reverse sweeps."""

    def __init__(self, block: Block, results: Array, carried: Array, option: str) -> None:
        graph = block.context.graph
        steps = schedule(graph, producers(graph, results))
        self.results, self.carried, self.sweep = results, carried, touched_by(graph, steps, carried)
        self.cleared = SlotSet(np.hstack([carried, results]), self.sweep)
        if calls_python(each.stage for each in self.sweep.pieces):
            raise block.refuse(f"{option} has no Jacobian, as it passes what is carried to a Python function", option)
        last = touched_by(graph, steps, carried.reshape(-1, 1)).pieces[-1:]
        self.diagonal = carried.shape[1] == 1 or any(
            each.starts is not None
            and np.array_equal(each.stage.out, results.ravel())
            and (np.diff(each.starts) == 1).all()
            for each in last
        )
        if not self.diagonal and carried.shape[1] > _LARGEST_DENSE:
            message = f"{option} mixes {carried.shape[1]:,} carried numbers, and the limit is {_LARGEST_DENSE}"
            raise block.refuse(message, option, hint="A 'hold' in which each element brings in one more has no limit.")

    def solve(self, site: Site, right: Vector | None = None) -> Value:
        """Replace `right` by the Jacobian's inverse times it, and give log |det|."""
        code, size, run = site.code, self.carried.shape[1], site.run(self.sweep)
        matrix = code.vector(size if self.diagonal else size * size)
        for row in code.loop(1 if self.diagonal else size):
            for slot in self.cleared.each(code, site.unit):
                run.adjoint[slot] = 0.0
            for seeded in code.each(size) if self.diagonal else [row]:
                run.adjoint[site.slot(self.results, seeded)] = 1.0
            run.reverse()
            matrix.part(row * size, size).fill(lambda i: run.adjoint[site.slot(self.carried, i)])
        if not self.diagonal:
            return linalg.solve(matrix, right or matrix, size, int(right is not None))[0]
        if right is not None:
            right.fill(lambda i: right[i] / matrix[i])
        return total(matrix, lambda each: maths.log(abs(each)))


def _by_unit(block: Block, item: Item, carried: Array, option: str) -> Node:
    count = carried.shape[1]
    if np.prod(item.shape) != count:
        raise block.refuse(f"{option} has {describe_shape(item.shape)}, but {count} numbers are carried", option)
    return block.by_unit(item.node.reshape((item.node.shape[0], count)))


def require_affine(block: Block, results: Array, carried: Array, *option: str) -> None:
    graph = block.context.graph
    analysis = MonomialAnalysis(graph, np.unique(carried)[None], "polynomial")
    for stage in schedule(graph, producers(graph, results)):
        analysis.learn(stage)
    if expanded([analysis.of(slots(results.ravel()))]) != {X}:
        hint = "Otherwise, write 'to'." if option == ("hold",) else None
        raise block.refuse(
            f"{option[0]} must be affine in what is carried: a × it + b, or a × log(it) + b", *option, hint=hint
        )


def holding(block: Block, carried: Array, hold: object) -> Carry:
    """The carried values move so that an expression, which is affine in them, keeps its value."""
    graph = block.context.graph
    if block.model.is_discrete(carried).any():
        raise block.refuse("hold cannot carry a discrete parameter", "carry", hint="Use 'to'.")
    node = _by_unit(block, block.read(hold, "hold"), carried, "hold")
    if len(absent := carried[~graph.sources(node)[carried]]):
        raise block.refuse(f"hold does not determine {block.model.element_at(int(absent[0]))}", "hold")
    results, held = graph.copy(node).array, graph.allocate(carried.shape)
    value = Computed(block, slots(results))
    carry = Carry(carried, [(held, value)])
    if (parts := zero_sum_parts(block, carried)) is not None:
        solve_rescaled(block, node[0].flat(), held[0], carry, parts, "hold")
        return carry
    if block.units == 1 and solve_in_logs(block, node[0].flat(), held[0], carry, "hold"):
        return carry
    require_affine(block, results, carried, "hold")
    if block.units == 1 and solve_in_order(block, node[0].flat(), held[0], carry):
        return carry
    jacobian = Jacobian(block, results, carried, "hold")

    def follow(site: Site, _: object) -> tuple[Vector, Value]:
        wanted, now, before = site.load(held), value(site), site.load(carried)
        change = wanted.fill(lambda i: wanted[i] - now[i])
        log_det = jacobian.solve(site, change)
        return change.fill(lambda i: before[i] + change[i]), -log_det

    def log_jacobian_here(site: Site) -> Value:
        return -jacobian.solve(site)

    carry.follow, carry.log_jacobian = follow, log_jacobian_here
    return carry


def solve_in_order(block: Block, node: Node, held: Array, carry: Carry) -> bool:
    """Where each element brings in one more carried slot, write the solution as stages, which have a gradient."""
    graph, carried = block.context.graph, carry.table[0]
    is_carried = np.zeros(graph.size, bool)
    is_carried[carried] = True
    reading = [each for each in walk(node) if each.op == "slot" or each.choices]
    reading = [each for each in reading if graph.depends_on(each.with_shape(node.shape), carried)]
    leaves = [each for each in reading if each.op == "slot"]
    computed = [slots(np.where(is_carried[each.table], ZERO_SLOT, each.table)) for each in leaves]
    if len(leaves) < len(reading) or any(graph.depends_on(each, carried) for each in computed):
        return False
    tables = np.array([np.broadcast_to(each.table, node.shape) for each in leaves])
    last = np.where(is_carried[tables], tables, -1).max(axis=0)
    first = np.where(is_carried[tables], tables, graph.size).min(axis=0)
    for pivots in (last, first):
        if np.array_equal(np.sort(pivots), np.sort(carried)) and (derivative := _derivative(node, pivots)) is not None:
            carry.overrides.append(assignment(pivots, (slots(held) - _without(node, pivots)) * (1 / derivative)))
            # Where rounding would swallow the held values, a chain could get in but never out again.
            is_resolved = abs(slots(pivots) * derivative) < _RESOLUTION * (1 + abs(slots(held)))
            carry.terms.append(Term.of([is_resolved[:: 1 + node.size // _ROWS_WATCHED]], "constraint"))
            carry.terms += split(graph, (-log(abs(derivative))).with_shape(node.shape), "adjustment")[0]
            return True
    return False


def zero_sum_parts(block: Block, carried: Array) -> Parts | None:
    """If what is carried is just one vector that sums to 0."""
    first, *others = block.model.priors_of(carried)
    is_whole = not others and len(carried) == 1 and np.array_equal(carried, np.asarray(first.slots))
    return first.distribution.parts if is_whole and isinstance(first.distribution, ZeroSum) else None


def solve_rescaled(block: Block, node: Node, held: Array, carry: Carry, parts: Parts, *option: str) -> None:
    """A vector keeps its sums of 0 only under a common factor, which stretches it in fewer directions than it has."""
    graph, carried = block.context.graph, carry.table[0]
    own, factor = (
        node.args[:: -1 if node.op == "mul" and node.args[1].varies else 1]
        if node.op in ("mul", "div")
        else (node, node)
    )
    if own.op != "slot" or not np.array_equal(own.table, carried) or factor.varies or graph.depends_on(factor, carried):
        raise block.refuse(
            f"for a vector that sums to 0, {option[0]} must be that vector times or over one number", *option
        )
    stretch = factor if node.op == "div" else 1 / factor
    carry.overrides.append(assignment(carried, slots(held) * stretch))
    carry.terms.append(
        Term.of([(log(abs(stretch)) * (len(carried) - len(parts.sizes))).with_shape((1,))], "adjustment")
    )


def solve_in_logs(block: Block, node: Node, held: Array, carry: Carry, *option: str) -> bool:
    """As `solve_in_order`, where the expression reads only the logs of what is carried."""
    graph, carried = block.context.graph, carry.table[0]
    taken = [each for each in walk(node) if each.op == "log" and each.args[0].op == "slot"]
    if not (taken := [each for each in taken if np.isin(each.args[0].table, carried).any()]):
        return False
    log_of, new = np.zeros(graph.size, np.int64), dict[Node, Node]()
    others = np.setdiff1d(np.concatenate([each.args[0].table.ravel() for each in taken]), carried)
    log_of[carried], log_of[others] = graph.allocate(carried.shape), graph.copy(log(slots(others))).array
    for each in walk(node):
        if each in taken:
            new[each] = slots(log_of[each.args[0].table])
        elif each.op in OPERATIONS and any(arg in new for arg in each.args):
            new[each] = apply(each.op, *(new.get(arg, arg).with_shape(node.shape) for arg in each.args))
    in_logs, logs = new.get(node, node).with_shape(node.shape), Carry(log_of[carry.table])
    if graph.depends_on(in_logs, carried):
        return False
    require_affine(block, graph.copy(in_logs).array, logs.table, *option)
    if not solve_in_order(block, in_logs, held, logs):
        return False
    carry.overrides += [*logs.overrides, assignment(carried, exp(slots(logs.table[0])))]
    carry.terms += [*logs.terms, *split(graph, slots(logs.table[0]), "adjustment")[0]]
    return True


def _without(node: Node, pivots: Array) -> Node:
    """The expression with each element's own pivot set to 0."""

    def emptied(leaf: Node) -> Node:
        if leaf.op != "slot" or not (own := leaf.table == pivots).any():
            return leaf.with_shape(leaf.table.shape)
        return data(0.0) if own.all() else slots(np.where(own, ZERO_SLOT, leaf.table))

    return node.rebuilt(emptied, node.shape, lambda _: True)


def _derivative(root: Node, pivots: Array) -> Node | None:
    """The derivative of each element of an affine expression with respect to its own pivot."""
    jacobian: dict[Node, Node] = {}
    for node in walk(root):
        args = [arg.with_shape(root.shape) for arg in node.args]
        own = [jacobian.get(arg, data(0.0)) for arg in node.args]
        if node.op == "slot" and (node.table == pivots).any():
            jacobian[node] = data(1.0 * (node.table == pivots))
        elif not any(arg in jacobian for arg in node.args):
            continue
        elif node.op in ("add", "sub", "neg"):
            jacobian[node] = apply(node.op, *own)
        elif node.op == "mul":
            jacobian[node] = own[0] * args[1] if node.args[0] in jacobian else args[0] * own[1]
        elif node.op == "div":
            jacobian[node] = own[0] / args[1]
        elif node.op == "where":
            jacobian[node] = where(args[0], own[1], own[2])
        else:
            return None
    return jacobian[root].with_shape(root.shape).flat()


class CoupledMap:
    """The carried values go `to` an expression of the state and, through new(...), of the block's candidate."""

    def __init__(self, block: Block, carried: Array, to: object, stepped: bool) -> None:
        self.block, self.carried, graph = block, carried, block.context.graph
        self._shares_rows = block.units > block.selection.scope.rows
        self._proposed = np.zeros(len(block.model.declared_by), np.int64)
        self._proposed[block.table] = graph.allocate(block.table.shape) if stepped else ZERO_SLOT
        with block.reading(text := option_text(to), "to", extras={"new": self._new}) as lowering:
            item = lowering.number(parse_expression(text), block.selection.scope)
        self.results = graph.copy(_by_unit(block, item, carried, "to")).array
        self.values = Computed(block, slots(self.results))
        smooth = ~block.model.is_discrete(carried[0])
        self.jacobian = Jacobian(block, self.results[:, smooth], carried[:, smooth], "to") if smooth.any() else None

    def _new(self, lowering: Lowering, call: ast.Call, scope: Scope) -> Item:
        if len(call.args) != 1 or call.keywords:
            raise InputError("new takes one argument")
        item, graph = lowering.number(call.args[0], scope), self.block.context.graph
        renamed = np.arange(graph.size)
        renamed[self.block.table] = self._proposed[self.block.table]

        def leaf(each: Node) -> Node:
            return slots(renamed[each.table], each.kind) if each.op == "slot" else each.with_shape(each.table.shape)

        node = item.node.rebuilt(leaf, item.node.shape, lambda _: True)
        is_renamed = self._proposed.any() and graph.depends_on(node, renamed[self.block.table])
        if not is_renamed or self.block.depends_on_itself(node):
            raise InputError(f"new({shown(call.args[0])}) must be of parameters that 'step' moves")
        return Item(node, item.labels)

    def apply(self, site: Site) -> tuple[Vector, Value]:
        values = self.values(site)
        return values, site.code.real(0.0) if self.jacobian is None else self.jacobian.solve(site)

    def follow(self, site: Site, undo: Callable[[], None]) -> tuple[Vector, Value]:
        proposed = site.load(self.block.table)
        undo()
        if self._shares_rows:
            # Under `each`, new(...) of the elements that stay is their current value.
            everything, first = self.block.table.reshape(1, -1), replace(site, unit=0)
            first.store(self._proposed[everything], first.load(everything))
        site.store(self._proposed[self.block.table], proposed)
        return self.apply(site)

    def ends(self, states: Array, unit: int, path: list[Array]) -> Array:
        """The carried values after the block has gone through the points of a path, with NumPy."""
        interpreter = Interpreter(self.block.context.graph, states)
        own, stepped = self.block.table[unit], bool(self._proposed.any())
        for point in path:
            if stepped:
                interpreter.memory[self._proposed[self.block.table]] = interpreter.memory[self.block.table]
                interpreter.memory[self._proposed[own]] = point
            carried = interpreter.compute(slots(self.results[unit]))
            if stepped:
                interpreter.memory[own] = point
            interpreter.memory[self.carried[unit]] = carried
        return np.asarray(interpreter.memory[self.carried[unit]])
