"""A call of `ode`, as a stage with a solve in each row."""

import ast
import math
from dataclasses import replace

import numpy as np

from mhcli import limits
from mhcli.arrays import Array
from mhcli.errors import InputError
from mhcli.graph.array_operations import ArrayOperation
from mhcli.graph.nodes import Node, data, slots
from mhcli.graph.passes.known_values import known_values
from mhcli.graph.stages import Solve
from mhcli.jit.batches import Batched
from mhcli.language.parser import bind, shown
from mhcli.language.values import Item, Lowers, Scope, describe_shape, misused_ragged, owners_of
from mhcli.numerics.formula import Formula
from mhcli.numerics.runge_kutta import EXPLICIT, IMPLICIT, Solver

OPTIONS = ("t0", "rtol", "atol", "stiff", "max_steps")
_RTOL, _MAX_STEPS = 1e-6, 10_000


def lower_ode(lowering: Lowers, call: ast.Call, scope: Scope, title: str) -> Item:
    """The call has been inlined: its function is a lambda, whose further arguments follow the times."""
    graph, function = lowering.graph, call.args[0]
    assert isinstance(function, ast.Lambda)
    given = bind(ast.Call(call.func, [], call.keywords), "ode", (), OPTIONS)
    options = {key: lowering.number(tree, scope) for key, tree in given.items()}
    start, further = lowering.number(call.args[1], scope), [lowering.lower(each, scope) for each in call.args[3:]]
    times, first = lowering.number(call.args[2], scope, may_be_ragged=True), options.pop("t0", Item.of(0.0))
    if first.ndim or times.ndim > (times.counts is None):
        raise InputError("the t0 of ode must be a single number, and its times a vector")
    if not 0 < (states := math.prod(start.shape)) <= limits.ODE_STATES:
        raise InputError(f"z0 has {states:,} states, and the limit is 1 to {limits.ODE_STATES}")
    rows = max(each.node.shape[0] for each in (start, first, *further, *[times] * (times.counts is None)))
    rows = rows if times.counts is None else scope.rows
    ends, owners, places = _outputs(times, first, rows)

    further = [replace(each, node=graph.stored(each.node)) for each in further]
    unknowns = graph.allocate((rows, 1 + states))
    time, state = Item(slots(unknowns[:, 0])), Item(slots(unknowns[:, 1:].reshape(rows, *start.shape)), start.labels)
    with graph.set_aside() as stages:
        rates = lowering.applied(function, [time, state, *further], scope if rows == scope.rows else Scope())
    if rates.shape != start.shape and (states > 1 or math.prod(rates.shape) != 1):
        shapes = f"{describe_shape(rates.shape)}, but z0 has {describe_shape(start.shape)}"
        raise InputError(f"the rates that {shown(function.body)} gives have {shapes}")
    formula = Formula(graph, rates.node.with_shape((rows, *rates.shape)), unknowns, stages)

    columns = [first.node.with_shape((rows,)), start.node.with_shape((rows, *start.shape)), *formula.inputs, ends]
    columns = [each.reshape((rows, each.size // rows)) for each in columns]
    is_known = np.concatenate([known_values(graph, each)[0].all(axis=0) for each in columns])
    moving = np.flatnonzero(~is_known[: len(is_known) - ends.shape[1]]).tolist()
    solver = _solver(formula, states, ends.shape[1], moving, options)
    size = solver.outputs * states + 1
    operation = ArrayOperation(
        shape=lambda _: (size,),
        numpy=Batched(solver.solve, [is_known.shape], (size,), solver.cost),
        forward=lambda _, problem: solver.solve(problem),
        reverse=lambda _, __, seed, load: [solver.adjoint(load(0), seed)],
        cost=lambda _: solver.cost,
    )
    if all(each.is_data for each in columns):
        solved = operation.numpy(np.hstack([each.array for each in columns]))
        if np.isnan(solved).any():
            raise InputError(
                "the equation cannot be solved", hint="If it is stiff, add stiff=True; or raise max_steps=."
            )
        result = data(solved)
    else:
        problem, out = np.hstack([graph.in_slots(each) for each in columns]), graph.allocate((rows, size))
        graph.add(Solve(out, "ode", (problem,), int(graph.allocate(())), title, own=operation))
        result = slots(out)
    path = result[:, :-1].reshape((rows, solver.outputs, *start.shape))[owners, places]
    if times.counts is not None:
        return Item(path, start.labels, counts=times.counts)
    return Item(path.reshape((rows, *times.shape, *start.shape)), start.labels)


def _outputs(times: Item, first: Item, rows: int) -> tuple[Node, Array, Array]:
    """Each row's times in order; and for each time that was asked for, its row and its place among those."""
    counts = np.full(rows, math.prod(times.shape)) if times.counts is None else times.counts
    if not counts.any():
        raise InputError("ode needs at least one time")
    owners = owners_of(counts)
    node = times.node.with_shape((rows, *times.shape) if times.counts is None else owners.shape)
    if not node.is_data:
        if times.counts is not None:
            raise misused_ragged("the times of ode")
        return node.reshape((rows, int(counts[0]))), owners, np.tile(np.arange(counts[0]), rows)
    asked = node.array.ravel()
    earliest = np.broadcast_to(first.node.array if first.node.is_data else -math.inf, (rows,))
    if (wrong := ~((asked >= earliest[owners]) & np.isfinite(asked))).any():
        raise InputError(f"the time {asked[wrong][0]:g} is not finite, or is before t0", hint="Give t0=, which is 0.")
    distinct, positions = np.unique(np.column_stack([owners, asked]), axis=0, return_inverse=True)
    lengths = np.bincount(distinct[:, 0].astype(np.int64), minlength=rows)
    starts = np.cumsum(lengths) - lengths
    # A short row repeats its last time, which costs no step.
    table = distinct[starts[:, None] + np.minimum(np.arange(lengths.max()), lengths[:, None] - 1), 1]
    return data(np.maximum(table, earliest[:, None])), owners, positions.ravel() - starts[owners]


def _solver(rates: Formula, states: int, outputs: int, moving: list[int], options: dict[str, Item]) -> Solver:
    rtol = options["rtol"].constant("rtol") if "rtol" in options else np.array(_RTOL)
    if rtol.ndim or not 1e-14 <= rtol < 1:
        raise InputError("rtol must be a number from 1e-14 to below 1")
    atol = options["atol"].constant("atol").ravel() if "atol" in options else None
    if atol is not None and (len(atol) not in (1, states) or not ((atol > 0) & np.isfinite(atol)).all()):
        raise InputError("atol must be a positive number, or one for each state")
    if (most := options["max_steps"].integer("max_steps") if "max_steps" in options else _MAX_STEPS) < 1:
        raise InputError("max_steps must be at least 1")
    tableau = IMPLICIT if "stiff" in options and options["stiff"].flag("stiff") else EXPLICIT
    floors = None if atol is None else np.broadcast_to(atol, (states,)).tolist()
    return Solver(rates, states, outputs, tableau, float(rtol), floors, most, moving)
