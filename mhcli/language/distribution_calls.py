"""A call of a distribution, before its batch axes are lined up with those of its value."""

import ast
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mhcli.arrays import Shape
from mhcli.distributions import DISTRIBUTIONS, Distribution
from mhcli.distributions.base import all_of
from mhcli.distributions.compound import Mixture, Truncated
from mhcli.errors import InputError, suggest
from mhcli.graph.graph import Graph
from mhcli.graph.nodes import common_shape, where
from mhcli.language.functions import shape_from
from mhcli.language.parser import shown
from mhcli.language.values import Item, Labels, Scope, broadcast_shape, describe_shape, merged_labels, padded

NAMES = (*DISTRIBUTIONS, "mixture")
# What BUGS, JAGS and Stan call them.
_ELSEWHERE = {
    "N": "normal",
    "dbern": "bernoulli",
    "dbin": "binomial",
    "dcat": "categorical",
    "ddirch": "dirichlet",
    "dexp": "exponential",
    "dmnorm": "mvnormal",
    "dnorm": "normal",
    "double_exponential": "laplace",
    "dpois": "poisson",
    "dt": "student_t",
    "dunif": "uniform",
    "dweib": "weibull",
    "gaussian": "normal",
    "multi_normal": "mvnormal",
    "t": "student_t",
}
# Each level of truncated mixtures multiplies the size of the formula.
_MIXTURE_DEPTH = 2


def bind(call: ast.Call, name: str, positional: Sequence[str], keywords: Sequence[str] = ()) -> dict[str, ast.expr]:
    """A call's arguments by name."""
    if len(call.args) > len(positional):
        raise InputError(f"{name}({', '.join(positional)}) is given {len(call.args)} arguments")
    bound = dict(zip(positional, call.args, strict=False))
    for keyword in call.keywords:
        known = list(dict.fromkeys([*positional, *keywords]))
        if keyword.arg not in known:
            hint = suggest(keyword.arg or "", known) or f"It takes {', '.join(known)}."
            raise InputError(f"{name} has no argument '{(keyword.arg or '**').removesuffix('_ǂ')}'", hint=hint)
        if keyword.arg in bound:
            raise InputError(f"{name} is given {keyword.arg} twice")
        bound[keyword.arg] = keyword.value
    return bound


def distribution_name(tree: ast.expr) -> str | None:
    name = tree.func.id if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name) else None
    return name if name in NAMES else None


def signature(name: str) -> tuple[Mapping[str, int], Mapping[str, str]]:
    """A distribution's parameters with their ranks, and the parameter that each other keyword stands for."""
    kind = DISTRIBUTIONS.get(name)
    return (kind.parameters, kind.alternatives) if kind else ({"weights": 1, "components": 0}, {})


def is_discrete(tree: ast.expr) -> bool:
    """From the syntax alone, for a variable that is used before its statement can be lowered."""
    named = [name for node in ast.walk(tree) if isinstance(node, ast.expr) and (name := distribution_name(node))]
    first = next((name for name in named if name != "mixture"), None)
    return first is not None and first != "choice" and DISTRIBUTIONS[first].discrete


