"""From text to syntax trees, refusing all that is outside the language."""

import ast
import keyword
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, TypeVar, cast

from mhcli import limits
from mhcli.errors import InputError, Place, suggest

_TOKEN = re.compile(r"""\"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|\#.*|[^\W\d]\w*|\d[\w.]*|[<>=!+\-*/]=|<-|\S""")
_GRAMMAR_WORDS = {"and", "or", "not", "if", "else", "for", "in", "None", "True", "False"}
# Lets `lambda` and Python's other reserved words be names.
_ESCAPE = "_ǂ"
# Ends the names that a passed function binds, so that none is taken for a variable.
BOUND = "ǁ"
Tree = TypeVar("Tree", bound=ast.AST)
_ALLOWED = (
    *(ast.Name, ast.Constant, ast.List, ast.Tuple, ast.Slice, ast.Subscript, ast.Attribute, ast.Call, ast.keyword),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.IfExp, ast.GeneratorExp, ast.ListComp, ast.comprehension),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.MatMult, ast.USub, ast.UAdd, ast.Not),
    *(ast.And, ast.Or, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Load, ast.Store),
)
_REPLACEMENTS = {
    ast.BitXor: ("^", "Write powers as **."),
    ast.BitAnd: ("&", "Write 'and'."),
    ast.BitOr: ("|", "Write 'or'."),
    ast.Invert: ("~", "Write 'not'; a statement has only one ~."),
    ast.In: ("in", "Join comparisons with 'or'."),
}
# The statement that makes a target count as BUGS does.
BUGS_CONVENTIONS = "use bugs_conventions"
_SPAN = "span" + _ESCAPE
_FORMS = "A statement is 'x ~ distribution(...)', 'x = ...', 'logp += ...' or 'require ...'."


# Habits from BUGS, R and Stan. They are looked for only in a statement that cannot be read.
_HABITS = {
    r"^\s*for\b": "The loop comes last: 'y[i] ~ normal(m[i], s) for i in range(n)'.",
    r"^use\b": f"The one such statement is '{BUGS_CONVENTIONS}'.",
    r"\)\s*[TI]\s*[(\[]": "Truncate with lower= and upper=, as in normal(0, 1, lower=0).",
    r"\[\s*[],]": "Write ':' for a whole axis, as in x[:, j].",
    r"_lp[dm]f\b": "Write 'y ~ normal(m, s)', or logpdf(normal(m, s), y).",
    r"^\s*(real|int|vector|matrix|array)\s*[<\[]": "Nothing has a type: a prior gives the shape and the bounds.",
    r"\s\.[*/]": "* and / act element by element already.",
    r"%\*%": "Multiply matrices with @.",
    r"\.shape\b": "Write len(x), or len(x[0]) for the columns.",
    r"\w\.\w+(\[.*\])?\s*(~|=[^=])": 'A name cannot hold a dot. Use _, or data["..."] for a column.',
}


@dataclass(frozen=True, eq=False)
class Statement:
    kind: Literal["sample", "define", "logp", "require", "function"]
    left: ast.expr | None
    right: ast.expr
    clauses: list[ast.comprehension]
    text: str
    place: Place
    # 1 under the conventions of BUGS.
    first_index: int = 0

    @property
    def name(self) -> str | None:
        """The variable on the left, if the left is a name or its elements."""
        left = self.left
        while isinstance(left, ast.Subscript):
            left = left.value
        return left.id if isinstance(left, ast.Name) else None

    @property
    def is_indexed(self) -> bool:
        return isinstance(self.left, ast.Subscript)

    @property
    def trees(self) -> list[ast.AST]:
        return [*([self.left] if self.left else []), self.right, *self.clauses]

    def names_read(self) -> frozenset[str]:
        """The variables that it uses, apart from the one that it is about."""
        return self._names_read

    @cached_property
    def _names_read(self) -> frozenset[str]:
        trees = [each.slice for each in _subscripts(self.left)]
        if self.left is not None and self.name is None:
            trees = [self.left]
        return frozenset(names_in(ast.GeneratorExp(ast.Tuple([*trees, self.right]), self.clauses)))


