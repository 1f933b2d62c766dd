"""A call of a distribution, before its batch axes are lined up with those of its value."""

import ast
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mhcli.arrays import Shape
from mhcli.distributions import DISTRIBUTIONS, Distribution
from mhcli.distributions.base import all_of
from mhcli.distributions.censored import Censored
from mhcli.distributions.circular import CircularUniform
from mhcli.distributions.compound import Mixture, Truncated
from mhcli.distributions.ordered import Ordered
from mhcli.distributions.written import Written
from mhcli.distributions.zero_sum import Icar, SumToZero
from mhcli.distributions.zeros import Hurdle, ZeroInflated
from mhcli.errors import InputError, suggest
from mhcli.graph.graph import ZERO_SLOT, Graph
from mhcli.graph.interpreter import constant_value
from mhcli.graph.nodes import Node, common_shape, data, log, slots, where
from mhcli.language.functions import shape_from
from mhcli.language.parser import bind, called, names_in, shown
from mhcli.language.values import Item, Labels, Lowers, Scope, broadcast_shape, describe_shape, merged_labels, padded

# Those that are made of other distributions or of a function, with the rank of each argument.
_COMPOUND = {
    "mixture": {"weights": 1, "components": 0},
    "zero_inflated": {"p": 0, "dist": 0},
    "hurdle": {"p": 0, "dist": 0},
    "censored": {"dist": 0},
    "density": {"f": 0},
}
NAMES = (*DISTRIBUTIONS, *_COMPOUND)
CENSORING = ("right_if", "left_if", "upto")
TIES: dict[str, Callable[[Distribution, int], Distribution]] = {"ordered": Ordered, "sum_to_zero": SumToZero}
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
    "car_normal": "icar",
    "multi_normal": "mvnormal",
    "t": "student_t",
}
# Each level of truncated mixtures multiplies the size of the formula.
_MIXTURE_DEPTH = 2


def distribution_name(tree: ast.expr) -> str | None:
    return name if (name := called(tree)) in NAMES else None


def components_of(tree: ast.expr) -> list[ast.expr]:
    """The distributions that stand directly inside one."""
    if not isinstance(tree, ast.Call) or (name := distribution_name(tree)) not in _COMPOUND:
        return []
    given = dict(zip(_COMPOUND[name], tree.args, strict=False)) | {each.arg: each.value for each in tree.keywords}
    return [given["dist"]] if "dist" in given else getattr(given.get("components"), "elts", [])


def signature(name: str) -> tuple[Mapping[str, int], Mapping[str, str]]:
    """A distribution's parameters with their ranks, and the parameter that each other keyword stands for."""
    kind = DISTRIBUTIONS.get(name)
    return (kind.parameters, kind.alternatives) if kind else (_COMPOUND[name], {})


def is_discrete(tree: ast.expr) -> bool:
    """From the syntax alone, for a variable that is used before its statement can be lowered."""
    if components := components_of(tree):
        return is_discrete(components[0])
    if (name := distribution_name(tree)) == "density" and isinstance(tree, ast.Call):
        stated = (bool(getattr(each.value, "value", False)) for each in tree.keywords if each.arg == "discrete")
        return next(stated, hasattr(tree, "observes_counts"))
    return name in DISTRIBUTIONS and name != "choice" and DISTRIBUTIONS[name].discrete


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
    # The class to build, unless it is made of others.
    kind: type[Distribution] | None = None
    # The keyword that ties the elements of a vector, if one does.
    tie: str | None = None
    # The number of the first category, or of the first node.
    first: int = 0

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
        components = [each.build(batch_ndim) for each in self.components]
        if self.kind is not None:
            base = self.kind(self.graph, **nodes)
            base.first = self.first
        elif self.name == "mixture":
            base = Mixture(self.graph, nodes["weights"], components)
        elif self.name == "censored":
            base = Censored(components[0], **nodes)
        else:
            base = (Hurdle if self.name == "hurdle" else ZeroInflated)(nodes["p"], *components)
        if isinstance(base, Icar) and self.shape:
            base.size = self.shape[-1]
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
        """`logpdf`, `logcdf`, `logccdf` or `icdf` at a value."""
        distribution = self.for_value(x.shape)
        shape = broadcast_shape([self.value_shape, x.shape])
        value, batch = padded(x.node, len(shape)), shape[: len(shape) - len(self.event)]
        if function == "logpdf":
            result = distribution.logpdf(distribution.within_turn(value))
        elif self.event:
            raise InputError(f"{function} needs a univariate distribution, and {self.name} is not one")
        elif function == "icdf":
            result = self._quantile(distribution, value)
        else:
            valid = all_of([holds for holds, _ in distribution.conditions()])
            result = distribution.log_tail(value, upper=function == "logccdf") + where(valid, 0.0, math.nan)
        result = result.with_shape(common_shape([result.shape, (value.shape[0], *batch)]))
        return Item(result, x.labels if x.shape == batch else ())

    def _quantile(self, distribution: Distribution, p: Node) -> Node:
        """It is found by bisection, which has no gradient."""
        tail = distribution.log_tail(p, upper=False)
        if not p.is_data or not all(item.node.is_data for item in self._every_argument()):
            raise InputError("icdf takes data, and not parameters")
        if not ((p.table > 0) & (p.table < 1)).all():
            raise InputError("the probability of icdf must lie between 0 and 1")
        unknown, is_upper = data(math.nan).with_shape(common_shape([tail.shape, p.shape])), p > 0.5
        with self.graph.temporarily():
            found = distribution.quantile(log(where(is_upper, 1 - p, p)), is_upper, unknown)
            return data(constant_value(self.graph, found), found.kind)

    def _every_argument(self) -> list[Item]:
        inner = (item for each in self.components for item in each._every_argument())
        return [*self.args.values(), *self.cuts.values(), *inner]


