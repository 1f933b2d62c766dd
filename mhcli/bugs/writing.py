"""The text of a translated spec, with the model's comments where they stood."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence

from mhcli.bugs.code import Line
from mhcli.bugs.syntax import Program, Relation
from mhcli.language.parser import BUGS_CONVENTIONS
from mhcli.text import printable

_WIDTH, _INDENT = 118, "    "


def comment(text: str) -> str:
    return "# " + printable(text.replace("\t", " "))


def _filled(text: str) -> list[str]:
    """Broken only at spaces outside quotes, which no name of BUGS has."""
    return textwrap.wrap(text, _WIDTH - 2, subsequent_indent=_INDENT, break_long_words=False, break_on_hyphens=False)


def _wrapped(line: Line) -> list[str]:
    if len(line.text) <= _WIDTH:
        return [line.text]
    rows = _filled(line.head) + (_filled(_INDENT + " ".join(line.clauses)) if line.clauses else [])
    return [f"{row} \\" for row in rows[:-1]] + rows[-1:]


def _body(program: Program, lines: Mapping[Relation, Sequence[Line]]) -> Iterator[str]:
    """An empty string stands for a blank line."""
    pending = sorted({*program.comments, *program.blank_lines}, reverse=True)
    followers = [each.place.line for each in program.relations[1:]] + [None]
    for relation, follower in zip(program.relations, followers, strict=False):
        # A comment after several relations on one line goes with the last.
        last = relation.last_line - (follower == relation.last_line)
        due = []
        while pending and pending[-1] <= last:
            due.append(pending.pop())
        own = lines[relation]
        is_beside = bool(due) and due[-1] == relation.place.line == relation.last_line and len(own) == 1
        beside = f"   {comment(program.comments[due.pop()])}" if is_beside else ""
        yield from (comment(program.comments[each]) if each in program.comments else "" for each in due)
        for line in own:
            rows = _wrapped(line)
            if line.remark:
                yield comment(line.remark)
            if beside and len(rows[-1] + beside) > _WIDTH:
                yield beside.strip()
                beside = ""
            yield from [*rows[:-1], rows[-1] + beside]
    yield from (comment(program.comments[each]) if each in program.comments else "" for each in reversed(pending))


def target_text(program: Program, lines: Mapping[Relation, Sequence[Line]], helpers: Sequence[str]) -> str:
    rows = [f"{BUGS_CONVENTIONS}   # indices and categories count from 1, and a:b includes b", ""]
    rows += [row for each in helpers for row in _wrapped(Line(each, "", ""))] + [""]
    rows += _body(program, lines)
    kept = [row for row, before in zip(rows, ["", *rows], strict=False) if row or before]
    return "target: |\n" + "\n".join(f"  {row}".rstrip() for row in kept).rstrip() + "\n"


def listed(key: str, items: Sequence[str]) -> str:
    """A key with one value, or with a list of them. Each is YAML already."""
    rows = [f"{key}: {items[0]}"] if len(items) == 1 else [f"{key}:", *(f"  - {each}" for each in items)]
    # Only a value in brackets may be broken, and only after a comma: no name in it has one.
    return "".join(("\n".join(_filled(row)) if row.endswith(("}", "]")) else row) + "\n" for row in rows)
