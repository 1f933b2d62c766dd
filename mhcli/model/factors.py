"""From statements to the factors of the density. The missing values of an observed variable become parameters."""

import ast
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from mhcli.arrays import Array, Shape
from mhcli.distributions import Distribution
from mhcli.distributions.censored import Censored
from mhcli.errors import InputError
from mhcli.graph.graph import ZERO_SLOT, Graph
from mhcli.graph.nodes import Kind, Node, data, slots, walk, where
from mhcli.graph.passes.known_values import known_values
from mhcli.graph.stages import Role
from mhcli.language import ragged
from mhcli.language.distribution_calls import TIES, Draft, is_discrete
from mhcli.language.lowering import Lowering
from mhcli.language.parser import Statement, located, quoted_column, shown
from mhcli.language.shapes import Part
from mhcli.language.values import Item, Scope, broadcast_shape, describe_shape, label_text, numbered_from
from mhcli.model.responses import check_levels
from mhcli.model.variables import Factor, Variable
from mhcli.text import counted


def _fitting(draft: Draft, shape: Shape, left: str) -> tuple[Distribution, Shape]:
    """The distribution of a value of this shape, whose first axis is the rows, and its batch."""
    distribution = draft.for_value(shape[1:])
    if broadcast_shape([draft.value_shape, shape[1:]]) != shape[1:]:
        sizes = f"{describe_shape(draft.value_shape)}, but '{left}' has {describe_shape(shape[1:])}"
        raise InputError(f"the distribution has {sizes}", hint="Its arguments may not enlarge the variable.")
    return distribution, shape[: len(shape) - len(draft.event)]


def _by_event(density: Node, batch: Shape) -> Node:
    return density.with_shape(batch).reshape((math.prod(batch),))


def prior_factor(part: Part, draft: Draft, table: Array) -> Factor:
    statement, name = part.statement, part.statement.name or ""
    (distribution, batch), scope = _fitting(draft, table.shape, name), part.scope
    if isinstance(distribution, Censored):
        raise InputError(
            f"censored is for data, and '{name}' is not in the data", hint="Truncate with lower= or upper=."
        )
    if draft.tie is not None:
        if table.ndim == 1:
            # The passes of the loop make the vector.
            if len(table) == 1 or len(statement.clauses) != 1 or part.loops is not None:
                hint = "Give it shape=, or declare its elements in one loop."
                raise InputError(f"{draft.tie}= is for a vector, and this declares single numbers", hint=hint)
            table, scope = table[None], Scope()
        distribution, batch = TIES[draft.tie](distribution, table.shape[-1]), table.shape[:-1]
    value, events = slots(table, "int" if distribution.is_integer else "real"), math.prod(batch)
    by_event = table.reshape(events, math.prod(distribution.event_shape))
    if distribution.structure == "simplex" and events:
        draft.graph.simplexes.append(draft.graph.sorted_runs(by_event))
    density = _by_event(distribution.logpdf(value), batch)
    where_from = (statement.text, statement.place)
    return Factor(*where_from, "prior", scope, batch, np.arange(events), density, distribution, name, value, by_event)


