"""The functions of JAGS and WinBUGS, as JAGS 4.3 computes them."""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import reduce

from mhcli.bugs.code import ATOM, COMPARISON, PRODUCT, SIGNED, SUM, Code, call, operation, total
from mhcli.bugs.distributions import FAMILIES, canonical, check_arity, family_of
from mhcli.errors import InputError, suggest

# Functions that the language lacks. A spec defines those that it uses.
_HELPERS = {
    "sinh": "sinh(x) = (expm1(x) - expm1(-x)) / 2",
    "cosh": "cosh(x) = (exp(x) + exp(-x)) / 2",
    "arcsinh": "arcsinh(x) = where(x < 0, -1, 1) * log1p(abs(x) + x**2 / (1 + sqrt(1 + x**2)))",
    "arccosh": "arccosh(x) = log(x + sqrt(x - 1) * sqrt(x + 1))",
    "arctanh": "arctanh(x) = (log1p(x) - log1p(-x)) / 2",
    "trunc": "trunc(x) = where(x < 0, ceil(x), floor(x))",
    "order": "order(x) = [sum((rank(x) == k) * range(1, len(x) + 1)) for k in 1:len(x)]",
    "rank": "rank(x) = [sum(x[1:k] <= x[k]) + sum(x[k + 1:] < x[k]) for k in 1:len(x)]",
    "normal_mixture": (
        "normal_mixture(y, mu, tau, p) = logsumexp(log(p / sum(p)) + logpdf(normal(mu, precision=tau), y))"
    ),
    "scaled_gamma": "scaled_gamma(tau, s, df) = logpdf(fisher_f(df, 1), tau * s**2) + 2 * log(s)",
}
_AS_THEY_ARE = "abs exp log sqrt sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arccosh arctanh logit trunc"
_RENAMED = {name: name for name in _AS_THEY_ARE.split()}
_RENAMED |= {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
_RENAMED |= {"ilogit": "expit", "phi": "ndtr", "probit": "ndtri", "loggam": "lgamma"}
_RENAMED |= {"inverse": "inv", "mexp": "expm"}
# The number of arguments, the template, how tightly it binds, and its rank, unless that is the arguments' own.
_TEMPLATES: dict[str, tuple[int, str, int, int | None]] = {
    **{name: (1, f"{ours}({{0}})", ATOM, None) for name, ours in _RENAMED.items()},
    **{name: (1, f"{name}({{0:vector}})", ATOM, 1) for name in ("sort", "rank", "order")},
    "cloglog": (1, "log(-log1p(-{0:signed}))", ATOM, None),
    "icloglog": (1, "-expm1(-exp({0}))", SIGNED, None),
    "logfact": (1, "lgamma({0:sum} + 1)", ATOM, None),
    # JAGS takes every half upwards, whatever its manual says.
    "round": (1, "floor({0:sum} + 0.5)", ATOM, None),
    "step": (1, "{0:sum} >= 0", COMPARISON, None),
    "equals": (2, "{0:sum} == {1:sum}", COMPARISON, None),
    "ifelse": (3, "where({0}, {1}, {2})", ATOM, None),
    "mean": (1, "mean({0})", ATOM, 0),
    "sd": (1, "std({0}, ddof=1)", ATOM, 0),
    "logdet": (1, "logdet({0})", ATOM, 0),
    "interp.lin": (3, "interp({0}, {1:vector}, {2:vector})", ATOM, 0),
    "dround": (2, "round({0}, {1})", ATOM, None),
    "ranked": (2, "sort({0:vector})[{1}]", ATOM, 0),
}
# A number is a matrix of order 1.
_OF_A_NUMBER = {"inverse": "(1 / {0:signed})", "logdet": "log({0})", "mexp": "exp({0})"}
_REFUSED = {
    "cut": "cut() stops the flow of information, which no posterior density does",
    **dict.fromkeys(("deviance", "cumulative", "density"), "functions of a node's own distribution are not translated"),
}


def every_helper() -> list[str]:
    return list(_HELPERS.values())


def helpers_for(statements: Iterable[str]) -> list[str]:
    """The definitions of the functions that these statements call."""
    text, found = "\n".join(statements), []
    for name, definition in _HELPERS.items():  # Each comes before those that it calls.
        if re.search(rf"\b{name}\(|density\({name},", text):
            found.append(definition)
            text += definition
    return found


def _reduced(name: str, arguments: Sequence[Code]) -> list[Code]:
    return [call(name, each, rank=0) if each.rank else each for each in arguments]


def _extreme(name: str) -> Callable[[Sequence[Code]], Code]:
    return lambda arguments: reduce(lambda a, b: call(f"{name}imum", a, b), _reduced(name, arguments))


def _flattened(array: Code) -> Code:
    """Column by column."""
    result = Code(f"{array:atom}.T") if array.rank > 1 else array
    for _ in range(array.rank - 1):
        result = call("concatenate", result, rank=1)
    return result


def _combined(arguments: Sequence[Code]) -> Code:
    if len(arguments) == 1:
        return _flattened(arguments[0])
    listed = Code(f"[{', '.join(_flattened(each).text for each in arguments)}]", ATOM, 1)
    return call("concatenate", listed) if any(each.rank for each in arguments) else listed


def _inner_product(a: Code, b: Code) -> Code:
    if a.rank == b.rank == 1:
        return Code(operation(a, "@", b, PRODUCT).text, PRODUCT)
    return _reduced("sum", [total([a, b], "*")])[0]


def _repeated(values: Code, times: Code) -> Code:
    """As in R, one count repeats the whole vector."""
    if values.rank and not times.rank:
        return Code(f"concatenate(repeat([{values:vector}], {times}, axis=0))", ATOM, 1)
    return Code(f"repeat({values:vector}, {times})", ATOM, 1)


def _interval(value: Code, cutpoints: Code) -> Code:
    return _reduced("sum", [operation(value, ">", cutpoints, COMPARISON)])[0]


def _transposed(array: Code) -> Code:
    """JAGS does not tell a row from a column."""
    return Code(f"{array:atom}.T", ATOM, array.rank) if array.rank > 1 else array


_OF_ANY_NUMBER: dict[str, Callable[[Sequence[Code]], Code]] = {
    "c": _combined,
    "max": _extreme("max"),
    "min": _extreme("min"),
    "sum": lambda arguments: total(_reduced("sum", arguments)),
    "prod": lambda arguments: total(_reduced("prod", arguments), "*"),
    "dsum": total,
}
_OTHERS: dict[str, tuple[int, Callable[..., Code]]] = {
    "inprod": (2, _inner_product),
    "rep": (2, _repeated),
    "dinterval": (2, _interval),
    "t": (1, _transposed),
}


def applied(name: str, arguments: Sequence[Code]) -> Code:
    if name == "rank" and len(arguments) == 2:  # WinBUGS's
        return Code("sum({0:sum} <= {0:atom}[{1}])".format(*arguments))
    if name in _OF_A_NUMBER and len(arguments) == 1 and not arguments[0].rank:
        return Code(_OF_A_NUMBER[name].format(*arguments))
    if name in _TEMPLATES:
        arity, template, binding, rank = _TEMPLATES[name]
        check_arity(name, arity, len(arguments))
        return Code(template.format(*arguments), binding, max(x.rank for x in arguments) if rank is None else rank)
    if name in _OTHERS:
        check_arity(name, _OTHERS[name][0], len(arguments))
        return _OTHERS[name][1](*arguments)
    if name in _OF_ANY_NUMBER:
        if not arguments:
            raise InputError(f"{name} is given no arguments")
        return _OF_ANY_NUMBER[name](arguments)
    if name in _REFUSED:
        raise InputError(_REFUSED[name])
    kind, stem = ("logdensity", name.partition(".")[2]) if name.startswith("logdensity.") else (name[0], name[1:])
    if kind in ("logdensity", "d", "p", "q") and canonical(f"d{stem}") in FAMILIES:
        check_arity(name, FAMILIES[canonical(f"d{stem}")].arity + 1, len(arguments))
        return _of_distribution(name, kind, canonical(f"d{stem}"), arguments[0], arguments[1:])
    hint = suggest(name, [*_TEMPLATES, *_OTHERS, *_OF_ANY_NUMBER, "pow", "length", "dim"])
    raise InputError(f"'{name[:40]}' is not a function that can be translated", hint=hint)


def _of_distribution(name: str, kind: str, distribution: str, x: Code, parameters: Sequence[Code]) -> Code:
    """The density, the distribution function or the quantile function."""
    family = family_of(distribution, len(parameters))
    rank = 0 if family.rank or distribution in ("dcat", "dnormmix") else max(each.rank for each in (x, *parameters))
    if family.mixing or distribution in ("dsample", "car.normal") or (kind in "pq" and not family.has_tails):
        raise InputError(f"{name} cannot be translated, since it has no closed form")
    if kind == "q" and family.quantile:
        return Code(family.quantile.format(*parameters, p=x), SUM, rank)
    function = {"logdensity": "logpdf", "d": "logpdf", "p": "logcdf", "q": "icdf"}[kind]
    result = Code(f"{function}({family.call(parameters)}, {x})", ATOM, rank)
    return call("exp", result) if kind in "dp" else result
