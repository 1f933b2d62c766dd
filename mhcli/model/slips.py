"""Warnings against sampling the prior by accident, which prints plausible numbers and so must not be silent."""

import ast
from collections.abc import Iterator

from mhcli.errors import suggest
from mhcli.language.data_names import folded
from mhcli.language.parser import Statement, quoted_column
from mhcli.model.declarations import Declarations


def slip_warnings(names: Declarations) -> Iterator[str]:
    if not names.columns.keys:
        return
    observed = {names.key_of(factor.name) for factor in names.factors if factor.name}
    unobserved = [key for key in names.columns.keys if key not in observed]
    for name, variable in names.variables.items():
        is_idle = variable.role == "parameter" and name not in names.read_by_others
        if is_idle and (near := _nearly(name, unobserved)):
            yield f"'{name}' is sampled as a parameter, not observed: the data has no '{name}'. {near}"
    if not _observes(names):
        yield "Data is given, but nothing is observed: these are draws from the prior."


def _nearly(name: str, columns: list[str]) -> str | None:
    spelled = next((key for key in columns if folded(key) == folded(name)), None)
    return f"Did you mean '{spelled}'?" if spelled else suggest(name, columns)


def _observes(names: Declarations) -> bool:
    if any(factor.role == "likelihood" and factor.distribution for factor in names.factors):
        return True
    written = [each for each in names.statements if each.left is None]
    if _columns_behind(names, [each for each in written if each.kind == "logp"]):
        return True
    # A requirement on a whole column observes it, as the signs of latent variables do; a single number is a bound.
    required = _columns_behind(names, [each for each in written if each.kind == "require"])
    return any(names.columns.used[key].ndim for key in required)


def _columns_behind(names: Declarations, statements: list[Statement]) -> set[str]:
    """The data that these statements read, directly or through definitions."""
    keys: set[str | None] = set()
    pending, seen = list(statements), set[str]()
    while pending:
        statement = pending.pop()
        keys.update(quoted_column(node) for tree in (statement.right, *statement.clauses) for node in ast.walk(tree))
        for name in statement.names_read() - seen:
            seen.add(name)
            keys.add(names.key_of(name))
            pending += [each for each in names.about.get(name, []) if each.kind == "define"]
    return {key for key in names.columns.used if key in keys}