def conditioning_factors(
    statement: Statement, lowering: Lowering, imputed: Collection[str], levels: Mapping[str, Array]
) -> list[Factor]:
    """The likelihood of what is observed and, where values are missing, their prior."""
    assert statement.left is not None
    scope = lowering.enter(statement.clauses)
    if not scope.rows:
        return []
    item = lowering.number(statement.left, scope, may_be_ragged=True)
    if item.counts is not None:
        scope = lowering.meeting(ragged.arguments(statement.right), scope, item.counts)
    if not item.node.is_data and (item.column not in imputed or statement.name is None):
        hint = "Write 'logp += logpdf(...)', and add the Jacobian yourself if one is needed."
        raise InputError("the left of ~ is computed from parameters or from missing values", hint=hint)
    name = (statement.name != "data" and statement.name) or item.column or shown(statement.left)
    value, draft = item.node.with_shape((scope.rows, *item.shape)), lowering.draft(statement.right, scope)
    distribution, batch = _fitting(draft, value.shape, name)
    if item.column and item.column in levels:
        check_levels(item.column, levels[item.column], distribution)
    if not value.size:
        return []
    leaves = [node.table for node in walk(value) if node.op == "slot"] or [np.array(ZERO_SLOT)]
    table = np.broadcast_to(leaves[0], value.shape).reshape(math.prod(batch), -1)
    missing = table != ZERO_SLOT
    if distribution.structure and (missing.any(axis=1) & ~missing.all(axis=1)).any():
        raise InputError(f"a {distribution.title} value can be missing only as a whole")
    placed = distribution.within_turn(value)
    density, every = _by_event(distribution.logpdf(placed), batch), np.arange(len(table))
    unsplit = Factor(
        statement.text, statement.place, "likelihood", scope, batch, every, density, distribution, name, value
    )
    factors = _by_missingness(unsplit, table) if missing.any() else [unsplit]
    if factors[0].slots is None:
        _check_support(factors[0], _by_event(distribution.contains(placed), batch)[factors[0].events])
    return factors


def _by_missingness(unsplit: Factor, table: Array) -> list[Factor]:
    """The events that are observed, missing, and missing in part. `table` has the slots of what is missing."""
    some, entirely = (table != ZERO_SLOT).any(axis=1), (table != ZERO_SLOT).all(axis=1)
    groups: list[tuple[Role, Array]] = [("likelihood", ~some), ("prior", entirely), ("likelihood", some & ~entirely)]
    factors = []
    for role, chosen in groups:
        if len(events := np.flatnonzero(chosen)):
            declared = table[events] if some[events].any() else None
            own = _of_true_values(unsplit) if role == "prior" else unsplit
            factors.append(replace(own, role=role, events=events, log_density=own.log_density[events], slots=declared))
    return factors


def _of_true_values(factor: Factor) -> Factor:
    """A missing value is not censored, and does not go round its circle more than once."""
    assert factor.distribution is not None and factor.value is not None
    true = factor.distribution.base if isinstance(factor.distribution, Censored) else factor.distribution
    if true is factor.distribution and not true.circular:
        return factor
    return replace(factor, distribution=true, log_density=_by_event(true.logpdf(factor.value), factor.batch))


def censoring_note(factor: Factor) -> str | None:
    """It counts each sort of censored value, and refuses a value that is of two."""
    if not isinstance(factor.distribution, Censored) or factor.value is None:
        return None
    sorts = {}
    for sort, flags in factor.distribution.sorts(factor.value).items():
        is_known, values = known_values(factor.distribution.graph, factor.by_event(flags)[:, 0])
        if not is_known.all():
            raise InputError("right_if, left_if and upto must be computed from data alone")
        sorts[sort] = values != 0
    if (twice := np.sum(list(sorts.values()), axis=0) > 1).any():
        event = int(np.argmax(twice))
        both = " and ".join(f"{sort}-censored" for sort, flags in sorts.items() if flags[event])
        raise InputError(f"the value{factor.describe(event)} is {both} at once")
    if "upto" in factor.distribution.args:
        falls = known_values(
            factor.distribution.graph, factor.by_event(factor.distribution["upto"] < factor.value)[:, 0]
        )[1]
        if (wrong := (falls != 0) & ~sorts["right"] & ~sorts["left"]).any():
            hint = "For a value that is exact, leave upto empty or make it the same."
            raise InputError(f"upto is below the recorded value{factor.describe(int(np.argmax(wrong)))}", hint=hint)
    counts = ", ".join(f"{flags.sum():,} {sort}-censored" for sort, flags in sorts.items() if flags.any())
    exact = len(factor.events) - sum(flags.sum() for flags in sorts.values())
    return f"'{factor.name}' has {counted(int(exact), 'exact value')}, and {counts or 'none censored'}."


