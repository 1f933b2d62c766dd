"""Data that is counted more than once, which makes the posterior too narrow; and a first row that is never counted."""

import ast
import math
from collections.abc import Iterator

import numpy as np

from mhcli.language import ragged
from mhcli.language.parser import Statement, called, is_hidden_loop, names_in, shortened, shown
from mhcli.model.slips.broadcasts import crossings
from mhcli.model.slips.target import Target, at
from mhcli.model.slips.uses import Use, is_gathered, scores, uses_by_source


def warnings(target: Target) -> Iterator[str]:
    crossed, found = {statement for statement, _ in crossings(target)}, dict[Statement, str]()
    for uses in uses_by_source(target).values():
        # In a ratio of densities, such as a hazard, the repeats cancel.
        if any(use.sign < 0 for use in uses) or all(_is_trick(target, use) for use in uses):
            continue
        found |= _between(uses)
        for use in uses:
            if use.statement not in crossed and (message := _within(target, use)):
                found[use.statement] = message
        if len(uses) == 1:
            found = _again_by_hand(target, uses[0]) | found
            if message := _first_left_out(target, uses[0]):
                found[uses[0].statement] = message
    found = _written_twice(target) | found
    for statement in target.statements:
        if message := found.get(statement) or _whole_in_each_pass(target, statement):
            yield at(statement, message)


def _is_trick(target: Target, use: Use) -> bool:
    """The zeros and ones with which BUGS adds a term to the density stand for no data."""
    dummy = {"poisson": 0, "bernoulli": 1}.get(called(use.distribution) or "")
    is_named = not use.shape or use.source.casefold().startswith(("zero", "one"))
    return dummy is not None and is_named and bool(np.all(target.values(use.source) == dummy))


def _times(count: int) -> str:
    return "twice" if count == 2 else f"{count:,} times"


def _variable(loop: ast.comprehension) -> str:
    return ast.unparse(loop.target)


def _within(target: Target, use: Use) -> str | None:
    if use.is_tail or (most := int(use.counts.max())) < 2:
        return None
    loops = [each for each in target.nodes[use.statement] if isinstance(each, ast.comprehension)]
    inner = {each for tree in (use.tree, use.distribution) for each in ast.walk(tree)}
    loops = [each for each in loops if each not in inner and not is_hidden_loop(_variable(each))]
    idle = [each for each in loops if _variable(each) not in names_in(use.reference)]
    # `for k in range(weight[i])`, where nothing uses k, repeats a row as often as it was seen.
    weights = [
        each
        for each in idle
        if _variable(each) not in names_in(use.distribution) and names_in(each.iter) & set(map(_variable, loops))
    ]
    # Rows that are listed at random would not all lie in the first half, as the codes of groups do.
    size = math.prod(use.shape)
    is_by_group = use.counts.sum() == size >= 2 * (use.positions[-1] + 1)
    is_listed = not use.is_fixed and is_gathered(target, use.reference, loops)
    if (weights and not use.is_fixed) or (is_listed and not is_by_group):
        return None
    problem = f"{use.element(int(use.positions[np.argmax(use.counts)]))} is observed {_times(most)}"
    if is_listed:
        return f"{problem}, and the rows after {use.element(int(use.positions[-1]))} never. Index only the right side."
    if idle:
        index, text, over = _variable(idle[-1]), shown(use.reference), idle[-1].iter
        rows = (
            f"{shown(over.args[0])} == {index}"
            if isinstance(over, ast.Call) and called(over) == "levels" and over.args
            else index
        )
        remedy = f"Index it by {index}" if isinstance(use.reference, ast.Subscript) else f"Write {text}[{rows}]"
        return f"{problem}, since '{text}' is the same for every {index}. {remedy}, or drop that loop."
    if use.is_enlarged:
        shapes = " x ".join(map(str, target.record.shapes[use.tree]))
        message = f"{problem}, since the arguments broadcast it to {shapes}. Give them the shape of the data."
        return _whole_in_each_pass(target, use.statement) or message
    listed = [each for each in loops if target.source(each.iter)]
    remedy = f"Loop over levels({shown(listed[0].iter)})." if listed else "Take each element only once."
    return f"{problem}, since the selections overlap. {remedy}"


def _elsewhere(other: Statement) -> str:
    return f"here and in '{shortened(other.text)}' ({other.place})"


def _between(uses: list[Use]) -> dict[Statement, str]:
    """A tail is an observation too, a censored one, beside a density of the same family."""
    families = {called(use.distribution) for use in uses if not use.is_tail}
    uses, found = [use for use in uses if called(use.distribution) in families], {}
    owners = np.full(math.prod(uses[0].shape) if uses else 0, -1)
    for number, use in enumerate(uses):
        if len(both := use.positions[owners[use.positions] >= 0]):
            other = uses[owners[both[0]]].statement
            elements = use.element(int(both[0])) + (f" and {len(both) - 1:,} more are" if len(both) > 1 else " is")
            where = "in two terms" if other is use.statement else _elsewhere(other)
            found[use.statement] = f"{elements} observed twice, {where}. Remove one, or give each its own rows."
        owners[use.positions] = number
    return found