def _subscripts(tree: ast.expr | None) -> Iterator[ast.Subscript]:
    while isinstance(tree, ast.Subscript):
        yield tree
        tree = tree.value


def quoted_column(tree: ast.AST) -> str | None:
    """The key, if this is `data["key"]`."""
    match tree:
        case ast.Subscript(value=ast.Name(id="data"), slice=ast.Constant(value=str() as key)):
            return key
    return None


def names_in(tree: ast.AST) -> set[str]:
    """The variables that it takes from outside: not functions, nor those of its own loops."""
    found: set[str] = set()
    pending: list[tuple[ast.AST, frozenset[str]]] = [(tree, frozenset())]
    while pending:
        node, bound = pending.pop()
        if isinstance(node, ast.Name):
            found |= {node.id} - bound
        elif isinstance(node, ast.GeneratorExp | ast.ListComp):
            for clause in node.generators:
                pending.append((clause.iter, bound))
                bound |= {each.id for each in ast.walk(clause.target) if isinstance(each, ast.Name)}
                pending += [(test, bound) for test in clause.ifs]
            pending.append((node.elt, bound))
        elif isinstance(node, ast.Lambda):
            continue
        elif quoted_column(node) is None:
            called = node.func if isinstance(node, ast.Call) else None
            pending += [(child, bound) for child in ast.iter_child_nodes(node) if child is not called]
    return found


def shortened(text: str, most: int = 100) -> str:
    text = " ".join(text.split())
    return text if len(text) <= most else text[: most - 1] + "…"


def copied(tree: Tree, change: Callable[[ast.AST], ast.AST | None] = lambda _: None) -> Tree:
    """With its marks. `change` may give what stands in the copy in place of a node."""

    def copy(value: Any) -> Any:
        if isinstance(value, list):
            return [copy(each) for each in value]
        if not isinstance(value, ast.AST) or not value._fields:
            return value
        if (other := change(value)) is not None:
            return other
        new = type(value)(**{name: copy(each) for name, each in ast.iter_fields(value)})
        vars(new).update(vars(value) | vars(new))
        return new

    return cast(Tree, copy(tree))


def source(tree: ast.AST, inlined: bool = False) -> str:
    """As it was written; or with the spec's functions `inlined`, wherever text can say that."""

    def as_written(node: ast.AST) -> ast.AST | None:
        call = getattr(node, "written", None)
        is_passed = isinstance(node, ast.Call) and any(isinstance(each, ast.Lambda) for each in node.args)
        if inlined and is_passed:
            call = getattr(node, "passing", None)
        return copied(call, as_written) if call is not None and (is_passed or not inlined) else None

    return ast.unparse(copied(tree, as_written))


def shown(tree: ast.AST) -> str:
    return shortened(source(tree).replace(BOUND, ""), 60)


def called(tree: ast.AST) -> str | None:
    return tree.func.id if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name) else None


def loop_names(*trees: ast.AST) -> set[str]:
    nodes = (node for tree in trees for node in ast.walk(tree))
    return {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}


def root_of(tree: ast.expr) -> ast.expr:
    """What is indexed, under all its subscripts."""
    while isinstance(tree, ast.Subscript) and quoted_column(tree) is None:
        tree = tree.value
    return tree


def name_tree(name: str) -> ast.Name:
    return ast.Name(name, ast.Load())


def keyword_of(argument: ast.keyword) -> str:
    return (argument.arg or "**").removesuffix(_ESCAPE)


def bind(call: ast.Call, name: str, positional: Sequence[str], keywords: Sequence[str] = ()) -> dict[str, ast.expr]:
    """A call's arguments by name."""
    if len(call.args) > len(positional):
        raise InputError(f"{name}({', '.join(positional)}) is given {len(call.args)} arguments")
    bound = dict(zip(positional, call.args, strict=False))
    for each in call.keywords:
        known, key = list(dict.fromkeys([*positional, *keywords])), keyword_of(each)
        if key not in known:
            hint = suggest(key, known) or f"It takes {', '.join(known) or 'none'}."
            raise InputError(f"{name} has no argument '{key}'", hint=hint)
        if key in bound:
            raise InputError(f"{name} is given {key} twice")
        bound[key] = each.value
    return bound


