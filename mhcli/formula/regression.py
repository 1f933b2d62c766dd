"""A formula and a table, understood: the response, the design, the offsets and the group effects."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from mhcli import limits
from mhcli.formula.design import Coefficient, Column, Design, Scale, coded, design
from mhcli.formula.expressions import Expressions, literal
from mhcli.formula.families import Family
from mhcli.formula.response import Left, Response
from mhcli.formula.syntax import Node, parse, refusal, shown
from mhcli.formula.table import Table
from mhcli.formula.terms import Group, Terms, expand
from mhcli.formula.variables import Factor, Number, Request, Variable, along_rows
from mhcli.language.values import label_text
from mhcli.text import counted, first_few


@dataclass(frozen=True)
class Grouping:
    """The effects that vary by `factors`, in blocks that are correlated within and independent of each other."""

    stem: str
    title: str
    factors: tuple[Factor, ...]
    blocks: list[Design]


@dataclass(frozen=True)
class Regression:
    response: Response
    design: Design
    offsets: list[str]
    groupings: list[Grouping]
    # What the spec's owner should know of how the formula was taken.
    remarks: list[str]


def understood(formula: str, family: Family | None, table: Table) -> Regression:
    tree, expressions = parse(formula), Expressions(table)
    if not tree.is_call("~") or len(tree.args) < 2:
        raise refusal("it needs a response and a ~", "Write it as in 'y ~ x', and in quotes for the shell.")
    if tree.args[0].is_call("~"):
        raise refusal("it has more than one ~")
    if tree.args[1].is_call("|", "||"):
        raise refusal("a group effect needs brackets", "Write it as in 'y ~ x + (1 + x | g)'.")
    left_side, right_side = map(expressions.canonical, tree.args)
    left = Left(left_side, family, expressions)
    dot = [Node("name", key) for key in table.columns if key not in table.used]
    terms = expand(right_side, dot, expressions.canonical)
    if left.node in terms.variables:
        raise refusal(f"the response {shown(left.node)} is also a predictor")
    nodes = [node for each in (terms, *(group.effects for group in terms.groups)) for node in each.variables]
    predictors = {node: Request(node, expressions) for node in nodes}
    labels = {node: Request(node, expressions, as_factor=True) for group in terms.groups for node in group.by}
    offsets = {node: f"1 * {expressions.operand(node)}" for node in terms.offsets}
    needs = [need for each in (*predictors.values(), *labels.values()) for need in each.needs]
    found = table.evaluate([*left.needs, *needs, *offsets.values()])

    response = left.response(found, sum((along_rows(found[each], node, table) for node, each in offsets.items()), 0.0))
    variables, groups = ({node: each.variable(found) for node, each in some.items()} for some in (predictors, labels))
    _check_family(response.family, terms)
    fixed = _fixed(terms, variables, response)
    remarks = list(_aliasing(fixed))
    groupings = _groupings(terms.groups, variables, groups, response)
    remarks += [each for grouping in groupings for block in grouping.blocks for each in _aliasing(block)]
    remarks += [each for grouping in groupings for each in _far_slopes(grouping)]
    return Regression(response, fixed, list(map(expressions.operand, offsets)), groupings, remarks)


def _check_family(family: Family, terms: Terms) -> None:
    if family.name == "cumulative" and not terms.has_intercept:
        raise refusal("the family cumulative has cutpoints in place of an intercept, and they cannot be left out")
    if family.name == "categorical" and terms.offsets:
        raise refusal("the family categorical takes no offset, as it has a predictor for each level")
    if not (terms.has_intercept or terms.terms or terms.groups):
        raise refusal("it leaves no coefficient to estimate")


def _fixed(terms: Terms, variables: Mapping[Node, Variable], response: Response) -> Design:
    found, rows = design(coded(terms, variables), len(response.values)), len(response.values)
    if len(found.scales) == rows and (found.aliased or "sigma" in response.family.others):
        sizes = f"{counted(len(found.scales) + len(found.aliased), 'coefficient')} for {counted(rows, 'row')}"
        # A saturated table of counts may have empty cells.
        if "sigma" in response.family.others or any(not each.coefficient.factors for each in found.aliased):
            raise refusal(f"it has {sizes}, which cannot tell them apart", "Leave out terms, such as a row's label.")
    if not (found.scales or terms.groups):
        raise refusal("it leaves no coefficient to estimate, as all its columns are 0")
    return found


def column_name(column: Column) -> str:
    own = column.coefficient
    labels = [label_text(each.levels[k]) for each, k in zip(own.factors, column.cell, strict=True)]
    return own.stem + f"[{','.join(labels)}]" * bool(labels)


def _aliasing(found: Design) -> Iterator[str]:
    for own in found.coefficients:
        if own.factors and not own.cells():
            yield f"'{own.title}' is left out, for a factor with only one level."
        elif not found.columns_of(own):
            is_constant = not own.factors and not np.ptp(own.product(1))
            cause = "is the same in every row" if is_constant else "is a linear combination of the terms before it"
            is_part = sum(each.title == own.title for each in found.coefficients) > 1
            yield f"'{own.stem if is_part else own.title}' is left out: it {cause}."
        elif names := [column_name(each) for each in found.aliased if each.coefficient is own]:
            yield f"Fixed at 0, as empty cells or earlier terms leave nothing to estimate: {first_few(names)}."


def _far_slopes(grouping: Grouping) -> Iterator[str]:
    """Centring would make it another model, so that is left to its owner."""
    effects = [each.coefficient for block in grouping.blocks if block.is_independent for each in block.scales]
    for own in (each for each in effects if each.is_far and effects[0].is_intercept):
        problem = f"'{own.title}' lies far from 0, so its slope by {grouping.title} is hard to tell from the intercept."
        yield f"{problem} Centre it, or let them correlate with |."


def _groupings(
    groups: list[Group], variables: Mapping[Node, Variable], labels: Mapping[Node, Variable], response: Response
) -> list[Grouping]:
    found, rows = [], len(response.values)
    for by in dict.fromkeys(group.by for group in groups):
        title, factors = ":".join(map(str, by)), tuple(factor for node in by if (factor := labels[node].factor))
        blocks: list[Design] = []
        alone: list[Coefficient] = []
        for group in (each for each in groups if each.by == by):
            effects = _as_numbers(coded(group.effects, variables))
            if group.is_correlated and len(effects) > 1:
                blocks.append(design(_named_apart(effects), rows))
            else:
                alone += effects
        every = [*alone, *(each for block in blocks for each in block.coefficients)]
        for own, other in combinations(every, 2):
            if {each.code for each in own.numbers} == {each.code for each in other.numbers}:
                hint = "(x | g) has an intercept, and (0 + x | g) has none."
                raise refusal(f"'{own.stem}' varies by {title} twice", hint)
        if blocks and response.family.name == "categorical":
            raise refusal("the family categorical takes no correlated group effects", f"Write (... || {title}).")
        stem, factors = "_".join(each.stem for each in factors), _identifying(factors, title, response)
        blocks.append(_independent(alone, rows))
        found.append(Grouping(stem, title, factors, [each for each in blocks if each.coefficients]))
    return found


def _independent(effects: list[Coefficient], rows: int) -> Design:
    """Their variances add up, so none can make up for another, and each is scaled by its own column alone."""
    found = design(_named_apart(sorted(effects, key=lambda each: not each.is_intercept)), rows)
    sizes = {each: 1 / math.sqrt(np.mean(each.coefficient.product(rows) ** 2)) for each in found.scales}
    scales = {each: Scale(1 if each.coefficient.is_binary else size, False) for each, size in sizes.items()}
    return replace(found, scales=scales, is_independent=True)


def _named_apart(effects: list[Coefficient]) -> list[Coefficient]:
    found: dict[str, Coefficient] = {}
    for each in effects:
        while each.stem in found:
            each = replace(each, stem=f"{each.stem}_")
        found[each.stem] = each
    return list(found.values())


def _as_numbers(coefficients: list[Coefficient]) -> list[Coefficient]:
    """One for each column, with a level as a column of 0 and 1, so that all can lie along one axis."""
    found = []
    for own in coefficients:
        for cell in own.cells():
            levels = [
                Number("", f"({each.code} == {literal(each.levels[k])})", (each.codes == k).astype(float))
                for each, k in zip(own.factors, cell, strict=True)
            ]
            labels = [label_text(each.levels[k]) for each, k in zip(own.factors, cell, strict=True)]
            found.append(Coefficient("_".join([own.stem, *labels]), (*own.numbers, *levels), title=own.title))
    return found


def _identifying(factors: tuple[Factor, ...], title: str, response: Response) -> tuple[Factor, ...]:
    """The factors that tell the groups apart: only the inner one, if its labels are not used again."""
    count = len(np.unique(np.column_stack([each.codes for each in factors]), axis=0))
    if count < 2:
        raise refusal(f"'{title}' has only one group")
    if count == len(response.values) and "sigma" in response.family.others:
        raise refusal(f"'{title}' has a group for each row, so its effects cannot be told from the noise")
    for each in reversed(factors):
        if len(np.unique(each.codes)) == count:
            return (each,)
    if (cells := math.prod(len(each.levels) for each in factors)) > max(limits.MATRIX_ORDER, 10 * count):
        problem = f"'{title}' has {cells:,} combinations, of which only {count:,} occur"
        raise refusal(problem, "Give the groups a column of their own in the data.")
    return factors
