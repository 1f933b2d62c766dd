"""Arguments that mean something else in BUGS, JAGS or a textbook. Naming the argument says that it is meant."""

import ast
import re
from collections.abc import Iterator

import numpy as np

from mhcli.graph.nodes import walk
from mhcli.language.distribution_calls import distribution_name
from mhcli.language.parser import Statement, called, root_of, shown
from mhcli.model.slips.probe import probed
from mhcli.model.slips.target import Target, at

# The keyword that each one's second argument has.
_SPREADS = {"normal": "sd", "lognormal": "sdlog", "mvnormal": "cov"}
# The inverse link that each applies itself, to its last argument.
_LINKS = {
    "bernoulli_logit": "expit",
    "binomial_logit": "expit",
    "bernoulli_probit": "ndtr",
    "poisson_log": "exp",
    "categorical_logit": "softmax",
}
_AN_SD = r"(?:sigma|sd|σ)\w*|s"
# BUGS's vague precisions are this or less.
_VAGUE = 1e-3
# The least shift of an argument that matters, as a share of the data's spread or of 1, whichever is less.
_FELT = 0.1


def warnings(target: Target) -> Iterator[str]:
    kinds = _spread_kinds(target)
    for statement, tree in target.expressions():
        if not isinstance(tree, ast.Call) or tree not in target.record.drafts or not tree.args:
            continue
        name = distribution_name(tree) or ""
        if name in _SPREADS and len(tree.args) == 2:
            message = _wrong_spread(target, name, tree.args[1], kinds) or _pinned(target, statement, tree)
        elif name in ("student_t", "neg_binomial"):
            message = _in_order_of_bugs(target, statement, tree)
        else:
            message = _linked_twice(target, name, tree.args[-1])
        if message:
            yield at(statement, message)


def _spread_kinds(target: Target) -> dict[str, str]:
    """The variables that the target's own definitions show to be a precision or a variance."""
    kinds = {name: "precision" for name in target.names.about if re.fullmatch(r"prec(ision)?(_\w*|\d*)", name)}
    for each in target.statements:
        if each.kind != "define" or each.name is None or len(target.nodes[each]) > 40:
            continue
        formula = re.sub(r"\[.*?\]|\s|(?<=\d)\.0\b", "", ast.unparse(each.right))
        if re.fullmatch(r"1/\w+\*\*2|\w+\*\*\(?-2\)?|1/\((\w+)\*\1\)|1/(\w+)/\2", formula) and target.reads[each]:
            kinds[each.name] = "precision"
        elif found := re.fullmatch(r"1/sqrt\((\w+)\)|sqrt\(1/(\w+)\)|(\w+)\*\*\(?-0\.5\)?", formula):
            kinds[found[found.lastindex or 0]] = "precision"
        elif re.fullmatch(rf"_?(?:{_AN_SD}|(?:cov|var)\w*)", each.name, re.IGNORECASE):
            if found := re.fullmatch(r"1/(\w+)|inv\((\w+)\)", formula):
                kinds[found[found.lastindex or 0]] = "precision"
            elif found := re.fullmatch(r"sqrt\((\w+)\)", formula):
                kinds[found[1]] = "variance"
    return kinds


def _wrong_spread(target: Target, name: str, spread: ast.expr, kinds: dict[str, str]) -> str | None:
    kind, text = kinds.get(target.source(root_of(spread)) or ""), shown(spread)
    formula = re.sub(r"\[.*?\]|\s", "", shown(target.expanded(spread)))
    if name != "mvnormal" and re.fullmatch(rf"(?:{_AN_SD})\*\*2", formula):
        kind = "variance"
    elif name != "mvnormal" and re.fullmatch(rf"1/(?:{_AN_SD})\*\*2", formula):
        kind = "precision"
    if kind is None or (name, kind) == ("mvnormal", "variance"):
        return None
    if name == "lognormal" and kind == "variance":
        remedy = f"sqrt({text})"
    else:
        remedy = f"{'var' if kind == 'variance' else kind}={text}"
    problem = f"'{text}' looks like a {kind}, but the second argument of {name} is its {_SPREADS[name]}."
    return f"{problem} Write {remedy}, or {_SPREADS[name]}={text} if that is meant."


def _pinned(target: Target, statement: Statement, call: ast.Call) -> str | None:
    """A prior like BUGS's dnorm(0, 0.001), on a parameter that at so small a size moves no distribution."""
    match call:
        case ast.Call(func=ast.Name(id="normal"), args=[ast.Constant(value=0), ast.Constant(value=float() as sd)]):
            name = statement.name or ""
        case _:
            return None
    if sd > _VAGUE or call is not statement.right or name not in target.parameters & target.informed:
        return None
    users = [each for each in target.statements if each.kind != "define" and name in target.behind(target.reads[each])]
    # In a series, as its drift, a small number adds up.
    if any(each.kind != "sample" or each.name in target.behind(target.reads[each]) for each in users):
        return None
    seen = [each.value for each in target.names.factors if each.role == "likelihood" and each.value is not None]
    tables = [leaf.table for leaf in walk(*seen) if leaf.is_data and leaf.kind != "bool"]
    spreads = [np.std(each) or np.abs(each).max() for each in tables]
    least, moved = _FELT * min([1, *spreads]), (target.names.variables[name].free, sd)
    for draft in (target.record.drafts[each.right] for each in users if each.right in target.record.drafts):
        shifts = (np.abs(np.diff(probed(target, item.node, moved))) for item in draft.args.values())
        if draft.components or not spreads or not all((each < least).all() for each in shifts):
            return None
    problem = f"an sd of {sd:g} holds '{name}' at 0. BUGS's dnorm takes a precision."
    return f"{problem} Write precision={sd:g} for a vague prior, or sd={sd:g} if that is meant."


def _in_order_of_bugs(target: Target, statement: Statement, call: ast.Call) -> str | None:
    """Told by a first argument whose range does not suit it."""
    first = target.expanded(call.args[0])
    if called(call) == "student_t":
        terms = [first]
        while isinstance(terms[0], ast.BinOp) and isinstance(terms[0].op, ast.Add):
            terms[:1] = [terms[0].left, terms[0].right]
        is_location = any(target.support(each) == (-np.inf, np.inf) for each in terms)
        if not (is_location and len(call.args) == 3 and re.fullmatch(r"[\d.]+|df|nu|k|dof", shown(call.args[2]))):
            return None
        problem = f"'{shown(call.args[0])}' can be negative, but the first argument of student_t is its df."
        return f"{problem} BUGS's dt(mu, tau, k) is student_t(k, mu, precision=tau). If it is meant, name them."
    counts = target.values(target.source(root_of(statement.left))) if statement.left else None
    is_share = target.support(first) == (0, 1) or called(first) == "expit"
    if counts is None or not is_share or len(call.args) < 2 or not counts[counts == counts].sum() > 2 * counts.size:
        return None
    problem = f"'{shown(call.args[0])}' is below 1 and the counts are not, but neg_binomial takes the mean first."
    return f"{problem} BUGS's dnegbin(p, r) is neg_binomial(r * (1 - p) / p, r)."


def _linked_twice(target: Target, name: str, argument: ast.expr) -> str | None:
    if name not in _LINKS or called(target.expanded(argument)) != _LINKS[name]:
        return None
    plain = name.rpartition("_")[0]
    problem = f"{name} applies {_LINKS[name]} itself, and '{shown(argument)}' has had it already."
    return f"{problem} Write {plain}, or drop the {_LINKS[name]}."