@contextmanager
def located(place: Place, text: str) -> Iterator[None]:
    """Give errors that have no place yet this one, and the text that they are about."""
    try:
        yield
    except RecursionError:
        raise InputError(f"in '{shortened(text)}': it is nested too deeply", place) from None
    except MemoryError:
        raise InputError(f"in '{shortened(text)}': it needs more memory than there is", place) from None
    except InputError as error:
        if error.place is not None:
            raise
        error.message, error.place = f"in '{shortened(text)}': {error.message}", place
        error.args = error.message, place, error.hint
        raise error from None


def _check_length(text: str) -> None:
    if len(text) > limits.STATEMENT_CHARACTERS:
        raise InputError(f"it is longer than the limit of {limits.STATEMENT_CHARACTERS:,} characters")


def _top_level(text: str) -> list[re.Match[str]]:
    _check_length(text)
    depth, found = 0, []
    for token in _TOKEN.finditer(text):
        depth -= token[0] in ")]}"
        if depth == 0:
            found.append(token)
        depth += token[0] in "([{"
    return found


def _with_spans(text: str) -> str:
    """Each `for i in a:b` as a call, which Python can read."""
    if ":" not in text:
        return text
    pieces, done, depth = [], 0, 0
    # At each depth of brackets, the ends of the `in` and of the `:` that wait for the end of their range.
    waiting: dict[int, list[int]] = {}
    edits: list[tuple[int, int, str]] = []
    for token in [*_TOKEN.finditer(text), None]:
        word, start = (token[0], token.start()) if token else ("for", len(text))
        if word in ("for", "if", ")", "]", "}") and len(marks := waiting.pop(depth, [])) == 2:
            edits += [(marks[0], marks[0], f" {_SPAN}("), (marks[1], marks[1] + 1, ","), (start, start, ") ")]
        if word == "in":
            waiting[depth] = [start + 2]
        elif word == ":" and depth in waiting:
            waiting[depth].append(start)
        depth += (word in "([{") - (word in ")]}")
    for start, stop, new in sorted(edits):
        pieces += [text[done:start], new]
        done = stop
    return "".join([*pieces, text[done:]])