@dataclass
class Draft:
    graph: Graph
    scope: Scope
    name: str
    args: dict[str, Item]
    ranks: dict[str, int]
    cuts: dict[str, Item]
    shape: Shape | None
    components: list["Draft"] = field(default_factory=list)
    # The class to build, where it is not that of the name.
    kind: type[Distribution] | None = None

    @cached_property
    def batch(self) -> Shape:
        """What the arguments broadcast to."""
        shapes = [item.shape[: item.ndim - self.ranks.get(key, 0)] for key, item in (self.args | self.cuts).items()]
        return broadcast_shape([*shapes, *(each.batch for each in self.components)], f"the arguments of {self.name}")

    @cached_property
    def event(self) -> Shape:
        return self.build(len(self.batch)).event_shape

    @cached_property
    def value_shape(self) -> Shape:
        natural = (*self.batch, *self.event)
        if self.shape is None:
            return natural
        split = len(self.shape) - len(self.event)
        if self.shape[max(split, 0) :] != self.event:
            hint = f"shape= is that of the whole variable, such as ({', '.join(['n', *map(str, self.event)])})."
            raise InputError(f"shape= must end in that of one {self.name}, {describe_shape(self.event)}", hint=hint)
        if broadcast_shape([natural, self.shape], "the arguments and shape=") != self.shape:
            raise InputError(f"the arguments have {describe_shape(natural)}, which is larger than shape=")
        return self.shape

    @property
    def labels(self) -> Labels:
        if self.event or self.shape not in (None, self.batch):
            return ()
        return merged_labels([Item.of(0), *(item for key, item in self.args.items() if not self.ranks[key])])

    def build(self, batch_ndim: int) -> Distribution:
        nodes = {key: padded(item.node, batch_ndim + self.ranks[key]) for key, item in self.args.items()}
        if self.name == "mixture":
            components = [each.build(batch_ndim) for each in self.components]
            base: Distribution = Mixture(self.graph, nodes["weights"], components)
        else:
            base = (self.kind or DISTRIBUTIONS[self.name])(self.graph, **nodes)
        cuts = {key: padded(item.node, batch_ndim) for key, item in self.cuts.items()}
        return Truncated(base, cuts.get("lower"), cuts.get("upper")) if cuts else base

    def for_value(self, shape: Shape) -> Distribution:
        """The distribution of a value of this shape, with the arguments that are data checked."""
        ndim = len(shape) - len(self.event)
        if ndim < 0 or shape[ndim:] != self.event:
            raise InputError(
                f"one {self.name} has {describe_shape(self.event)}, but the value has {describe_shape(shape)}"
            )
        broadcast_shape([self.value_shape, shape], f"the value and the arguments of {self.name}")
        distribution = self.build(max(ndim, len(self.batch)))
        for holds, message in distribution.conditions():
            if holds.is_data and self.scope.active.is_data:
                holds = holds | ~padded(self.scope.active, holds.ndim - 1)
                if holds.size and not holds.table.all():
                    position = np.argwhere(holds.array == 0)[0]
                    at = self.scope.describe_position(position) if holds.table.ndim else ""
                    raise InputError(f"for {self.name}, {message}{at}")
        return distribution

    def evaluate(self, function: str, x: Item) -> Item:
        """`logpdf`, `logcdf` or `logccdf` at a value."""
        distribution = self.for_value(x.shape)
        shape = broadcast_shape([self.value_shape, x.shape])
        value, batch = padded(x.node, len(shape)), shape[: len(shape) - len(self.event)]
        if function == "logpdf":
            result = distribution.logpdf(value)
        elif self.event:
            raise InputError(f"{function} needs a univariate distribution, and {self.name} is not one")
        else:
            valid = all_of([holds for holds, _ in distribution.conditions()])
            result = distribution.log_tail(value, upper=function == "logccdf") + where(valid, 0.0, math.nan)
        result = result.with_shape(common_shape([result.shape, (value.shape[0], *batch)]))
        return Item(result, x.labels if x.shape == batch else ())


def read_draft(graph: Graph, tree: ast.expr, scope: Scope, lower: Callable[[ast.expr], Item], depth: int = 1) -> Draft:
    name = distribution_name(tree)
    if name is None or not isinstance(tree, ast.Call):
        if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name):
            other = _ELSEWHERE.get(tree.func.id)
            hint = f"Did you mean '{other}'? Check its arguments." if other else suggest(tree.func.id, NAMES)
            raise InputError(f"'{tree.func.id}' is not a distribution", hint=hint)
        bare = isinstance(tree, ast.Name) and tree.id in NAMES
        raise InputError(f"'{shown(tree)}' is not a distribution", hint=f"Write {shown(tree)}(...)." if bare else None)
    kind = DISTRIBUTIONS.get(name)
    parameters, alternatives = signature(name)
    bound = bind(tree, name, list(parameters), [*alternatives, "lower", "upper", "shape"])
    for parameter in parameters:
        given = [key for key in bound if alternatives.get(key, key) == parameter]
        if len(given) > 1:
            raise InputError(f"{name} takes only one of {' and '.join(given)}")
        if not given and not (kind and parameter in kind.optional):
            raise InputError(f"{name}({', '.join(parameters)}) is missing its {parameter}")
    shape = shape_from(lower(bound.pop("shape"))) if "shape" in bound else None
    ends = [key for key in bound if key in ("lower", "upper") and key not in parameters]
    cuts = {key: lower(bound.pop(key)) for key in ends}
    components = []
    if kind is None:
        listed = bound.pop("components")
        if not isinstance(listed, ast.List | ast.Tuple) or not listed.elts:
            hint = "For many alike, write 'logp += logsumexp(log(w) + logpdf(normal(m, s), y[:, None]), axis=1)'."
            raise InputError("the components of a mixture must be a list of distributions, written out", hint=hint)
        if depth > _MIXTURE_DEPTH:
            raise InputError(f"mixtures can be nested only {_MIXTURE_DEPTH} deep", hint="Multiply the weights out.")
        components = [read_draft(graph, each, scope, lower, depth + 1) for each in listed.elts]
        if any(each.shape is not None for each in components):
            raise InputError("give shape= to the mixture, not to its components")
    args, ranks = {}, {key: parameters[alternatives.get(key, key)] for key in bound}
    for key, value in bound.items():
        item = lower(value)
        if key == "mean" and item.ndim < ranks[key]:
            item = Item(padded(item.node, 1))
        if item.ndim < ranks[key] or 0 in item.shape[item.ndim - ranks[key] :]:
            need = "a list" if ranks[key] == 1 else "a matrix"
            raise InputError(f"the {key} of {name} must be {need}, but it is {describe_shape(item.shape)}")
        args[key] = item
    return Draft(graph, scope, name, args, ranks, cuts, shape, components)
