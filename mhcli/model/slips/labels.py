"""Tests for a value that never occurs, which hold for all rows or for none; and a label with two spellings."""

import ast
import unicodedata
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from mhcli.arrays import Array
from mhcli.errors import suggest
from mhcli.language.parser import Statement, called, names_in, root_of, shown
from mhcli.language.values import Item, label_text
from mhcli.model.slips.spelling import Likeness, likeness
from mhcli.model.slips.target import Target, at
from mhcli.text import first_few

# So many labels are looked for faster one by one than by sorting.
_FEW = 16


def warnings(target: Target) -> Iterator[str]:
    for name, variable in target.names.variables.items():
        for labels in variable.labels if name in target.parameters else ():
            if labels is not None and (found := _in_two_spellings(name, labels, labels)):
                yield at(target.names.about[name][0], found)
    for key, levels in target.names.columns.levels.items():
        if key not in target.names.columns.ordered and (found := _in_two_spellings(key, levels, levels)):
            yield f"{target.names.columns.source.place(key)}: {found}"
    yield from _comparisons(target)


def _comparisons(target: Target) -> Iterator[str]:
    for statement, tree in target.expressions():
        if isinstance(tree, ast.Compare) and (items := target.record.compared.get(tree)):
            sides = list(zip([tree.left, *tree.comparators], items, strict=True))
            for op, first, second in zip(tree.ops, sides, sides[1:], strict=False):
                if not isinstance(op, ast.Eq | ast.NotEq):
                    continue
                found = _absent(target, statement, *first, *second) or _absent(target, statement, *second, *first)
                if found:
                    yield at(statement, found)


def _absent(
    target: Target, statement: Statement, tree: ast.expr, item: Item, label_tree: ast.expr, label: Item
) -> str | None:
    """What is wrong with looking for `label` in `item`."""
    if not label.node.is_data or not label.node.size or not item.node.size:
        return None
    is_text, sought, origin = label.node.kind == "text", label.node.table, _origin(target, statement, label_tree)
    is_written, is_counted = not names_in(origin) and not target.sources_in(origin), called(origin) == "range"
    is_chosen = (is_written and not is_counted) or (sought.size == 1 and origin is label_tree)
    if not (is_chosen or is_counted or (is_text and origin is label_tree)):
        return None
    if (values := _all_values(target, tree, item)) is None:
        return _impossible(target, tree, sought) if is_chosen and not is_text else None
    if sought.size <= _FEW and all((values == each).any() for each in sought.flat):
        return _in_two_spellings(item.column or shown(tree), sought, values) if is_text and is_written else None
    present, sought = _distinct(values), _distinct(sought)
    absent = sought[~np.isin(sought, present)]
    if not absent.size or not present.size:
        return None
    name, first = item.column or shown(tree), absent[0].item()
    if values.size == 1:
        # A setting, such as link == 'probit', is meant to be false at times.
        is_slip = is_text and is_written and likeness(first, present[0].item()) == Likeness.TYPO
    elif is_chosen:
        is_slip = is_text or not _is_precaution(target, statement, item.column, present, first, is_written)
    elif is_counted:
        # An empty group is no slip unless rows are left over, as they are when the codes start at 1.
        is_slip = not np.isin(present, sought).all() and (first < present[0] or first > present[-1])
    else:
        is_slip = len(absent) == len(sought)
    if not is_slip:
        return None
    listed = f"Its values are {first_few([_shown(each) for each in present[:9].tolist()], 8)}."
    remedy = suggest(first, present[:1000].tolist()) if is_text else f"Loop over levels({name})." * is_counted
    return f"'{name}' is never {_shown(first)}. {listed} {remedy or 'Compare with one of those.'}"