def _spans_as_ranges(tree: ast.AST) -> None:
    """Each is marked, for a target that counts from 0 to refuse."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and called(node) == _SPAN:
            if len(node.args) != 2:
                raise InputError("cannot read the 'for' clause")
            vars(node)["is_span"] = True
            node.func, node.args[1] = name_tree("range"), ast.BinOp(node.args[1], ast.Add(), ast.Constant(1))


def parse_expression(text: str) -> ast.expr:
    def escaped(token: re.Match[str]) -> str:
        word = token[0]
        return "" if word[0] == "#" else word + _ESCAPE * (keyword.iskeyword(word) and word not in _GRAMMAR_WORDS)

    _check_length(text)
    source = _with_spans(_TOKEN.sub(escaped, text).strip())
    if not source:
        raise InputError("an expression is missing")
    depth = 0
    for token in _TOKEN.findall(source):
        if (depth := depth + (token in "([{") - (token in ")]}")) < 0:
            raise InputError(f"a '{token}' closes nothing")
    if depth:
        raise InputError("a bracket is never closed", hint="Inside YAML's {...} or [...], quote text that has commas.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(f"({source}\n)", mode="eval").body
    except SyntaxError as error:
        cause = error.msg.split(". ")[0].split(";")[0]
        raise InputError(f"cannot read the expression: {cause}") from None
    except (ValueError, MemoryError, RecursionError):
        raise InputError("cannot read the expression") from None
    _spans_as_ranges(tree)
    _check(tree)
    return tree


def _check(tree: ast.AST) -> None:
    pending = [(tree, 0)]
    while pending:
        node, depth = pending.pop()
        if depth > limits.EXPRESSION_DEPTH:
            raise InputError(f"it is nested deeper than the limit of {limits.EXPRESSION_DEPTH} levels")
        if type(node) in _REPLACEMENTS:
            symbol, hint = _REPLACEMENTS[type(node)]
            raise InputError(f"'{symbol}' is not an operator here", hint=hint)
        is_odd_constant = isinstance(node, ast.Constant) and isinstance(node.value, bytes | complex)
        if is_odd_constant or not isinstance(node, _ALLOWED):
            raise InputError(f"'{shown(node) or type(node).__name__}' is not part of the language")
        if isinstance(node, ast.Attribute) and node.attr != "T":
            hint = f"Call functions by name, as in sum(x). Write a dotted column as {shown(node).replace('.', '_')}."
            raise InputError(f"'.{shortened(node.attr)}' is not part of the language: only .T is", hint=hint)
        if isinstance(node, ast.Name):
            node.id = node.id.removesuffix(_ESCAPE)
        pending.extend((child, depth + 1) for child in ast.iter_child_nodes(node))


def parse_with_clauses(text: str) -> tuple[ast.expr, list[ast.comprehension]]:
    """An expression and the `for` and `if` clauses after it."""
    words = [token for token in _top_level(text) if token[0] in ("for", "if", "else")]
    if words and words[-1][0] == "if" and all(token[0] != "for" for token in words):
        text = f"{text[: words[-1].start()]} for {_ESCAPE}{_ESCAPE} in [0] {text[words[-1].start() :]}"
    elif all(token[0] != "for" for token in words):
        return parse_expression(text), []
    tree = parse_expression(text)
    if not isinstance(tree, ast.GeneratorExp):
        raise InputError("cannot read the 'for' clause")
    return tree.elt, tree.generators


def is_hidden_loop(name: str) -> bool:
    """Whether this is the variable of the one-row loop that a bare `if` stands for."""
    return name == _ESCAPE


def identifier(text: str) -> str:
    """A name as the parser would spell it."""
    return unicodedata.normalize("NFKC", text)


def parse_statements(lines: Sequence[tuple[str, Place]]) -> list[Statement]:
    """A whole target, whose conventions hold wherever they are stated."""
    others = [(text, place) for text, place in lines if text.split() != BUGS_CONVENTIONS.split()]
    return [parse_statement(text, place, int(len(others) < len(lines))) for text, place in others]


def parse_statement(text: str, place: Place, first_index: int = 0) -> Statement:
    with located(place, text):
        try:
            return replace(_statement(text, place), first_index=first_index)
        except InputError as error:
            habits = (hint for pattern, hint in _HABITS.items() if re.search(pattern, shortened(text, 500)))
            raise InputError(error.message, hint=next(habits, error.hint)) from None


def _statement(text: str, place: Place) -> Statement:
    tokens = _top_level(text)
    sign = next((token for token in tokens if token[0] in ("~", "=", "+=", "-=", "*=", "/=")), None)
    if sign is None and tokens and tokens[0][0] == "require":
        return Statement("require", None, *parse_with_clauses(text[tokens[0].end() :]), text, place)
    if sign is None:
        arrow = any(token[0] == "<-" for token in tokens)
        raise InputError("this is not a statement", hint="Write a definition with =." if arrow else _FORMS)
    if tokens[0][0] == "require" and len(tokens) > 1 and tokens[1] is not sign and sign[0] == "=":
        raise InputError("'=' defines a variable", hint="Compare with ==.")
    left, (right, clauses) = parse_expression(text[: sign.start()]), parse_with_clauses(text[sign.end() :])
    is_logp = isinstance(left, ast.Name) and left.id == "logp"
    if is_logp and sign[0] in ("+=", "-="):
        signed = right if sign[0] == "+=" else ast.UnaryOp(ast.USub(), right)
        return Statement("logp", None, signed, clauses, text, place)
    if is_logp or sign[0] not in ("~", "="):
        raise InputError("only logp is added to, and it is only added to", hint="Write 'logp += ...'.")
    if sign[0] == "=" and left and called(left):
        return Statement("function", left, right, clauses, text, place)
    statement = Statement("sample" if sign[0] == "~" else "define", left, right, clauses, text, place)
    if statement.kind == "define" and statement.name is None:
        raise InputError("the left of '=' must be a name, or elements of one")
    return statement
