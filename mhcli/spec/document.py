"""YAML text to plain values and their lines. It is built from parser events, so that limits apply as it grows."""

import math
import re
from dataclasses import dataclass, field
from typing import Any

import yaml

from mhcli import limits
from mhcli.errors import InputError, Place
from mhcli.spec.typography import plain_yaml, shield, unshield

QUOTE_HINT = 'Inside {...} or [...], put quotes around an expression that has commas or brackets: "normal(0, 1)".'

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_DIGITS = r"(?:[0-9]{1,3}(?:_[0-9]{3})+|[0-9]+)"
_INTEGER = re.compile(rf"[-+]?{_DIGITS}")
_FLOAT = re.compile(rf"[-+]?(?:\.[0-9]+|{_DIGITS}(?:\.[0-9]*)?)(?:[eE][-+]?[0-9]+)?")
_OTHER_BASE = re.compile(r"0x[0-9a-fA-F]{1,64}|0o[0-7]{1,64}")
_WORDS: dict[str, Any] = {
    spelling: value
    for word, value in {"null": None, "true": True, "false": False}.items()
    for spelling in (word, word.title(), word.upper())
}
_WORDS |= {"": None, "~": None} | dict.fromkeys((".nan", ".NaN", ".NAN"), math.nan)
_WORDS |= {sign + word: float(sign + "inf") for sign in ("", "+", "-") for word in (".inf", ".Inf", ".INF")}
_CORE_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "seq", "map")}
_CHARACTERS_PER_VALUE = 16
_TOO_DEEP = f"the YAML is nested deeper than the limit of {limits.NESTING_DEPTH} levels"


@dataclass(slots=True)
class Marks:
    """Where a value and its parts were written. For a value in a mapping, `line` is that of its key."""

    file: str
    line: int | None = None
    parts: "dict[str | int, Marks] | None" = None
    # For text written after `|`, the line of the file that holds its first line.
    text_line: int | None = None
    # For a top-level value whose line breaks YAML has folded into spaces, the lines as they were written.
    unfolded: str | None = None

    def find(self, *path: str | int) -> "Marks":
        """The marks at a path, or those of its nearest ancestor."""
        marks = self
        for step in path:
            if not marks.parts or step not in marks.parts:
                break
            marks = marks.parts[step]
        return marks

    @property
    def place(self) -> Place:
        return Place(self.file, self.line)


@dataclass(slots=True)
class _Node:
    value: Any
    marks: Marks
    size: int = 1
    height: int = 0


@dataclass(slots=True)
class _Open:
    """A list or a mapping whose end has not been read yet."""

    node: _Node
    anchor: str | None
    flow: bool
    key: tuple[str, int] | None = None
    merges: list[_Node] = field(default_factory=list)


def read_scalar(text: str) -> Any:
    """An unquoted scalar as YAML 1.2 reads it, with 100_000 and typographic minus signs too."""
    if text in _WORDS:
        return _WORDS[text]
    number = text if text.isascii() else text.replace("−", "-").replace("–", "-")
    if len(number) < 300 and _INTEGER.fullmatch(number):
        return int(number)
    if _FLOAT.fullmatch(number):
        return float(number)
    return int(text, 0) if _OTHER_BASE.fullmatch(text) else text


def parse_yaml(text: str, origin: str, numbered: bool = True) -> tuple[Any, Marks]:
    """The one document in a text. Without `numbered`, as for the value of a flag, places have no line."""
    if len(text) > limits.YAML_BYTES:
        hint = "Keep large data in a CSV, JSON or .npz file."
        raise InputError(f"the YAML is larger than the limit of {limits.YAML_BYTES // 2**20} MB", Place(origin), hint)
    failures = []
    # Nothing says how wide a tab was in the editor, so take the first width at which the indentation lines up.
    for tab_width in (2, 4, 8) if re.search(r"(?m)^ *\t", text) else (2,):
        source = shield(plain_yaml(text, tab_width))
        try:
            node = _Builder(source, origin, numbered).build()
            return node.value, node.marks
        except yaml.YAMLError as error:
            failures.append(_syntax_error(error, source, origin, numbered))
        except UnicodeError:
            raise InputError("the text is not valid Unicode", Place(origin)) from None
    raise failures[0]