@dataclass
class WrittenDraft(Draft):
    """Of `density`. Its function's result has a number for each event, so only a value can tell what an event is."""

    function: Callable[[Item], Item] = field(kw_only=True)
    is_discrete: bool = field(kw_only=True)
    reads_value: bool = field(kw_only=True)

    def _result_at(self, shape: Shape) -> Shape:
        with self.graph.set_aside():
            return self.function(Item(slots(np.full((1, *shape), ZERO_SLOT)))).shape

    @cached_property
    def batch(self) -> Shape:
        try:
            own = self._result_at(())
        except InputError:  # It takes a vector.
            own = ()
        return broadcast_shape([own, *(each.shape for each in self.cuts.values())], "the arguments of density")

    @cached_property
    def event(self) -> Shape:
        return ()

    def for_value(self, shape: Shape) -> Distribution:
        if self.reads_value and len(result := self._result_at(shape)) < len(shape):
            if result != shape[: len(result)]:
                raise InputError(f"the function gives {describe_shape(result)} for a value of {describe_shape(shape)}")
            self.batch, self.event, self.value_shape = result, shape[len(result) :], shape
        return super().for_value(shape)

    def build(self, batch_ndim: int) -> Distribution:
        def log_density(x: Node) -> Node:
            result = self.function(Item(x))
            if self.reads_value and result.ndim < x.ndim - 1 - len(self.event):
                raise InputError(
                    "inside another distribution, the function of density must give a number for each value"
                )
            return padded(result.node, batch_ndim)

        batch = (self.scope.rows, *[1] * (batch_ndim - len(self.batch)), *self.batch)
        ends = {key: padded(item.node, batch_ndim + len(self.event)) for key, item in self.cuts.items()}
        return Written(self.graph, log_density, batch, self.event, self.is_discrete, **ends)


def read_draft(lowering: Lowers, tree: ast.expr, scope: Scope, is_statement: bool = False, depth: int = 1) -> Draft:
    """Only the distribution of a statement may have the keywords that tie a vector's elements."""
    name = distribution_name(tree)
    if name is None or not isinstance(tree, ast.Call):
        raise _no_distribution(tree)
    if name == "density":
        return _read_written(lowering, tree, scope, is_statement)
    kind = DISTRIBUTIONS.get(name)
    parameters, alternatives = signature(name)
    keywords = [*CENSORING] if name == "censored" else ["lower", "upper", "shape", *TIES, "circular"]
    bound = bind(tree, name, list(parameters), [*alternatives, *keywords])
    for parameter in parameters:
        given = [key for key in bound if alternatives.get(key, key) == parameter]
        if len(given) > 1:
            raise InputError(f"{name} takes only one of {' and '.join(given)}")
        if not given and not (kind and parameter in kind.optional):
            raise InputError(f"{name}({', '.join(parameters)}) is missing its {parameter}")
    shape, cuts, tie = _common_keywords(lowering, bound, scope, parameters, is_statement)
    if "circular" in bound:
        is_circular = lowering.number(bound.pop("circular"), scope).flag("circular")
        if is_circular != (name == "von_mises") and name != "uniform":
            raise InputError("circular= is for uniform, and von_mises is always circular")
        kind = CircularUniform if is_circular and name == "uniform" else kind
    components = _components(lowering, name, bound, scope, depth) if name in _COMPOUND else []
    if name == "censored" and not bound:
        raise InputError(
            "censored needs right_if=, left_if= or upto=", hint="Write censored(dist, right_if=event == 0)."
        )
    args, ranks = {}, {key: parameters.get(alternatives.get(key, key), 0) for key in bound}
    for key, value in bound.items():
        item = lowering.number(value, replace(scope, reads_gaps=True) if key == "upto" else scope)
        if key == "mean" and item.ndim < ranks[key]:
            item = Item(padded(item.node, 1))
        if item.ndim < ranks[key] or 0 in item.shape[item.ndim - ranks[key] :]:
            need = "a list" if ranks[key] == 1 else "a matrix"
            raise InputError(f"the {key} of {name} must be {need}, but it is {describe_shape(item.shape)}")
        args[key] = item
    first = 0 if hasattr(tree, "observes_levels") else lowering.first_index
    return Draft(lowering.graph, scope, name, args, ranks, cuts, shape, components, kind, tie, first)


