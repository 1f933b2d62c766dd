"""R's arithmetic in the spec's language, and names for what it computes."""

import re

from mhcli.errors import suggest
from mhcli.formula.syntax import Node, bound, refusal, shown
from mhcli.formula.table import Table
from mhcli.language.parser import identifier
from mhcli.spec.read_section import Mark
from mhcli.spec.starter import quoted

# How tightly each binds in the language.
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(9)
_OPERATORS = {
    **dict.fromkeys(("|", "||"), ("or", _OR)),
    **dict.fromkeys(("&", "&&"), ("and", _AND)),
    **{sign: (sign, _COMPARISON) for sign in ("==", "!=", "<", "<=", ">", ">=")},
    **{sign: (sign, _SUM) for sign in "+-"},
    "*": ("*", _PRODUCT),
    "/": ("/", _PRODUCT),
    "%%": ("%", _PRODUCT),
    "%/%": ("//", _PRODUCT),
    "^": ("**", _POWER),
}
_FUNCTIONS = {
    **{name: name for name in ("exp", "sqrt", "abs", "log10", "log1p", "expm1", "floor", "sin", "cos", "tan", "tanh")},
    **{name: name for name in ("logit", "mean", "median", "min", "max")},
    "ceiling": "ceil",
    "qlogis": "logit",
    "plogis": "expit",
    "asin": "arcsin",
    "acos": "arccos",
    "atan": "arctan",
}
_OF_TWO = {"pmin": "minimum", "pmax": "maximum"}
_WRAPPERS = ("(", "I", "as.numeric")
_CONSTANTS = {"pi": "pi", "TRUE": "1", "True": "1", "T": "1", "FALSE": "0", "False": "0", "F": "0"}
_WORDS = {"==": "is", "!=": "not", "!": "not", "<": "lt", "<=": "le", ">": "gt", ">=": "ge", "/": "per", "|": "or"}
_INSTEAD = {
    **dict.fromkeys(("s", "te", "ti", "t2", "ns", "rcs", "cr", "pspline"), "bs(x, df = 5) gives a spline."),
    **dict.fromkeys(("Error", "frailty", "cluster"), "A group effect is written (1 | g)."),
    **dict.fromkeys(("factor", "as.factor", "C", "relevel", "poly", "bs", "offset"), "It can only be a whole term."),
    "ordered": "As a predictor, write factor(x).",
    "interaction": "Write a:b.",
    "cut": "Write a condition for each class, as in I(x > 10).",
    "center": "Write scale(x, scale = FALSE).",
}


