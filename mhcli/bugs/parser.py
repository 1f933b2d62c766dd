"""From the text of a BUGS or JAGS model to its relations. Loops are flattened: each relation lists those around it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, NamedTuple

from mhcli import limits
from mhcli.bugs.syntax import Bounds, Call, Loop, Number, Program, Reference, Relation, Tree, ends_of
from mhcli.errors import InputError, Place, suggest
from mhcli.spec.typography import plain_expression

_TOKEN = re.compile(
    r"""(?P<blank>\s+|%_%)
    |(?P<comment>\#[^\n]*|/\*.*?(?:\*/|\Z))
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))
    |(?P<name>[^\W\d_][\w.]*)
    |(?P<symbol><-|<=|>=|==|!=|&&|\|\||\*\*|%[^%\s]{0,9}%|[\w.]+|.)""",
    re.VERBOSE | re.DOTALL,
)
_INVERSE_LINKS = {"log": "exp", "logit": "ilogit", "probit": "phi", "cloglog": "icloglog"}
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
# How tightly each operator binds in JAGS.
_BINDING = {"||": 1, "&&": 2, **dict.fromkeys(_COMPARISONS, 4), "+": 5, "-": 5, "*": 6, "/": 6, "%*%": 7, ":": 8}
_BINDING |= {"^": 10, "**": 10}
_NOT, _NEGATION = 3, 9
# In WinBUGS a range belongs to the grammar of loops and indices, and so takes whole sums for its ends.
_WINBUGS_RANGE = 4
_KEYWORDS = ("for", "in", "model", "data", "var")
_BOUNDS: dict[str, Literal["T", "I", "C"]] = {"T": "T", "I": "I", "C": "C"}
_HINTS = {
    "list": "Data and starts go in files of their own, under --data and --inits.",
    "const": "This is the syntax of BUGS 0.5. Move the constants into the data, and begin with 'model {'.",
    "if": "BUGS has no 'if'. Write ifelse(condition, a, b).",
    "&": "Write && for 'and'.",
    "|": "Write || for 'or'.",
    "=": "The arguments of BUGS have no names, and a comparison is ==.",
}


class _Token(NamedTuple):
    kind: str
    text: str
    line: int


def parse(text: str, origin: str, as_winbugs: bool = False) -> Program:
    """`as_winbugs` reads 1:n-1 as 1:(n-1), where JAGS reads (1:n)-1."""
    return _Parser(text, origin, as_winbugs).whole()


def _tokens(text: str, origin: str, program: Program) -> Iterator[_Token]:
    line = 1
    for match in _TOKEN.finditer(plain_expression(text)):
        if match.lastgroup == "comment":
            for offset, content in enumerate(_comment_lines(match[0], Place(origin, line))):
                program.comments[line + offset] = f"{program.comments.get(line + offset, '')} {content}".strip()
        elif match.lastgroup != "blank":
            yield _Token(match.lastgroup or "", match[0], line)
        line += match[0].count("\n")
    program.comments = {line: content for line, content in program.comments.items() if content}


def _comment_lines(comment: str, place: Place) -> list[str]:
    if comment.startswith("#"):
        return [comment.lstrip("#")]
    if len(comment) < 4 or not comment.endswith("*/"):
        raise InputError("this comment is never closed", place)
    return [re.sub(r"^\s*\*+(\s|$)", "", each) for each in comment[2:-2].split("\n")]


class _Parser:
    def __init__(self, text: str, origin: str, as_winbugs: bool) -> None:
        self.origin, self.position, self.depth = origin, 0, 0
        self.program = Program(blank_lines={n for n, line in enumerate(text.split("\n"), 1) if not line.strip()})
        self.tokens = list(_tokens(text, origin, self.program))
        self.tokens += [_Token("end", "", self.tokens[-1].line if self.tokens else 1)] * 2
        self.binding = _BINDING | ({":": _WINBUGS_RANGE} if as_winbugs else {})

    @property
    def next(self) -> _Token:
        return self.tokens[self.position]

    @property
    def place(self) -> Place:
        return Place(self.origin, self.next.line)

    def _unexpected(self, expected: str) -> InputError:
        found = "the end of the file" if self.next.kind == "end" else repr(self.next.text[:30])
        return InputError(f"expected {expected}, but found {found}", self.place, _HINTS.get(self.next.text))

    def _accept(self, *words: str) -> bool:
        found = self.next.text in words
        self.position += found
        return found

    def _expect(self, word: str) -> None:
        if not self._accept(word):
            raise self._unexpected(f"'{word}'")

    def _name(self, what: str = "a name") -> str:
        if self.next.kind != "name" or self.next.text in _KEYWORDS:
            raise self._unexpected(what)
        self.position += 1
        return self.tokens[self.position - 1].text

    @contextmanager
    def _nested(self) -> Iterator[None]:
        self.depth += 1
        if self.depth > limits.NESTING_DEPTH:
            raise InputError(f"it is nested deeper than the limit of {limits.NESTING_DEPTH} levels", self.place)
        yield
        self.depth -= 1

    def whole(self) -> Program:
        while self._accept("var"):
            self._declarations()
        if self._accept("data"):
            self._block(())
            for relation in self.program.relations:
                if relation.is_stochastic:
                    hint = "Simulate the values once, and give them under --data."
                    raise InputError("a data block that draws at random cannot be translated", relation.place, hint)
        self._expect("model")
        if self.next.kind == "name":  # WinBUGS lets a model have a name.
            self._name()
        self._accept(";")
        self._block(())
        while self._accept(";"):
            continue
        if self.next.kind != "end":
            raise self._unexpected("the end of the file")
        return self.program

    def _declarations(self) -> None:
        on_line: dict[int, list[str]] = {}
        while True:
            start, place, declared = self.position, self.place, self._reference()
            if None in declared.indices:
                raise InputError(f"a dimension of '{declared.name}' is left out", place)
            self.program.dimensions[declared.name] = tuple(filter(None, declared.indices))
            written = self.tokens[start : self.position]
            on_line.setdefault(written[-1].line, []).append("".join(each.text for each in written))
            if not self._accept(","):
                break
        self._accept(";")
        # The spec has no declarations, so a comment on one needs to say what it is about.
        for line in on_line.keys() & self.program.comments.keys():
            self.program.comments[line] = f"{', '.join(on_line[line])}: {self.program.comments[line]}"

    def _block(self, loops: tuple[Loop, ...]) -> None:
        self._expect("{")
        while not self._accept("}"):
            if not self._accept(";"):
                self._statement(loops)

    def _statement(self, loops: tuple[Loop, ...]) -> None:
        if not self._accept("for"):
            self.program.relations.append(self._relation(loops))
            return
        self._expect("(")
        counter = self._name("the counter of the loop")
        self._expect("in")
        loops = (*loops, Loop(counter, self._expression()))
        self._expect(")")
        with self._nested():
            (self._block if self.next.text == "{" else self._statement)(loops)

    def _relation(self, loops: tuple[Loop, ...]) -> Relation:
        place, link, bounds = self.place, None, None
        if len(self.program.relations) >= limits.STATEMENTS:
            raise InputError(f"the model has more relations than the limit of {limits.STATEMENTS:,}", place)
        if self.next.kind != "name" or self.next.text in _KEYWORDS:
            raise self._unexpected("a relation, 'for' or '}'")
        if self.tokens[self.position + 1].text == "(":
            if (link := self._name()) not in _INVERSE_LINKS:
                hint = _HINTS.get(link) or suggest(link, _INVERSE_LINKS) or f"They are {', '.join(_INVERSE_LINKS)}."
                raise InputError(f"'{link[:30]}' is not a link function", place, hint)
            self._expect("(")
        left = self._reference()
        if link:
            self._expect(")")
        if is_stochastic := not link and self._accept("~"):
            right: Tree = Call(self._name("a distribution"), self._arguments())
            bounds = self._bounds()
        elif self._accept("<-", "="):
            right = Call(_INVERSE_LINKS[link], (self._expression(),)) if link else self._expression()
        else:
            raise self._unexpected("'<-'" if link else "'~' or '<-'")
        return Relation(left, right, is_stochastic, bounds, loops, place, self.tokens[self.position - 1].line)

    def _bounds(self) -> Bounds | None:
        if (kind := _BOUNDS.get(self.next.text)) is None or self.tokens[self.position + 1].text != "(":
            return None
        self.position += 2
        lower = None if self.next.text == "," else self._expression()
        self._expect(",")
        upper = None if self.next.text == ")" else self._expression()
        self._expect(")")
        return Bounds(kind, lower, upper) if lower or upper else None

    def _arguments(self) -> tuple[Tree, ...]:
        self._expect("(")
        arguments: list[Tree] = []
        while not self._accept(")"):
            if arguments and not self._accept(","):
                raise self._unexpected("',' or ')'")
            arguments.append(self._expression())
        return tuple(arguments)

    def _reference(self) -> Reference:
        name, indices = self._name(), list[Tree | None]()
        if self._accept("["):
            while not indices or self._accept(","):
                indices.append(None if self.next.text in (",", "]") else self._expression())
            if not self._accept("]"):
                raise self._unexpected("',' or ']'")
            if len(indices) > limits.ARRAY_AXES:
                raise InputError(f"'{name}' has more indices than the limit of {limits.ARRAY_AXES}", self.place)
        return Reference(name, tuple(indices))

    def _expression(self) -> Tree:
        start = self.position
        with self._nested():
            tree = self._operations(0)
        if self.position - start > limits.BUGS_EXPRESSION_TOKENS:
            problem = f"an expression is longer than the limit of {limits.BUGS_EXPRESSION_TOKENS:,} tokens"
            raise InputError(problem, Place(self.origin, self.tokens[start].line))
        return tree

    def _operations(self, weaker: int) -> Tree:
        """All that binds more tightly than `weaker`."""
        left, last, starts_bare = self._operand(), "", False
        while (binding := self.binding.get(symbol := self.next.text, 0)) > weaker:
            if last and self.binding[last] == binding and symbol in (":", *_COMPARISONS):
                raise InputError(f"'{last}' and '{symbol}' cannot follow each other without brackets", self.place)
            self.position += 1
            if symbol in ("^", "**"):
                with self._nested():
                    left = Call("^", (left, self._operations(binding - 1)))
            else:
                place, starts_bare = self.place, self.next.text != "("
                right = self._operations(binding)
                if symbol in "+-*/" and (last == ":" or (starts_bare and ends_of(right))):
                    self.program.loose_ranges.append(place)
                left = Call(symbol, (left, right))
            last = symbol
        return left

    def _operand(self) -> Tree:
        token = self.next
        if self._accept("-", "!", "+"):
            with self._nested():
                operand = self._operations(_NOT if token.text == "!" else _NEGATION)
            return operand if token.text == "+" else Call(token.text, (operand,))
        if self._accept("("):
            inner = self._expression()
            self._expect(")")
            return inner
        if token.kind == "number":
            self.position += 1
            return Number(token.text)
        if token.kind != "name":
            raise self._unexpected("a value")
        if self.tokens[self.position + 1].text == "(":
            return Call(self._name("a value"), self._arguments())
        return self._reference()
