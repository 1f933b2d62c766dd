"""A formula's text to a tree, by R's grammar. Nothing in it is ever executed."""

import math
import re
from dataclasses import dataclass
from typing import Literal

from mhcli.errors import InputError, Place
from mhcli.spec.typography import plain_expression
from mhcli.text import shortened

PLACE = Place("--formula")
MOST_CHARACTERS, MOST_DEPTH = 20_000, 100

_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)L?
    | (?:\w+::)?(?P<name>(?:[^\W\d]|\.)(?:[\w.]|[^\x00-\x7f\s])*)
    | `(?P<quoted>(?:[^`\\]|\\.)+)`
    | (?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    | (?P<sign>%[^%\s]*%|\*\*|\|\||&&|[<>=!]=|\S)""",
    re.VERBOSE,
)
# The operators, from the loosest binding to the tightest.
_LADDER = ("~", "| ||", "& &&", "!", "== != < <= > >=", "+ -", "* /", "%in% %% %/%", ":", "sign", "^")
_POWERS = {sign: power for power, signs in enumerate(_LADDER, 1) for sign in signs.split()}
_SPACED = "To name a column that has spaces or signs, put it in backticks: `body mass`."


@dataclass(frozen=True)
class Node:
    """An operator is a call of its sign, and brackets are a call of "(". A `keyword` has its value as its argument."""

    kind: Literal["name", "number", "text", "call", "keyword"]
    word: str
    args: tuple["Node", ...] = ()

    def is_call(self, *words: str) -> bool:
        return self.kind == "call" and self.word in words

    @property
    def bare(self) -> "Node":
        return self.args[0].bare if self.is_call("(") else self

    def __str__(self) -> str:
        if self.kind == "name":
            return spelt(self.word)
        if self.kind != "call":
            return {"number": self.word, "text": repr(self.word)}.get(self.kind) or f"{self.word} = {self.args[0]}"
        if self.word not in _POWERS:
            return f"{self.word.strip('(')}({', '.join(map(str, self.args))})"
        if len(self.args) == 1:
            return f"{self.word}{self.args[0]}"
        return (self.word if self.word in ":^" else f" {self.word} ").join(map(str, self.args))


def spelt(name: str) -> str:
    """A column's name as a formula has it."""
    token = _TOKEN.fullmatch(name)
    is_plain = token is not None and token["name"] == name and plain_expression(name) == name
    return name if is_plain else "`" + re.sub(r"([`\\])", r"\\\1", name) + "`"


def refusal(problem: str, hint: str | None = None) -> InputError:
    return InputError(problem, PLACE, hint)


def shown(node: Node) -> str:
    return f"'{shortened(str(node), 60)}'"


def parse(text: str) -> Node:
    if len(text) > MOST_CHARACTERS:
        raise refusal(f"it is longer than the limit of {MOST_CHARACTERS:,} characters")
    pieces = re.split(r"(`(?:[^`\\]|\\.)*`)", text)
    parser = _Parser("".join(each if at % 2 else plain_expression(each) for at, each in enumerate(pieces)))
    tree = parser.expression(0, 0)
    parser.expect("")
    return tree


class _Parser:
    def __init__(self, text: str) -> None:
        self.tokens, self.at = list(_TOKEN.finditer(text)), 0

    def ahead(self, by: int = 0) -> str:
        word = self.tokens[self.at + by][0] if self.at + by < len(self.tokens) else ""
        return "^" if word == "**" else word

    def take(self, word: str) -> bool:
        self.at += (found := self.ahead() == word)
        return found

    def expect(self, word: str) -> None:
        if not self.take(word):
            raise refusal("a bracket is never closed") if not self.ahead() else self.surprise()

    def surprise(self) -> InputError:
        word, before = self.ahead(), self.ahead(-1) if self.at else ""
        if not word:
            return refusal(f"nothing follows '{before}'" if before else "it is empty", "Write it as in 'y ~ x'.")
        if word in ("`", '"', "'"):
            return refusal(f"a {word} is never closed")
        hints = {"$": "Name the column alone.", "=": "Write ~ after the response, and == to compare."}
        where = f"after '{shortened(before, 30)}'" if before else "at the start"
        return refusal(f"'{shortened(word, 30)}' cannot stand {where}", hints.get(word, _SPACED))

    def expression(self, weakest: int, depth: int) -> Node:
        """All that is joined by operators that bind more tightly than `weakest`."""
        if depth > MOST_DEPTH:
            raise refusal(f"it is nested deeper than the limit of {MOST_DEPTH} levels")
        left = self.operand(depth)
        while (sign := self.ahead()) not in ("!", "sign") and _POWERS.get(sign, 0) > weakest:
            self.at += 1
            # A sum is one node however long it is. Any other chain nests.
            is_sum = sign == "+" and left.is_call("+") and len(left.args) > 1
            depth += not is_sum
            right = self.expression(_POWERS[sign] - (sign == "^"), depth + 1)
            left = Node("call", sign, (*left.args, right) if is_sum else (left, right))
        return left

    def operand(self, depth: int) -> Node:
        if (sign := self.ahead()) in ("-", "+", "!", "~"):
            self.at += 1
            return Node("call", sign, (self.expression(_POWERS["sign" if sign in "+-" else sign], depth + 1),))
        if self.take("("):
            inner = self.expression(0, depth + 1)
            self.expect(")")
            return Node("call", "(", (inner,))
        if not sign or (token := self.tokens[self.at])["sign"]:
            raise self.surprise()
        self.at += 1
        if token["number"]:
            if math.isinf(number := float(token["number"])):
                raise refusal(f"{shortened(sign, 30)} is too large a number")
            return Node("number", repr(number).removesuffix(".0"))
        if token["name"] and self.take("("):
            return Node("call", token["name"].removeprefix("np."), self.arguments(depth + 1))
        word = token["name"] or re.sub(r"\\(.)", r"\1", token["quoted"] or token["text"][1:-1])
        return Node("text" if token["text"] else "name", word)

    def arguments(self, depth: int) -> tuple[Node, ...]:
        found: list[Node] = []
        while not self.take(")"):
            if found:
                self.expect(",")
            if self.ahead(1) == "=":
                keyword, self.at = self.ahead(), self.at + 2
                found.append(Node("keyword", keyword, (self.expression(0, depth),)))
            else:
                found.append(self.expression(0, depth))
        return tuple(found)


def bound(call: Node, *names: str, required: int = 1) -> dict[str, Node]:
    """A call's arguments by name. As in R, those without one fill the places that are left."""
    found = {each.word: each.args[0] for each in call.args if each.kind == "keyword"}
    unnamed, left = [each for each in call.args if each.kind != "keyword"], [n for n in names if n not in found]
    takes = f"Here it is {call.word}({', '.join(names)})."
    for name in (each for each in found if each not in names):
        raise refusal(f"in {shown(call)}: the argument '{shortened(name, 30)}' is not supported", takes)
    if len(unnamed) > len(left) or len(found) + len(unnamed) < len(call.args):
        raise refusal(f"{shown(call)} has too many arguments", takes)
    found |= dict(zip(left, unnamed, strict=False))
    for name in (each for each in names[:required] if each not in found):
        raise refusal(f"{shown(call)} lacks its argument '{name}'", takes)
    return found