def _again_by_hand(target: Target, use: Use) -> dict[Statement, str]:
    """A likelihood that is spelt out under logp, while a ~ still observes all of the same data."""
    if use.tree is not use.statement.left or len(use.positions) < math.prod(use.shape):
        return {}
    message = f"'{use.source}' is observed twice, {_elsewhere(use.statement)}. Remove one."
    return {
        each: message for each in target.written_on_data if each.kind == "logp" and scores(target, each, use.source)
    }


def _written_twice(target: Target) -> dict[Statement, str]:
    """For formulas, whose elements are not followed."""
    firsts, found = dict[str, Statement](), {}
    for each in target.statements:
        is_formula = each.kind == "logp" or (each.name is None and target.names.is_observation(each))
        tree = each.left or each.right
        if is_formula and tree in target.record.shapes and target.sources_in(tree):
            text = "".join([each.kind, *map(ast.dump, [tree, *each.clauses])])
            if (first := firsts.setdefault(text, each)) is not each:
                found[each] = f"'{shown(tree)}' is counted twice, {_elsewhere(first)}. Remove one."
    return found


def _whole_in_each_pass(target: Target, statement: Statement) -> str | None:
    """A column of n that has lost its index in a loop of n passes, and is combined element by element."""
    tree = statement.left if statement.kind == "sample" else statement.right
    bodies = [(tree, statement.clauses)] if tree and statement.kind != "require" else []
    for each in target.nodes[statement] if statement.kind == "logp" else ():
        match each:
            case ast.Call(func=ast.Name(id="sum"), args=[ast.GeneratorExp() as generator]):
                bodies.append((generator.elt, generator.generators))
            case ast.Call(func=ast.Name(id="sum"), args=[inner]):
                # In a loop that picks rows, a sum over all of them is a normaliser, as in a partial likelihood.
                is_repeated = not names_in(statement.right) & set(map(_variable, statement.clauses))
                bodies += [(inner, statement.clauses)] * (is_repeated or each is statement.right)
    found = (_unindexed(target, statement, body, loops) for body, loops in bodies if loops)
    return next(filter(None, found), None)


def _unindexed(target: Target, statement: Statement, tree: ast.expr, loops: list[ast.comprehension]) -> str | None:
    shapes, passes = target.record.shapes, target.record.passes.get(tree, 0)
    if passes < 2 or shapes.get(tree) != (passes,) or _is_table(target, statement, passes):
        return None
    indexed = {target.source(each.value) for each in target.nodes[statement] if isinstance(each, ast.Subscript)}
    pending = [tree]
    while pending:
        source = target.source(part := pending.pop())
        if source not in indexed and target.values(source) is not None and shapes.get(part) == (passes,):
            problem = f"all of '{shown(part)}' is taken in each pass, so {_times(passes)}."
            return f"{problem} Write {shown(part)}[{_variable(loops[0])}], or drop the loop."
        pending += ragged.operands(part)
    return None


def _is_table(target: Target, statement: Statement, size: int) -> bool:
    """Whether rows of that length are meant: the left asks for one, or the model has a square of that size."""
    if statement.kind == "define" and any(isinstance(each, ast.Slice) for each in target.nodes[statement]):
        return True
    shapes = [each.shape for each in target.names.columns.used.values()]
    shapes += [target.names.variables[name].shape for name in target.parameters]
    shapes += [
        item.shape for each in target.record.drafts.values() for key, item in each.args.items() if each.ranks[key]
    ]
    return any(shape[-2:] == (size, size) for shape in shapes)


def _first_left_out(target: Target, use: Use) -> str | None:
    """`range(1, n)` or `1:n`, written for the `1:n` of BUGS, R or Stan. A lag anywhere explains it otherwise."""
    if use.statement.first_index or len(use.positions) == math.prod(use.shape) or not _starts_at_one(use):
        return None
    values, taken = target.values(use.source), np.zeros(use.shape, bool)
    assert values is not None
    taken.flat[use.positions] = True
    left_out = ~taken & (values == values)
    if not left_out.any() or not taken[(slice(1, None),) * taken.ndim].all():
        return None
    mentions = [node for _, node in target.expressions() if target.source(node) == use.source]
    measured = {arg for _, node in target.expressions() if called(node) == "len" for arg in ast.walk(node)}
    if len(set(mentions) - measured) > 1 or any(_is_lag(node) for _, node in target.expressions()):
        return None
    problem = f"{use.element(int(np.argmax(left_out)))} is never observed: indices start at 0."
    return f"{problem} Start there, as range(n) does; to skip it on purpose, write 'if i > 0' or [1:]."


def _starts_at_one(use: Use) -> bool:
    ranges = [each.iter for each in use.statement.clauses if isinstance(each.iter, ast.Call)]
    starts = [each.args[0] for each in ranges if called(each) == "range" and len(each.args) == 2]
    slices = [each for each in ast.walk(use.reference) if isinstance(each, ast.Slice) and each.upper]
    return any(each and ast.unparse(each) == "1" for each in [*starts, *(each.lower for each in slices)])


def _is_lag(tree: ast.AST) -> bool:
    for each in ast.walk(tree.slice) if isinstance(tree, ast.Subscript) else ():
        if isinstance(each, ast.Sub | ast.USub) or (isinstance(each, ast.Slice) and each.upper and not each.lower):
            return True
    return False