def _no_distribution(tree: ast.expr) -> InputError:
    written = getattr(tree, "written", tree)
    if written is not tree and isinstance(written, ast.Call):
        arguments = ", ".join([called(written) or "", *map(shown, written.args)])
        return InputError(
            f"'{called(written)}' is a function", hint=f"If it is a log density, write density({arguments})."
        )
    if name := called(tree):
        other = _ELSEWHERE.get(name)
        hint = f"Did you mean '{other}'? Check its arguments." if other else suggest(name, NAMES)
        return InputError(f"'{name}' is not a distribution", hint=hint)
    bare = isinstance(tree, ast.Name) and tree.id in NAMES
    return InputError(f"'{shown(tree)}' is not a distribution", hint=f"Write {shown(tree)}(...)." if bare else None)


def _common_keywords(
    lowering: Lowers, bound: dict[str, ast.expr], scope: Scope, parameters: Collection[str], is_statement: bool
) -> tuple[Shape | None, dict[str, Item], str | None]:
    """The shape, the bounds and the tie, which are taken out of `bound`."""
    shape = shape_from(lowering.number(bound.pop("shape"), scope)) if "shape" in bound else None
    ends = [key for key in bound if key in ("lower", "upper") and key not in parameters]
    ties = [key for key in TIES if key in bound and lowering.number(bound.pop(key), scope).flag(key)]
    if ties[1:]:
        raise InputError("a vector cannot be both ordered and sum_to_zero")
    if ties and not is_statement:
        raise InputError(f"{ties[0]}= belongs to the outermost distribution of a statement that declares a parameter")
    return shape, {key: lowering.number(bound.pop(key), scope) for key in ends}, next(iter(ties), None)


def _components(lowering: Lowers, name: str, bound: dict[str, ast.expr], scope: Scope, depth: int) -> list[Draft]:
    listed = bound.pop("components") if name == "mixture" else ast.List([bound.pop("dist")])
    if not isinstance(listed, ast.List | ast.Tuple) or not listed.elts:
        hint = "For many alike, write 'logp += logsumexp(log(w) + logpdf(normal(m, s), y[:, None]), axis=1)'."
        raise InputError("the components of a mixture must be a list of distributions, written out", hint=hint)
    if depth > _MIXTURE_DEPTH:
        raise InputError(f"mixtures can be nested only {_MIXTURE_DEPTH} deep", hint="Multiply the weights out.")
    components = [read_draft(lowering, each, scope, depth=depth + (name != "censored")) for each in listed.elts]
    if any(each.name == "censored" for each in components):
        raise InputError(f"censored cannot stand inside {name}", hint="Put it outside.")
    if any(each.shape is not None for each in components):
        raise InputError(f"give shape= to the {name}, not to its components")
    return components


def _read_written(lowering: Lowers, tree: ast.expr, scope: Scope, is_statement: bool) -> Draft:
    call = lowering.inlined(tree, scope)
    if not isinstance(call, ast.Call) or not call.args or not isinstance(function := call.args[0], ast.Lambda):
        raise InputError("'density' is a Python function here, and not a distribution")
    bound = bind(ast.Call(call.func, [], call.keywords), "density", (), ["lower", "upper", "shape", "discrete", *TIES])
    shape, cuts, tie = _common_keywords(lowering, bound, scope, (), is_statement)
    arguments = [lowering.lower(each, scope) for each in call.args[1:]]
    return WrittenDraft(
        *(lowering.graph, scope, "density", {}, {}, cuts, shape),
        tie=tie,
        function=lambda x: lowering.applied(function, [x, *arguments], scope),
        is_discrete=lowering.number(bound["discrete"], scope).flag("discrete") if bound else is_discrete(call),
        reads_value=function.args.args[0].arg in names_in(function.body),
    )