def _in_two_spellings(name: str, labels: Array, values: Array) -> str | None:
    if labels.dtype.kind != "U" or values.dtype.kind != "U":
        return None
    alike = defaultdict(list)
    for value in sorted(set(values.ravel().tolist())):
        alike[_look_of(value)].append(value)
    for label in labels.ravel().tolist():
        for other in (each for each in alike[_look_of(label)] if each != label):
            return f"'{name}' has both {label!r} and {other!r}, which are two labels. Spell them alike in the data."
    return None


def _look_of(label: str) -> str:
    """Without width, invisible characters, a final point and case. Short labels, as genotypes, keep their case."""
    if not label.isascii():
        label = "".join(c for c in unicodedata.normalize("NFKC", label) if unicodedata.category(c) != "Cf")
    return " ".join((label.casefold() if len(label) > 2 else label).rstrip(".,;").split())


def _origin(target: Target, statement: Statement, tree: ast.expr) -> ast.expr:
    """For a loop's variable, what it runs over; for anything else, itself."""
    if not isinstance(tree, ast.Name) or target.source(tree):
        return tree
    loops = (each for each in target.nodes[statement] if isinstance(each, ast.comprehension))
    return next((each.iter for each in loops if ast.unparse(each.target) == tree.id), tree)


def _shown(value: object) -> str:
    return repr(value) if isinstance(value, str) else label_text(value)


def _distinct(values: Array) -> Array:
    distinct = np.unique(values)
    return np.asarray(distinct[distinct != "" if values.dtype.kind == "U" else distinct == distinct])


def _all_values(target: Target, tree: ast.expr, item: Item) -> Array | None:
    """Those of the whole column, of which the item may be a part."""
    if item.column is not None:
        return target.names.columns.given(item.column)
    if item.levels is not None:
        return item.levels
    if not item.node.is_data or item.node.table.size < 2:
        return None
    is_recoded = (
        target.record.passes[tree] == 1 and len(target.columns_among(target.behind(target.sources_in(tree)))) == 1
    )
    return item.node.table if item.node.kind == "text" or is_recoded else None


def _is_precaution(
    target: Target, statement: Statement, column: str | None, present: Array, number: float, is_written: bool
) -> bool:
    """Whether the test provides for other data: for a flag that is set, or a zero or a limit to treat apart."""
    if statement.kind == "require" or (number in (0, 1) and np.isin(present, (0, 1)).all()):
        return True
    nodes = target.nodes[statement]
    tests = (each for each in nodes if isinstance(each, ast.Compare) and each in target.record.compared)
    tested = {root_of(side) for each in tests for side in (each.left, *each.comparators)}
    is_used = column is None or any(target.source(each) == column and each not in tested for each in nodes)
    return (number == 0 or not is_written) and (is_used or column in target.observed)


def _impossible(target: Target, tree: ast.expr, sought: Array) -> str | None:
    """For parameters: a state that the prior rules out, as where states are counted from 1; or a real number."""
    priors = [
        each for name in target.behind(target.sources_in(tree)) & target.parameters for each in target.priors(name)
    ]
    discrete = [bool(each.distribution and each.distribution.discrete) for each in priors]
    if isinstance(tree, ast.BinOp) and priors and not any(discrete):
        # A product is 0 wherever its data is, and a function may be level in parts.
        is_smooth = not any(isinstance(each, ast.Call | ast.IfExp) for each in ast.walk(tree))
        if is_smooth and (isinstance(tree.op, ast.Add) or (isinstance(tree.op, ast.Mult) and sought.all())):
            problem = f"'{shown(tree)}' varies continuously, so it is never exactly {sought.flat[0]:g}."
            return f"{problem} == binds loosest: write b * (g == 1)."
    if not all(discrete) or (support := target.support(tree)) is None:
        return None
    if not (outside := sought[(sought < support[0]) | (sought > support[1])]).size:
        return None
    problem = f"'{shown(root_of(tree))}' is never {outside[0]:g}."
    return f"{problem} Its values run from {support[0]:g} to {support[1]:g}. Compare with one of those."
