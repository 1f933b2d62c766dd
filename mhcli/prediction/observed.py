"""What a model observes, and where in the data it lies."""

import ast
import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np

from mhcli.arrays import Array
from mhcli.graph.graph import ZERO_SLOT
from mhcli.graph.interpreter import constant_value
from mhcli.language.data_names import Columns
from mhcli.language.parser import Statement, called, quoted_column, shown
from mhcli.language.shapes import Part
from mhcli.language.values import Item, Labels
from mhcli.model.model import Model
from mhcli.model.variables import Factor, Variable


@dataclass(frozen=True, eq=False)
class Observation:
    name: str
    statement: Statement
    factor: Factor
    # The data variable on the left of ~; None where the left is computed from the data.
    column: str | None
    # For each of the statement's values, its flat position in the column, or else in the statement.
    positions: Array

    @property
    def event_positions(self) -> Array:
        return np.asarray(self.positions.reshape(math.prod(self.factor.batch), -1)[self.factor.events])


def observations(model: Model) -> list[Observation]:
    statements, found = {each.text: each for each in model.statements}, []
    for factor in model.factors:
        if factor.role != "likelihood" or factor.name is None or factor.value is None:
            continue
        statement, variable = statements[factor.text], model.variables.get(factor.name)
        is_column = statement.name is not None and (variable is None or variable.role == "missing")
        column = column_of(model, factor.name) if is_column else None
        if column is None:
            positions = np.arange(factor.value.size).reshape(factor.value.shape)
        else:
            positions = positions_in(model, statement, column)
        found.append(Observation(factor.name, statement, factor, column, positions))
    return found


def unobserved(model: Model) -> dict[str, int]:
    """For each response, how many of its elements no statement is about."""
    left = {
        key: each.free.ravel() == ZERO_SLOT
        for each in model.variables.values()
        if each.role == "missing" and (key := column_of(model, each.name))
    }
    for seen in observations(model):
        if seen.column:
            flags = left.setdefault(seen.column, np.ones(model.loaded.data.values[seen.column].size, bool))
            flags[seen.positions.ravel()] = False
    return {key: int(flags.sum()) for key, flags in left.items()}


def column_of(model: Model, name: str) -> str | None:
    return model.columns.exact(name) or model.columns.alike(name)


def own_labels(model: Model, variable: Variable) -> Labels:
    """For each axis, the labels that index it. Those that only count from 1, as in BUGS, are left out."""
    labels = variable.labels if model.names.has_labels(variable.name) else ()
    return (None,) * (len(variable.shape) - len(labels)) + labels


def positions_in(model: Model, statement: Statement, column: str) -> Array:
    values = model.loaded.data.values[column]
    unkeyed = _without_key(statement.left) if statement.left and _is_keyed(statement) else statement.left
    part = Part.begin(replace(statement, left=unkeyed), model.names.lowering(statement))
    return part.select(Item.of(np.arange(values.size).reshape(values.shape)))


def name_of_left(model: Model, statement: Statement) -> str:
    """Under the conventions of BUGS, a loop that observes all of a defined vector, in order, observes that vector."""
    assert statement.left is not None
    variable = model.variables.get(statement.name or "")
    if model.names.first_index and variable and variable.role == "constant" and len(variable.shape) == 1:
        positions, part = np.arange(variable.shape[0]), Part.begin(statement, model.names.lowering(statement))
        if not model.names.has_labels(variable.name) and np.array_equal(part.select(Item.of(positions)), positions):
            return variable.name
    return shown(statement.left)


def _is_keyed(statement: Statement) -> bool:
    return statement.name == "data" and any(quoted_column(each) for each in ast.walk(statement.left or ast.Name("")))


def _without_key(left: ast.expr) -> ast.expr:
    if quoted_column(left) is None and isinstance(left, ast.Subscript):
        return ast.Subscript(_without_key(left.value), left.slice)
    return ast.Name("data")


def observed_values(model: Model, observation: Observation) -> Array:
    """An event a row. A missing element of an event is 0."""
    factor = observation.factor
    assert factor.value is not None
    return np.array(constant_value(model.graph, factor.by_event(factor.value)))


def columns_read(model: Model, trees: Iterable[ast.AST], skipped: Collection[ast.AST] = ()) -> set[str]:
    """The data variables whose values these expressions use, directly or through definitions. `len` uses none."""
    pending, seen, found = list(trees), set[str](), set[str]()
    while pending:
        match tree := pending.pop():
            case _ if tree in skipped:
                pass
            case ast.Call(func=ast.Name(id="len"), args=[ast.Subscript() as counted]):
                pending.append(counted.slice)
            case ast.Call(func=ast.Name(id="len")):
                pass
            case ast.Call() if listed_response(model.columns, tree):
                pass
            case ast.Call():
                pending += [*tree.args, *tree.keywords]
            case ast.Name(id=name) if name not in seen:
                seen.add(name)
                defining = [each for each in model.statements if each.kind == "define" and each.name == name]
                pending += [part for each in defining for part in (each.right, *each.clauses)]
                variable = model.variables.get(name)
                if (variable is None or variable.role == "missing") and (key := column_of(model, name)):
                    found.add(key)
            case _ if key := quoted_column(tree):
                found.add(key)
            case _:
                pending += ast.iter_child_nodes(tree)
    return found & model.columns.used.keys()


def listed_response(columns: Columns, tree: ast.AST) -> str | None:
    """The response, if this is levels(response). Those are settled by the fit, whatever values it has."""
    if not isinstance(tree, ast.Call) or called(tree) != "levels" or len(tree.args) != 1:
        return None
    name = tree.args[0].id if isinstance(tree.args[0], ast.Name) else quoted_column(tree.args[0])
    return key if name and (key := columns.meant_by(name)) in columns.levels else None


def observed_columns(model: Model, observation: Observation) -> set[str]:
    """The data on its left: one column, or those from which the left is computed."""
    assert observation.statement.left is not None
    return {observation.column} if observation.column else columns_read(model, [observation.statement.left])


def written_terms(model: Model) -> list[Factor]:
    """The factors of `logp +=`, which say nothing of how data arises."""
    return [factor for factor in model.factors if factor.distribution is None and factor.role == "likelihood"]


def requirements(model: Model) -> list[Factor]:
    return [factor for factor in model.factors if factor.distribution is None and factor.role == "prior"]
