"""The target's statements, each with the line where it starts."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from mhcli.errors import InputError, Place
from mhcli.spec.document import Marks
from mhcli.spec.typography import plain_expression
from mhcli.spec.validation import show_value

_QUOTED_OR_COMMENT = re.compile(r"""("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')|#.*""")


@dataclass(frozen=True)
class Statement:
    """One statement of the target, on one line and without comments."""

    text: str
    place: Place


def read_statements(target: Any, marks: Marks) -> list[Statement]:
    """The statements of a target that is a list or a block of text."""
    if isinstance(target, str):
        statements = list(_split(plain_expression(marks.unfolded or target), marks))
    elif isinstance(target, list):
        statements = []
        for index, item in enumerate(target):
            if isinstance(item, str):
                statements.extend(_split(item, marks.find(index)))
            elif item is not None:
                raise _not_a_statement(item, marks.find(index).place)
    elif target is None:
        statements = []
    else:
        raise _not_a_statement(target, marks.place)
    if not statements:
        raise InputError("the target has no statements", marks.place, "List them, as in '- x ~ normal(0, 1)'.")
    return statements


def _split(text: str, marks: Marks) -> Iterator[Statement]:
    pieces: list[str] = []
    depth, place = 0, marks.place
    for offset, line in enumerate(text.split("\n")):
        code = _QUOTED_OR_COMMENT.sub(lambda match: match[1] or "", line).strip()
        if not code:
            continue
        if not pieces and marks.text_line is not None:
            place = Place(marks.file, marks.text_line + offset)
        bare = _QUOTED_OR_COMMENT.sub("", code)
        depth += sum(map(bare.count, "([{")) - sum(map(bare.count, ")]}"))
        pieces.append(code.removesuffix("\\").rstrip())
        if depth <= 0 and not code.endswith("\\"):
            yield _checked(" ".join(pieces), place)
            pieces, depth = [], 0
    if depth > 0:
        raise InputError(f"a bracket is never closed in {show_value(pieces[0])}", place)
    if pieces:
        yield _checked(" ".join(pieces), place)


def _checked(text: str, place: Place) -> Statement:
    if _QUOTED_OR_COMMENT.sub("", text).count("~") > 1:
        hint = "Give each its own line, starting with '- ' and indented like the others."
        raise InputError(f"several statements run together in {show_value(text)}", place, hint)
    return Statement(text, place)


def _not_a_statement(item: Any, place: Place) -> InputError:
    if not isinstance(item, dict) or not item:
        return InputError(f"a statement must be text such as 'x ~ normal(0, 1)', but is {show_value(item)}", place)
    key, value = next(iter(item.items()))
    if key.isidentifier() and isinstance(value, str):
        hint = f"Write '- {key} ~ {value}' for a distribution, or '- {key} = {value}' for a definition."
    elif key.startswith("for "):
        hint = "A loop follows its statement: '- y[i] ~ normal(mu, 1) for i in range(n)'."
    else:
        hint = "Statements use ~ or =. Put quotes around one that must hold ': '."
    return InputError(f"YAML reads the statement {show_value(key + ': ...')} as a mapping", place, hint)
