"""One name for two things: a parameter that a column, a loop's variable or another parameter takes the place of."""

import ast
import re
from collections import Counter, defaultdict
from collections.abc import Iterator

from mhcli.language.parser import Statement, called, names_in, root_of
from mhcli.model.slips.spelling import says_simulated
from mhcli.model.slips.target import Target, arguments_of, at

_OF_A_STATE = ("bernoulli", "categorical", "choice")
_OF_A_PARAMETER = r"(?:[ab]|alpha|beta|gamma|delta|theta|lambda|mu|sigma|tau|intercept|slope)\d?"


def warnings(target: Target) -> Iterator[str]:
    yield from _taken_as_data(target)
    yield from _hidden_by_loops(target)
    yield from _passed_over(target)


def _taken_as_data(target: Target) -> Iterator[str]:
    names = target.names
    varying = target.parameters | {
        names.key_of(name) for name, each in names.variables.items() if each.role == "missing"
    }
    has_parameters = {each: not varying.isdisjoint(target.behind(target.reads[each])) for each in target.observations}
    modelled = {each.name for each in target.observations if has_parameters[each]}
    for statement in target.observations:
        name = statement.name or ""
        if statement.right not in target.record.drafts or not (key := names.key_of(name)) or key in varying:
            continue
        is_used = name in names.read_by_others and key in target.read
        if has_parameters[statement]:
            is_slip = is_used and (_is_declaration(target, statement, key) or _is_coefficient(target, statement, key))
        else:
            is_slip = name not in modelled and _is_prior(target, statement, key, is_used)
        if is_slip:
            problem = f"'{name}' is not sampled: it is the data's '{key}', which this statement observes"
            problem += " with no parameter to learn" * (not has_parameters[statement])
            yield at(statement, f"{problem}. If it is meant as a parameter, rename it, as '{name}_param'.")


def _is_prior(target: Target, statement: Statement, key: str, is_used: bool) -> bool:
    """For a fixed distribution. A Bayesian network's nodes, a series' start and a null model's data have those too."""
    has_parent = not target.observed.isdisjoint(target.behind(target.reads[statement]))
    if called(statement.right) in _OF_A_STATE and (has_parent or target.names.columns.source.values[key].size == 1):
        return False
    if statement.is_indexed and key in target.under_densities:
        return False
    return is_used or (bool(target.parameters) and not has_parent)


def _is_coefficient(target: Target, statement: Statement, key: str) -> bool:
    """Whether it is named as parameters are, and enters another distribution with no coefficient of its own."""
    if not re.fullmatch(_OF_A_PARAMETER, key) or key in target.behind(target.reads[statement]):
        return False
    for _, node in target.expressions():
        if isinstance(node, ast.Subscript | ast.Compare) and key in target.sources_in(getattr(node, "slice", node)):
            return False
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.MatMult):
            sides = [target.behind(target.sources_in(each)) for each in (node.left, node.right)]
            if any(key in one and other & target.parameters for one, other in (sides, sides[::-1])):
                return False
    return key in target.informed


def _is_declaration(target: Target, statement: Statement, key: str) -> bool:
    """Whether it is written as group effects are: with shape=, or for a few elements that a column then picks from."""
    if not statement.is_indexed:
        return isinstance(statement.right, ast.Call) and "shape" in arguments_of(statement.right)
    assert isinstance(statement.left, ast.Subscript)
    if not isinstance(statement.left.slice, ast.Name) or any(each.ifs for each in statement.clauses):
        return False
    is_picked = any(
        isinstance(node, ast.Subscript)
        and target.source(node.value) == key
        and key not in (sources := target.sources_in(node.slice))
        and any(each.ndim for each in target.columns_among(sources).values())
        and not any(isinstance(each, ast.Compare) for each in ast.walk(node.slice))
        for _, node in target.expressions()
    )
    rows = len(target.names.columns.source.values[key])
    return is_picked and bool(statement.clauses) and 2 * target.record.passes[statement.left] <= rows


def _hidden_by_loops(target: Target) -> Iterator[str]:
    unused = target.parameters - target.names.read_by_others
    for statement in target.statements:
        for loop in statement.clauses:
            name = ast.unparse(loop.target)
            if name in unused and name != statement.name and name in _outside_indices(statement.right):
                problem = f"the loop's '{name}' hides the parameter '{name}', which nothing else uses."
                yield at(statement, f"{problem} Rename one of them.")


def _outside_indices(tree: ast.AST) -> set[str]:
    if isinstance(tree, ast.Name | ast.GeneratorExp | ast.ListComp):
        return names_in(tree)
    children = [tree.value] if isinstance(tree, ast.Subscript) else ast.iter_child_nodes(tree)
    return {name for child in children for name in _outside_indices(child)}


def _passed_over(target: Target) -> Iterator[str]:
    """A parameter that nothing uses, while its fellow is used twice: b1 * x1 + b1 * x2."""
    if not target.informed:
        return
    mentions = Counter[str]()
    for statement, node in target.expressions():
        if statement.left is not None and node in (statement.left, root_of(statement.left)):
            continue
        if (name := target.source(node)) in target.parameters:
            mentions[name] += 1
        elif isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Constant):
            mentions[f"{target.source(node.value)}[{node.slice.value!r}]"] += 1
    families = defaultdict[str, dict[str, str]](dict)
    for name in (each for each in target.names.variables if each in target.parameters):
        shape = target.names.variables[name].shape
        count = shape[0] if len(shape) == 1 and shape[0] <= mentions[name] else 0
        elements = [f"{name}[{i + target.names.first_index}]" for i in range(count)]
        if elements and sum(mentions[each] for each in elements) == mentions[name]:
            families[name + "[]"] = dict.fromkeys(elements, name)
        elif (stem := re.sub(r"\d+$|(?<=._)\w+$", "", name)) != name and not says_simulated(name, ""):
            families[stem][name] = name
    for members in families.values():
        twice = next((each for each in members if mentions[each] > 1 and members[each] in target.informed), None)
        for member, name in members.items() if twice else ():
            first = target.names.about[name][0]
            if not mentions[member] and target.parameters.isdisjoint(target.behind(target.reads[first])):
                problem = f"nothing uses {member}, so it keeps its prior, while {twice} is used more than once."
                yield at(first, f"{problem} Write {member} where it is meant, or remove it.")