def _check_support(factor: Factor, inside: Node) -> None:
    """Refuse an observation that no value of the parameters could produce."""
    assert factor.value is not None and factor.distribution is not None
    checks = [inside]
    while checks:
        check = checks.pop().with_shape(inside.shape)
        checks += check.args if check.op == "and" else ()
        if check.is_data and not check.table.all():
            event = int(np.argmin(check.array))
            values = ", ".join(label_text(each) for each in factor.by_event(factor.value)[event].array.tolist()[:6])
            is_category = factor.distribution.title.startswith(("categorical", "ordered_"))
            hint = "Categories are numbered from 0. Subtract 1, or list them under read.levels."
            is_from_zero = is_category and data(factor.distribution.bounds[0]).equals(0)
            problem = f"is outside the support of {factor.distribution.title}"
            raise InputError(
                f"the observed value {values}{factor.describe(event)} {problem}", hint=hint if is_from_zero else None
            )


def written_factor(statement: Statement, lowering: Lowering) -> list[Factor]:
    """The factor of `logp += ...` or `require ...`."""
    scope = lowering.enter(statement.clauses)
    if not scope.rows:
        return []
    item = lowering.number(statement.right, scope, may_be_ragged=True)
    if item.counts is not None:
        scope = scope.spread(item.counts)
    batch, node = (scope.rows, *item.shape), item.node
    if statement.kind == "require":
        if node.kind == "real" and not isinstance(statement.right, ast.Name):
            raise InputError("require needs a condition, such as a < b")
        node = where(node, 0.0, -math.inf)
    role: Role = "likelihood" if statement.kind == "logp" else "prior"
    factor = Factor(
        statement.text, statement.place, role, scope, batch, np.arange(math.prod(batch)), _by_event(node, batch)
    )
    if node.is_data and node.size and not np.isfinite(node.table).all():
        at = factor.describe(int(np.argmin(np.isfinite(factor.log_density.array))))
        raise InputError(
            f"the data alone makes it {'false' if statement.kind == 'require' else 'infinite or undefined'}{at}"
        )
    return [factor] if math.prod(batch) else []


def with_named_column(statement: Statement) -> Statement:
    """The statement with `data["key"]` on its left turned into the name `key`."""

    def named(left: ast.expr) -> ast.expr:
        if (key := quoted_column(left)) is not None:
            return ast.Name(key)
        return ast.Subscript(named(left.value), left.slice) if isinstance(left, ast.Subscript) else left

    return statement if statement.left is None else replace(statement, left=named(statement.left))


def _observed_gaps(gaps: Array, parts: Sequence[Part]) -> Array:
    numbered = Item.of(np.arange(gaps.size).reshape(gaps.shape))
    times = np.zeros(gaps.shape, np.int64)
    for part in parts:
        with located(part.statement.place, part.statement.text):
            times += np.bincount(part.select(numbered).ravel(), minlength=gaps.size).reshape(gaps.shape)
            if (times[gaps] > 1).any():
                raise InputError(f"a missing value of '{part.statement.name}' is given two distributions")
    return np.asarray(gaps & (times > 0))


def impute(graph: Graph, column: Item, parts: Sequence[Part]) -> tuple[Item, Variable] | None:
    """The column with slots for the missing elements that these statements observe, if there are any."""
    assert column.gaps is not None
    imputed = _observed_gaps(column.gaps, parts)
    if not imputed.any():
        return None
    table = np.full(imputed.shape, ZERO_SLOT)
    table[imputed] = graph.allocate((int(imputed.sum()),))
    known = np.where(column.gaps, 0, column.node.array[0])
    discrete = all(is_discrete(part.statement.right) for part in parts)
    kind: Kind = "int" if discrete and (known == np.floor(known)).all() else "real"
    value = where(imputed, slots(table, kind), data(known, kind))
    rest = column.gaps & ~imputed
    item = Item(value[None], column=column.column, gaps=rest if rest.any() else None)
    stored = where(rest, math.nan, value) if rest.any() else value
    first = parts[0].statement
    return item, Variable(first.name or "", "missing", stored, numbered_from(first.first_index, table.shape), table)
