"""What a response's own values say of its distribution: which level of text is which number, and whether it counts."""

import ast
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mhcli.arrays import Array
from mhcli.distributions import Distribution
from mhcli.distributions.censored import Censored
from mhcli.distributions.compound import Truncated
from mhcli.errors import InputError
from mhcli.graph.nodes import data
from mhcli.language.data_names import Columns
from mhcli.language.distribution_calls import components_of, distribution_name
from mhcli.language.parser import Statement, root_of, shortened
from mhcli.language.values import label_text

_OF_LEVELS = ("bernoulli", "categorical", "ordered_")
_LEVELS_SHOWN = 12


class Remark(NamedTuple):
    text: str
    is_warning: bool = False


def distributions_in(tree: ast.expr) -> Iterator[ast.expr]:
    yield tree
    for component in components_of(tree):
        yield from distributions_in(component)


def legend(key: str, levels: Array) -> str:
    pairs = [f"{shortened(label_text(level), 30)!r} is {code}" for code, level in enumerate(levels.tolist())]
    return f"In '{key}', {', '.join(pairs[:_LEVELS_SHOWN])}{', and so on' * (len(pairs) > _LEVELS_SHOWN)}."


def prepare(statement: Statement, key: str, columns: Columns) -> Iterator[Remark]:
    """Code the column that a statement observes, if it has levels, and mark the statement's trees."""
    trees = list(distributions_in(statement.right))
    names = [distribution_name(each) or "" for each in trees if not components_of(each)]
    if (values := columns.source.values.get(key)) is None:
        return
    are_of_levels = all(name.startswith(_OF_LEVELS) for name in names)
    if are_of_levels and columns.source.source(key).is_labelled:
        columns.prefer_labels(key)
    has_levels = values.dtype.kind == "U" or key in columns.ordered or key in columns.levels
    if has_levels and are_of_levels:
        if key not in columns.levels:
            columns.code(key)
            yield Remark(legend(key, columns.levels[key]))
            if key not in columns.ordered and names[0].startswith("ordered_") and len(columns.levels[key]) > 2:
                example = f"read: {{levels: {{{key}: [{shortened(', '.join(columns.levels[key]), 60)}]}}}}"
                problem = f"the levels of '{key}' are taken in alphabetical order. State theirs, as in '{example}'."
                yield Remark(f"{statement.place}: {problem}", is_warning=True)
        assert statement.left is not None
        vars(root_of(statement.left))["is_response"] = True
        for tree in trees:
            vars(tree)["observes_levels"] = True
    for call in (each for each in trees if isinstance(each, ast.Call) and distribution_name(each) == "density"):
        is_open = not hasattr(call, "is_examined") and all(each.arg != "discrete" for each in call.keywords)
        vars(call)["is_examined"] = True
        if is_open and _are_counts(values):
            vars(call)["observes_counts"] = True
            yield Remark(f"'{key}' holds counts, so its density is taken as discrete. If not, add discrete=False.")


def _are_counts(values: Array) -> bool:
    known = values[values == values]
    return values.dtype.kind != "U" and bool(known.size) and bool(((known >= 0) & (known == np.floor(known))).all())


def check_levels(key: str, levels: Array, distribution: Distribution) -> None:
    uncut = distribution
    while isinstance(uncut, Truncated | Censored):
        uncut = uncut.base
    most, title = float(data(uncut.bounds[1]).table.max()), uncut.title
    if len(levels) != most + 1:
        listed = shortened(", ".join(repr(label_text(each)) for each in levels.tolist()), 80)
        hint = f"If some do not occur in the data, list them all: 'read: {{levels: {{{key}: [...]}}}}'."
        problem = f"this {title} has {most + 1:g} outcomes, but the levels of '{key}' are {listed}"
        raise InputError(problem, hint=hint if len(levels) <= most else None)