class _Builder:
    def __init__(self, source: str, origin: str, numbered: bool) -> None:
        self.source = source
        self.lines = source.split("\n")
        self.origin = origin
        self.numbered = numbered
        self.stack: list[_Open] = []
        self.anchors: dict[str, _Node] = {}
        self.size = 0
        self.line = 1
        self.root: _Node | None = None

    def build(self) -> _Node:
        for event in yaml.parse(self.source, Loader=_LOADER):
            self.line = event.start_mark.line + 1 if event.start_mark else self.line
            if isinstance(event, yaml.ScalarEvent):
                self._scalar(event)
            elif isinstance(event, yaml.CollectionStartEvent):
                self._open(event)
            elif isinstance(event, yaml.CollectionEndEvent):
                self._close()
            elif isinstance(event, yaml.AliasEvent):
                self._alias(event)
        return self.root or _Node(None, Marks(self.origin))

    def _error(self, message: str, hint: str | None = None) -> InputError:
        return InputError(message, self._marks().place, hint)

    def _marks(self) -> Marks:
        return Marks(self.origin, self.line if self.numbered else None)

    def _count(self, size: int, height: int = 0) -> None:
        self.size += size
        if self.size > limits.YAML_VALUES:
            raise self._error(f"the YAML passes the limit of {limits.YAML_VALUES:,} values, with its aliases expanded")
        if len(self.stack) + height > limits.NESTING_DEPTH:
            raise self._error(_TOO_DEEP)

    def _check_tag(self, tag: str | None) -> None:
        if tag is not None and tag not in _CORE_TAGS:
            shown = tag.replace("tag:yaml.org,2002:", "!!")
            raise self._error(f"the YAML tag '{shown}' is not supported", "Put quotes around text that starts with !.")

    def _scalar(self, event: Any) -> None:
        self._check_tag(event.tag)
        text = unshield(event.value)
        parent = self.stack[-1] if self.stack else None
        if parent and parent.flow and not event.style and text.count("(") > text.count(")"):
            end = event.end_mark
            if self.lines[end.line][end.column :].lstrip().startswith(","):
                raise self._error(f"a comma splits the unquoted expression '{text[:60]}, ...'", QUOTE_HINT)
        is_key = parent is not None and isinstance(parent.node.value, dict) and parent.key is None
        is_text = is_key or (event.tag.endswith(":str") if event.tag else bool(event.style))
        node = _Node(text if is_text else read_scalar(text), self._marks(), 1 + len(text) // _CHARACTERS_PER_VALUE)
        if event.style == "|" and self.numbered:
            node.marks.text_line = self.line + 1
        elif len(self.stack) == 1 and event.style in (None, "", ">") and event.end_mark.line >= self.line:
            self._unfold(event, node.marks)
        self._count(node.size)
        self._add(node, event.anchor)

    def _unfold(self, event: Any, marks: Marks) -> None:
        start, end = event.start_mark, event.end_mark
        lines = self.lines[start.line : end.line + 1]
        lines[-1] = lines[-1][: end.column]
        lines[0] = "" if event.style else lines[0][start.column :]
        marks.unfolded, marks.text_line = unshield("\n".join(lines)), marks.line

    def _alias(self, event: Any) -> None:
        if event.anchor not in self.anchors:
            raise self._error(f"the alias *{event.anchor} refers to no finished &{event.anchor} above it")
        node = self.anchors[event.anchor]
        self._count(node.size, node.height)
        marks = Marks(self.origin, self._marks().line, node.marks.parts, node.marks.text_line)
        self._add(_Node(node.value, marks, node.size, node.height), None)

    def _open(self, event: Any) -> None:
        self._check_tag(event.tag)
        self._count(1, 1)
        node = _Node({} if isinstance(event, yaml.MappingStartEvent) else [], self._marks(), height=1)
        self.stack.append(_Open(node, event.anchor, bool(event.flow_style)))

    def _close(self) -> None:
        closed = self.stack.pop()
        node = closed.node
        for merged in closed.merges:
            listed = isinstance(merged.value, list)
            for index, mapping in enumerate(merged.value if listed else [merged.value]):
                if not isinstance(mapping, dict):
                    raise InputError("'<<' takes a mapping, or a list of them", merged.marks.place)
                node.value = mapping | node.value
                marks = merged.marks.find(index) if listed else merged.marks
                node.marks.parts = (marks.parts or {}) | (node.marks.parts or {})
        self._add(node, closed.anchor)

    def _add(self, node: _Node, anchor: str | None) -> None:
        if anchor:
            self.anchors[anchor] = node
        if not self.stack:
            if self.root is None or self.root.value is None:
                self.root = node
            elif node.value is not None:
                raise InputError("a second YAML document starts here", node.marks.place, "Remove the '---' above it.")
            return
        parent = self.stack[-1]
        container = parent.node
        container.size += node.size
        container.height = max(container.height, node.height + 1)
        if container.marks.parts is None:
            container.marks.parts = {}
        if isinstance(container.value, list):
            container.marks.parts[len(container.value)] = node.marks
            container.value.append(node.value)
        elif parent.key is None:
            self._start_entry(parent, node.value)
        else:
            (key, line), parent.key = parent.key, None
            if key == "<<":
                parent.merges.append(node)
            else:
                node.marks.line = line if self.numbered else None
                container.marks.parts[key] = node.marks
                container.value[key] = node.value

    def _start_entry(self, parent: _Open, key: Any) -> None:
        if not isinstance(key, str):
            raise self._error("a key must be text", "Put quotes around text that starts with [ or {.")
        if key in parent.node.value:
            first = parent.node.marks.find(key).line
            raise self._error(f"the key '{key}' is repeated", f"It is first given on line {first}." if first else None)
        parent.key = key, self.line


def _syntax_error(error: yaml.YAMLError, source: str, origin: str, numbered: bool) -> InputError:
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        control = re.search("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ufffe\uffff]", source)
        line = source.count("\n", 0, control.start()) + 1 if control and numbered else None
        return InputError("the text holds a control character", Place(origin, line))
    lines = source.split("\n")
    context, problem = error.context or "", error.problem or ""
    mark = error.problem_mark
    text = lines[min(mark.line, len(lines) - 1)]
    before, at = text[: mark.column], text[mark.column : mark.column + 1]
    hint: str | None = None
    if "nesting depth" in problem:  # libyaml's own limit, which its look-ahead can reach first
        problem = _TOO_DEEP
    elif "flow" in context and at == "[" and re.search(r"[\w)]$", before):
        problem, hint = "brackets inside {...} or [...] need quotes", 'Quote each expression, as in ["x[0]", "x[1]"].'
    elif "flow" in context or "quoted" in context or "simple key" in context:
        mark = error.context_mark or mark
        hint = QUOTE_HINT if "flow" in context and "(" in lines[min(mark.line, len(lines) - 1)] else None
        if "flow" in context:
            problem = f"a bracket opened here is not closed properly ({problem})"
        elif "escape" in problem or "hex" in problem:
            hint = "Use single quotes around text that has backslashes."
        elif "simple key" in context:
            hint = "Write 'key: value' with a space after the colon, and start each item of a list with '- '."
    elif "mapping values" in problem:
        hint = "Check the indentation, and the space after each colon above. Put quotes around text that holds ': '."
    elif before.strip(" -") or at in ("*", "&", "@", "%", "`"):
        hint = "Put quotes around a whole expression that starts with a bracket, a quote or a symbol."
    else:
        hint = "Check the indentation: the items of a list, and the keys of a mapping, must line up."
    line = min(mark.line + 1, len(lines))
    return InputError(f"not valid YAML: {problem}", Place(origin, line if numbered else None), hint)