class Expressions:
    def __init__(self, table: Table) -> None:
        self.table = table
        self._spellings: dict[str, str] = {}

    def canonical(self, node: Node) -> Node:
        """With each column spelt as the formula first spells it."""
        if node.is_call("Q") and (name := bound(node, "name")["name"]).kind == "text":
            node = Node("name", name.word)
        if node.kind == "name" and (key := self.table.find(node.word)) is not None:
            return Node("name", self._spellings.setdefault(key, node.word))
        return Node(node.kind, node.word, tuple(map(self.canonical, node.args)))

    def column(self, node: Node) -> str | None:
        """The column, if the node is nothing more."""
        node = unwrapped(node)
        return self.table.key(node.word) if node.kind == "name" and not self._is_constant(node) else None

    def code(self, node: Node) -> str:
        return self._code(node)[0]

    def operand(self, node: Node) -> str:
        """In brackets, unless it can be multiplied as it is."""
        return self._within(node, _POWER)

    def is_condition(self, node: Node) -> bool:
        return self._code(node)[1] <= _COMPARISON

    def _is_constant(self, node: Node) -> bool:
        return node.word in _CONSTANTS and node.word not in self.table.keys

    def _within(self, node: Node, weakest: int) -> str:
        code, power = self._code(node)
        return code if power >= weakest else f"({code})"

    def _code(self, node: Node) -> tuple[str, int]:
        if node.kind == "name":
            key = self.column(node)
            return _CONSTANTS[node.word] if key is None else self.table.reference(key), _ATOM
        if node.kind in ("number", "text"):
            return node.word if node.kind == "number" else quoted(node.word), _ATOM
        if node.is_call(*_WRAPPERS):
            return self._code(bound(node, "x")["x"])
        if node.is_call("!"):
            return f"not {self._within(node.args[0], _NOT)}", _NOT
        if node.is_call("+", "-") and len(node.args) == 1:
            return node.word + self._within(node.args[0], _POWER), _SIGN
        if node.is_call(*_OPERATORS):
            sign, power = _OPERATORS[node.word]
            first = self._within(node.args[0], power + (power in (_COMPARISON, _POWER)))
            rest = [self._within(each, power + 1) for each in node.args[1:]]
            return (sign if power == _POWER else f" {sign} ").join([first, *rest]), power
        if node.is_call("%in%"):
            subject = self._within(node.args[0], _SUM)
            return " or ".join(f"{subject} == {literal(each)}" for each in listed(node.args[1])), _OR
        return self._scaled(node) if node.is_call("scale") else self._call(node)

    def _call(self, node: Node) -> tuple[str, int]:
        name = node.word
        if name in ("log", "log2"):
            given = bound(node, "x", "base") if name == "log" else bound(node, "x") | {"base": Node("number", "2")}
            logs = [f"log({self.code(given[each])})" for each in ("x", "base") if each in given]
            return " / ".join(logs), _PRODUCT if len(logs) > 1 else _ATOM
        if name == "sd":
            return f"std({self.code(bound(node, 'x')['x'])}, ddof=1)", _ATOM
        if name in _FUNCTIONS:
            function, places = _FUNCTIONS[name], ["x"]
        elif name in _OF_TWO:
            function, places = _OF_TWO[name], ["a", "b"]
        elif name == "ifelse":
            function, places = "where", ["test", "yes", "no"]
        else:
            known = [*_FUNCTIONS, *_OF_TWO, "log", "factor", "offset", "poly", "scale", "ifelse"]
            spaced = f"If it is a column, put it in backticks: `{node}`." if self.table.find(str(node)) else None
            hint = spaced or _INSTEAD.get(name) or suggest(name, known) or "Compute it as a column of the data."
            raise refusal(f"{shown(node)} is not supported here", hint)
        given = bound(node, *places, required=len(places))
        return f"{function}({', '.join(self.code(given[each]) for each in places)})", _ATOM

    def _scaled(self, node: Node) -> tuple[str, int]:
        given = bound(node, "x", "center", "scale")
        x = self.code(given["x"])
        if not is_true(given.get("center"), default=True):
            raise refusal(f"{shown(node)} is not supported without centring", "Divide inside I(), as in I(x / sd(x)).")
        centred = f"{self._within(given['x'], _SUM)} - mean({x})"
        if is_true(given.get("scale"), default=True):
            return f"({centred}) / std({x}, ddof=1)", _PRODUCT
        return centred, _SUM


def unwrapped(node: Node) -> Node:
    return unwrapped(node.args[0]) if node.is_call(*_WRAPPERS) and len(node.args) == 1 else node


def is_true(node: Node | None, default: bool) -> bool:
    if node is not None and (node.kind != "name" or _CONSTANTS.get(node.word) not in ("0", "1")):
        raise refusal(f"{shown(node)} must be TRUE or FALSE")
    return default if node is None else _CONSTANTS[node.word] == "1"


def label(node: Node) -> Mark:
    """A number or text that is written out."""
    if node.is_call("-") and len(node.args) == 1 and node.args[0].kind == "number":
        node = Node("number", f"-{node.args[0].word}")
    if node.kind not in ("number", "text"):
        raise refusal(f"{shown(node)} must be a number, or text in quotes")
    return node.word if node.kind == "text" else int(node.word) if node.word.lstrip("-").isdigit() else float(node.word)


def listed(node: Node) -> list[Mark]:
    """The values of `c("a", "b")` or of `1:5`."""
    if node.is_call(":"):
        first, last = map(label, node.args)
        if isinstance(first, int) and isinstance(last, int) and abs(last - first) < 1000:
            return list(range(first, last + 1) if first <= last else range(first, last - 1, -1))
    return list(map(label, node.args if node.is_call("c") and node.args else [node]))


def literal(value: Mark) -> str:
    return quoted(value) if isinstance(value, str) else repr(value).removesuffix(".0")


def stem(node: Node) -> str:
    """The words of an expression, as part of a name: `log(Body mass)` gives log_Body_mass."""
    return "_".join(_words(node)) or "x"


def stem_of(text: str) -> str:
    letters = "".join(each if f"a{each}".isidentifier() else " " for each in identifier(text))
    return "_".join(re.findall(r"\w+", letters))


def _words(node: Node) -> list[str]:
    if node.kind == "keyword":
        return []
    own = [] if node.is_call(*_WRAPPERS) else [*filter(None, [stem_of(node.word)])]
    if node.kind == "call" and node.word in _WORDS:
        own = [_WORDS[node.word]]
    parts = list(map(_words, node.args))
    is_infix = len(parts) > 1 and not node.word[0].isalpha()
    return [word for part in ([parts[0], own, *parts[1:]] if is_infix else [own, *parts]) for word in part]
